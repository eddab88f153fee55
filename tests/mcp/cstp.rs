//! The CSTP server's tools, and invalidation between them and JSON-RPC.

use serde_json::{Value, json};

use crate::{
    mock::content,
    session::{MARKS_UNKNOWN, NOT_CACHEABLE, Session, document},
    support::{BYPASS, EXACT, MISS, NEGATIVE, SEMANTIC, World, sidecar},
};

const TOPIC: &str = "retry failed deploys with backoff";

async fn start(changes: &[(&str, &str)]) -> (World, Session) {
    let world = World::with(changes).await;
    let session = Session::open(&world.server.url()).await;
    (world, session)
}

fn search(category: &str) -> Value {
    json!({"query": TOPIC, "filters": {"category": category}})
}

async fn log(session: &Session, category: &str) -> String {
    let decision =
        json!({"decision": TOPIC, "category": category, "stakes": "low", "confidence": 0.8});
    document(&session.call("log_decision", decision).await)["id"].as_str().unwrap().to_owned()
}

/// The `Cache-Status` of a search in `process`, and of one in `tooling`.
async fn searches(session: &Session) -> [String; 2] {
    let process = session.call("query_decisions", search("process")).await;
    let tooling = session.call("query_decisions", search("tooling")).await;
    [process.cache().to_owned(), tooling.cache().to_owned()]
}

#[tokio::test]
async fn sessions_share_a_search_and_each_gets_its_own_text() {
    let (world, ann) = start(&[]).await;
    let bo = Session::open(&world.server.url()).await;
    let first = ann.call("query_decisions", json!({"query": "retry \"café\" \\ 🚀 deploys"})).await;
    let query = " RETRY\t\"CAFÉ\" \\ 🚀\ndeploys";
    let hit =
        bo.call("query_decisions", json!({"query": query, "limit": 5, "filters": null})).await;
    let mut expected = document(&first);
    expected["query"] = query.into();
    assert_eq!((hit.cache(), document(&hit)), (EXACT, expected));
    assert_eq!(bo.call("query_decisions", json!({"query": query, "limit": 6})).await.cache(), MISS);

    bo.end().await;
    for outsider in [bo, ann.with("mcp-session-id", "made-up")] {
        assert_eq!(outsider.call("query_decisions", json!({"query": query})).await.status, 404);
    }
}

#[tokio::test]
async fn a_database_in_the_settings_is_checked_for_the_built_in_tools_too() {
    let database = tempfile::NamedTempFile::new().unwrap();
    let (_world, ann) = start(&[("mcp_paths", database.path().to_str().unwrap())]).await;
    for content in ["old", "new"] {
        std::fs::write(&database, content).unwrap();
        assert_eq!(ann.twice("query_decisions", search("process")).await, [MISS, EXACT]);
    }
}

#[tokio::test]
async fn a_write_by_either_door_drops_its_category_in_both() {
    let (world, ann) = start(&[]).await;
    let both_doors = async || {
        let process = world.alice.call("queryDecisions", search("process")).await;
        let tooling = world.alice.call("queryDecisions", search("tooling")).await;
        assert_eq!(searches(&ann).await, [process.cache(), tooling.cache()]);
        [process.cache().to_owned(), tooling.cache().to_owned()]
    };
    assert_eq!(both_doors().await, [MISS, MISS]);
    assert_eq!(both_doors().await, [EXACT, EXACT]);
    world.alice.record("Write by JSON-RPC", "process").await;
    assert_eq!(both_doors().await, [MISS, EXACT]);
    let id = log(&ann, "process").await;
    assert_eq!(both_doors().await, [MISS, EXACT]);

    let action =
        json!({"description": TOPIC, "category": "process", "stakes": "low", "confidence": 0.8});
    for (tool, arguments, process) in [
        ("update_decision", json!({"id": id, "confidence": 0.3}), MISS),
        ("review_outcome", json!({"id": id, "outcome": "success"}), MISS),
        ("pre_action", json!({"action": action}), MISS),
        ("pre_action", json!({"action": action, "options": {"autoRecord": false}}), MISS),
        ("pre_action", json!({"action": action, "options": {"auto_record": false}}), EXACT),
        ("check_action", action.clone(), EXACT),
        ("record_thought", json!({"text": "a thought", "decision_id": id}), EXACT),
        ("list_breakers", json!({}), EXACT),
    ] {
        assert!(ann.call(tool, &arguments).await.cache().starts_with(BYPASS));
        assert_eq!(both_doors().await, [process, EXACT], "{tool} {arguments}");
    }
    ann.status("a_tool_of_a_later_version").await;
    assert_eq!(both_doors().await, [MISS, MISS]);
    world.alice.call("aMethodOfALaterVersion", "{}").await;
    assert_eq!(both_doors().await, [MISS, MISS]);
}

#[tokio::test]
async fn a_lookup_shows_each_write_to_its_decision() {
    let (world, ann) = start(&[]).await;
    let id = log(&ann, "process").await;
    let lookup = async || ann.call("get_decision", json!({"id": id})).await;
    assert_eq!([lookup().await.cache(), lookup().await.cache()], [MISS, EXACT]);
    world.alice.call("updateDecision", json!({"id": id, "updates": {"confidence": 0.25}})).await;
    assert_eq!(document(&lookup().await)["decision"]["confidence"], 0.25);
    ann.call("record_thought", json!({"text": "on second thought", "decision_id": id})).await;
    assert!(lookup().await.text.contains("on second thought"));
    for _ in 0..2 {
        assert_eq!(ann.call("get_decision", json!({"id": id[..5]})).await.cache(), MISS);
    }
}

#[tokio::test]
async fn an_unknown_id_is_remembered_until_the_next_record() {
    let (_world, ann) = start(&[]).await;
    let lookup = async || ann.call("get_decision", json!({"id": "0000beef"})).await;
    let (first, again) = (lookup().await, lookup().await);
    assert_eq!((again.cache(), again.result()), (NEGATIVE, first.result()));
    log(&ann, "process").await;
    assert_eq!(lookup().await.cache(), MISS);
}

#[tokio::test]
async fn failures_in_the_text_outages_and_countdowns_are_not_stored() {
    let (world, ann) = start(&[]).await;
    let (query, task) = (json!({"query": TOPIC}), json!({"task_description": TOPIC}));
    for (tool, arguments, text) in [
        ("query_decisions", &query, json!({"error": "internal_error"})),
        ("query_decisions", &query, json!({"decisions": [], "query": TOPIC})),
        ("get_stats", &json!({}), json!({"error": "internal_error"})),
        ("get_decision", &json!({"id": "0000beef"}), json!({"found": false, "error": "disk full"})),
        ("get_session_context", &task, json!({"markdown": "# Context\n"})),
        ("get_session_context", &json!({}), json!({"markdown": "#\n### Circuit Breakers\n- 9s"})),
    ] {
        world.relay.answer(tool, content(&text));
        assert_eq!(document(&ann.call(tool, arguments).await), text);
        assert_eq!(world.metric("entries"), 0, "{text}");
    }
    for status in [MISS, EXACT] {
        assert_eq!(ann.call("query_decisions", &query).await.cache(), status);
        assert_eq!(ann.call("get_session_context", &task).await.cache(), status);
    }
    let named = json!({"task_description": TOPIC, "agent_id": "ann"});
    assert_eq!(ann.call("get_session_context", named).await.cache(), MISS);
}

#[tokio::test]
async fn calibration_is_dropped_by_its_own_category_only() {
    let (world, ann) = start(&[]).await;
    let stats = async || {
        world.relay.answer("get_stats", content(json!({"overall": null})));
        ann.call("get_stats", json!({"category": "tooling"})).await.cache().to_owned()
    };
    stats().await;
    log(&ann, "process").await;
    assert_eq!(stats().await, EXACT);
    log(&ann, "tooling").await;
    assert_eq!(stats().await, MISS);
}

#[tokio::test]
async fn the_policy_holds_for_a_session_begun_before_the_sidecar_started() {
    let (world, ann) = start(&[]).await;
    let restarted = sidecar(world.relay.url(), &[], &world.clock).await;
    let ann = ann.at(&restarted.url());
    assert_eq!(searches(&ann).await, [MISS, MISS]);
    log(&ann, "process").await;
    assert_eq!(searches(&ann).await, [MISS, EXACT]);
    assert_eq!(
        [ann.status("list_breakers").await, ann.status("list_breakers").await],
        [NOT_CACHEABLE; 2]
    );
}

#[tokio::test]
async fn a_server_that_cannot_be_identified_is_still_never_stale() {
    let (world, ann) = start(&[]).await;
    let restarted = sidecar(world.relay.url(), &[], &world.clock).await;
    let ann = ann.at(&restarted.url());
    world.relay.fail("tools/list", 500);
    for _ in 0..2 {
        assert_eq!(searches(&ann).await, [MARKS_UNKNOWN; 2]);
    }
    world.advance(10);
    assert_eq!(searches(&ann).await, [MISS, MISS]);
    assert_eq!(searches(&ann).await, [EXACT, EXACT]);
}

#[tokio::test]
async fn a_free_paraphrase_hits_at_the_loose_level() {
    let (_world, ann) = start(&[("semantic", "true"), ("guard", "loose")]).await;
    let ask = async |query: &str| ann.call("query_decisions", json!({"query": query})).await;
    ask("how can I speed up the nightly build").await;
    assert_eq!(ask("how can I speed up the nightly build process").await.cache(), SEMANTIC);
}

#[tokio::test]
async fn a_rewording_hits_with_its_own_text_and_an_opposite_misses() {
    let (_world, ann) = start(&[("semantic", "true"), ("audit_rate", "0")]).await;
    let ask = async |query: &str| ann.call("query_decisions", json!({"query": query})).await;
    ask("allow retries on the billing queue").await;
    let reworded = ask("Allow retries on the billing queue?").await;
    assert_eq!(reworded.cache(), SEMANTIC, "the model is needed: run `cstp-cache model install`");
    assert_eq!(document(&reworded)["query"], "Allow retries on the billing queue?");
    assert_eq!(ask("forbid retries on the billing queue").await.cache(), MISS);
}

#[tokio::test]
async fn links_that_differ_in_the_case_of_their_path_are_two_questions() {
    let (_world, ann) = start(&[("semantic", "true")]).await;
    let ask = async |query: &str| ann.call("query_decisions", json!({"query": query})).await;
    ask("see youtu.be/AbC").await;
    assert_eq!(ask("see youtu.be/abc").await.cache(), MISS);
    assert_eq!(ask("See YouTu.be/AbC").await.cache(), EXACT);
}
