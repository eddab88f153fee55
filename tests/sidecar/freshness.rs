//! Never stale.

use cstp_cache::internal::{Tag, proto::Outcome};
use serde_json::{Value, json};

use crate::{semantic::explain, support::*};

/// The reads that a write may drop, by name.
fn reads(id: &str, other_id: &str) -> Vec<(&'static str, &'static str, Value)> {
    let filtered = |category| json!({"query": "deploy", "filters": {"category": category}});
    vec![
        ("search", "queryDecisions", json!({"query": "deploy"})),
        ("own search", "queryDecisions", filtered("process")),
        ("other search", "queryDecisions", filtered("security")),
        ("calibration", "getCalibration", json!({})),
        ("other calibration", "getCalibration", json!({"filters": {"category": "security"}})),
        ("context", "getSessionContext", json!({"taskDescription": "deploy"})),
        ("list", "listDecisions", json!({})),
        ("other list", "listDecisions", json!({"category": "security"})),
        ("decision", "getDecision", json!({"id": id})),
        ("other decision", "getDecision", json!({"id": other_id})),
        ("not found", "getDecision", json!({"id": "ffffffff"})),
    ]
}

#[tokio::test]
async fn each_write_drops_what_it_can_change_and_no_more() {
    let world = World::with(&[("trail", "off")]).await;
    let (id, other) = (
        world.alice.record("Deploy on Tuesdays", "process").await,
        world.alice.record("Deploy signed images", "security").await,
    );
    let reads = reads(&id, &other);
    let all: Vec<&str> = reads.iter().map(|read| read.0).collect();
    let record = ["search", "own search", "calibration", "context", "list", "not found"];
    let amend = ["search", "own search", "calibration", "context", "list", "decision", "not found"];
    let unknown_id: Vec<&str> =
        all.iter().copied().filter(|name| !name.ends_with("decision")).collect();

    let writes: [(&str, Value, &[&str]); 13] = [
        ("recordDecision", json!({"decision": "Deploy twice a day"}), &record),
        (
            "preAction",
            json!({"action": {"description": "Deploy now", "stakes": "low", "confidence": 0.9}}),
            &record,
        ),
        ("updateDecision", json!({"id": id, "updates": {"confidence": 0.6}}), &amend),
        ("reviewDecision", json!({"id": id, "outcome": "success"}), &amend),
        ("updateDecision", json!({"id": "eeeeeeee", "updates": {"confidence": 0.6}}), &unknown_id),
        (
            "recordThought",
            json!({"id": id, "text": "watch it"}),
            &["list", "other list", "decision"],
        ),
        ("recordThought", json!({"text": "thinking", "agentId": "w"}), &[]),
        (
            "preAction",
            json!({"action": {"description": "Blocked", "stakes": "high", "confidence": 0.1}}),
            &[],
        ),
        ("resetCircuit", json!({"scope": "none"}), &["context"]),
        ("checkGuardrails", json!({"action": {"description": "Deploy"}}), &[]),
        ("setPreserve", json!({"decisionId": id}), &["list", "other list", "decision"]),
        ("attributeOutcomes", json!({"project": "none"}), &all),
        ("fromTheFuture", json!({}), &all),
    ];
    for (_, method, params) in &reads {
        world.alice.call(method, params).await;
    }
    for (write, params, expected) in writes {
        assert_eq!(world.bob.call(write, &params).await.cache(), BYPASS);
        let mut dropped = Vec::new();
        for (name, method, params) in &reads {
            let (cached, truth) = (
                world.alice.call(method, params).await,
                world.backend.direct().call(method, params).await,
            );
            if *name != "not found" {
                assert_eq!(cached.timeless(), truth.timeless(), "{name} after {write}");
            }
            dropped.extend((cached.cache() == MISS).then_some(*name));
        }
        assert_eq!(dropped, expected, "after {write} {params}");
    }
}

#[tokio::test]
async fn a_slow_read_neither_stores_nor_shares_its_answer_after_a_write() {
    let world = World::start().await;
    world.accept_all().await;
    let gate = world.relay.hold_reply("listDecisions");
    let slow = world.alice.spawn("listDecisions", "{}");
    gate.arrived().await;
    let id = world.bob.record("Overtake the slow read", "process").await;

    let second = world.alice.call("listDecisions", "{}").await;
    assert!(second.cache() == MISS && second.text.contains(&id));
    gate.open();
    assert!(!slow.await.unwrap().text.contains(&id));
    let third = world.alice.call("listDecisions", "{}").await;
    assert!(third.cache() == EXACT && third.text.contains(&id));
}

#[tokio::test]
async fn a_write_outlives_its_caller_and_reads_during_it_are_not_stored() {
    let world = World::start().await;
    world.alice.call("listDecisions", "{}").await;
    let gate = world.relay.hold_request("recordDecision");
    let write = world.bob.spawn("recordDecision", json!({"decision": "Hang up half-way"}));
    gate.arrived().await;
    write.abort();
    for _ in 0..2 {
        assert_eq!(world.alice.call("listDecisions", "{}").await.cache(), MISS);
    }
    gate.open();
    until(async || world.alice.call("listDecisions", "{}").await.cache() == EXACT).await;
    assert_eq!(
        world.alice.call("listDecisions", "{}").await.result()["decisions"][0]["decision"],
        "Hang up half-way"
    );
}

#[tokio::test]
async fn a_write_that_reports_failure_still_invalidates_and_is_sent_once() {
    let world = World::start().await;
    let id = world.alice.record("Fail after storing", "process").await;
    for (step, confidence) in [
        (Step::ApplyAndFail(500), 0.1),
        (Step::ApplyAndFail(503), 0.2),
        (Step::ApplyAndHangUp, 0.3),
    ] {
        world.alice.call("getDecision", json!({"id": id})).await;
        world.relay.take_names();
        world.relay.next("updateDecision", step);
        let failed = world
            .alice
            .call("updateDecision", json!({"id": id, "updates": {"confidence": confidence}}))
            .await;
        assert!(failed.status.is_server_error());
        assert_eq!(world.relay.take_names(), ["updateDecision"]);
        assert_eq!(
            world.alice.call("getDecision", json!({"id": id})).await.result()["decision"]["confidence"],
            confidence
        );
    }
}

#[tokio::test]
async fn after_a_write_times_out_its_tags_stay_uncached_for_a_while() {
    let world = World::with(&[("timeout", "2"), ("quarantine", "60")]).await;
    let _never_opened = world.relay.hold_request("recordDecision");
    assert_eq!(world.alice.call("recordDecision", json!({"decision": "Late"})).await.status, 504);
    let twice = async |params: Value| {
        for _ in 0..2 {
            world.relay.answer("getCalibration", "{}");
        }
        world.alice.call("getCalibration", &params).await;
        world.alice.call("getCalibration", &params).await.cache().to_owned()
    };
    assert_eq!(twice(json!({})).await, MISS);
    let reason = explain(&world, "getCalibration", json!({})).await.reason;
    assert!(reason.contains("quarantine"), "{reason}");
    assert_eq!(twice(json!({"filters": {"category": "security"}})).await, EXACT);
    world.advance(60);
    assert_eq!(twice(json!({})).await, EXACT);
}

#[tokio::test]
async fn a_write_that_a_gateway_gave_up_on_may_land_later() {
    let timeout = r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32000,"message":"timed out"}}"#;
    let statuses = [202, 408, 499, 500, 503, 520, 524].map(|status| (status, ""));
    for (status, body) in statuses.into_iter().chain([(200, timeout), (503, timeout)]) {
        let world = World::start().await;
        let list = async || world.alice.call("listDecisions", "{}").await;
        world.relay.next("recordDecision", Step::Answer(None, status, body.to_owned()));
        world.bob.call("recordDecision", json!({"decision": "Late"})).await;
        list().await;
        let id = world.backend.direct().record("Late", "process").await;
        assert!(list().await.text.contains(&id), "after a {status}");
        world.advance(60);
        assert_eq!([list().await.cache(), list().await.cache()], [MISS, EXACT]);
    }
}

#[tokio::test]
async fn a_preserve_mark_drops_the_lookup_of_its_decision() {
    let world = World::start().await;
    let (id, other) =
        (world.alice.record("Keep", "process").await, world.alice.record("Other", "process").await);
    let lookup = async |id: &str| world.alice.call("getDecision", json!({"id": id})).await;
    for params in [json!({"decisionId": id}), json!({"decision_id": id}), json!({"id": id})] {
        lookup(&id).await;
        lookup(&other).await;
        world.bob.call("setPreserve", params).await;
        assert_eq!([lookup(&id).await.cache(), lookup(&other).await.cache()], [MISS, EXACT]);
    }
    world.bob.call("setPreserve", json!({"decisionId": id[..6]})).await;
    assert_eq!(lookup(&id).await.cache(), MISS);
}

#[tokio::test]
async fn a_reply_is_reused_only_as_long_as_its_headers_allow() {
    let world = World::start().await;
    let read = async || world.alice.call("getCalibration", "{}").await;
    let controls = ["no-cache", "max-age=0", "public, S-MaxAge=\"0\"", "private=\"x\""];
    let others = [("pragma", "no-cache"), ("expires", "0"), ("vary", "*")];
    for (name, value) in controls.map(|value| ("cache-control", value)).into_iter().chain(others) {
        world.relay.next("getCalibration", Step::AddHeader(name, value));
        assert_eq!(read().await.cache(), MISS, "before {name}: {value}");
    }
    world.relay.next("getCalibration", Step::AddHeader("cache-control", "max-age=5"));
    assert_eq!([read().await.cache(), read().await.cache()], [MISS, EXACT]);
    world.advance(5);
    assert_eq!(read().await.cache(), MISS);
}

#[tokio::test]
async fn a_callers_wish_for_a_fresh_answer_is_obeyed_and_passed_on() {
    let world = World::start().await;
    world.alice.call("getCalibration", "{}").await;
    for (name, value, expected) in [
        ("cache-control", "no-cache", MISS),
        ("pragma", "no-cache", MISS),
        ("cache-control", "max-age=2", MISS),
        ("cache-control", "max-age=3", EXACT),
    ] {
        world.advance(3);
        world.relay.take_names();
        assert_eq!(
            world.alice.with(name, value).call("getCalibration", "{}").await.cache(),
            expected
        );
        assert!(world.relay.seen().iter().all(|seen| seen.headers[name] == value));
    }
}

#[tokio::test]
async fn a_request_that_only_python_can_read_counts_as_a_write() {
    let world = World::start().await;
    let twice_named = r#"{"jsonrpc":"2.0","id":1,"method":"cstp.ready","method":"cstp.recordDecision","params":{"decision":"d"}}"#;
    let with_nan = request("recordDecision", r#"{"decision":"d","line":NaN}"#);
    for (body, then) in [(twice_named, MISS), (&with_nan, MISS)] {
        world.alice.call("getCalibration", "{}").await;
        world.relay.answer(
            if body == twice_named { "recordDecision" } else { "/cstp" },
            r#"{"success":true}"#,
        );
        world.alice.post("/cstp", body.to_owned()).await.result();
        assert_eq!(world.alice.call("getCalibration", "{}").await.cache(), then);
    }
    world.alice.post("/cstp", "{").await;
    assert_eq!(
        world.alice.call("getCalibration", "{}").await.cache(),
        EXACT,
        "the server could not read it either"
    );
}

#[tokio::test]
async fn the_ttl_counts_from_the_question_and_nothing_extends_it() {
    let world = World::start().await;
    let gate = world.relay.hold_reply("getCalibration");
    let slow = world.alice.spawn("getCalibration", "{}");
    gate.arrived().await;
    world.advance(20);
    gate.open();
    slow.await.unwrap();
    world.accept_all().await;
    world.advance(9);
    let hit = world.alice.call("getCalibration", "{}").await;
    assert_eq!((hit.cache(), hit.headers["age"].to_str().unwrap()), (EXACT, "29"));
    world.advance(1);
    assert_eq!(world.alice.call("getCalibration", "{}").await.cache(), MISS);
}

#[tokio::test]
async fn each_method_can_have_its_own_ttl_and_unused_entries_go() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "idle = 100\n[method_ttl]\ngetCalibration = \"5m\"\nlistDecisions = 0")
        .unwrap();
    let world = World::with(&[("config", file.path().to_str().unwrap())]).await;
    assert_eq!(world.alice.call("listDecisions", "{}").await.cache(), BYPASS);
    for (wait, expected) in [(0, MISS), (99, EXACT), (99, EXACT), (100, MISS)] {
        world.advance(wait);
        assert_eq!(world.alice.call("getCalibration", "{}").await.cache(), expected);
    }
    assert_eq!(world.metric("evictions_by_cause")["idle"], 1);
}

#[tokio::test]
async fn an_unknown_id_is_remembered_briefly_and_a_prefix_never() {
    let world = World::start().await;
    let id = world.alice.record("Look me up", "process").await;
    let get = async |id: &str| world.alice.call("getDecision", json!({"id": id})).await;
    let (miss, hit) = (get("ffffffff").await, get("ffffffff").await);
    assert_eq!((miss.cache(), hit.cache(), hit.json()), (MISS, NEGATIVE, miss.json()));
    world.advance(10);
    assert_eq!(get("ffffffff").await.cache(), MISS);
    for prefix in [&id[..7], &id[..7], "fffffff", "fffffff"] {
        assert_eq!(get(prefix).await.cache(), MISS);
    }
}

#[tokio::test]
async fn errors_and_empty_searches_are_not_stored() {
    let world = World::start().await;
    let error = r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32603,"message":"embedder down"}}"#;
    world.relay.next("queryDecisions", Step::Answer(None, 200, error.to_owned()));
    world.relay.answer("queryDecisions", r#"{"decisions":[],"total":0}"#);
    for expected in [MISS, MISS, MISS, EXACT] {
        assert_eq!(world.alice.search("deploy").await.cache(), expected);
    }
}

#[tokio::test]
async fn explain_predicts_the_hits_that_outlast_a_quarantine_of_everything() {
    let world = World::start().await;
    world.alice.search("stored").await;
    let tags: Vec<_> = (0..5000).map(|n| Tag::named(&format!("tag {n}"))).collect();
    drop(world.server.sidecar.engine.begin_write(&tags).await);

    let explained = async |query| explain(&world, "queryDecisions", json!({"query": query})).await;
    assert!(explained("new").await.reason.contains("quarantine"));
    assert_eq!(explained("stored").await.outcome(), Outcome::Exact);
    assert_eq!(world.alice.search("stored").await.cache(), EXACT);
}

#[tokio::test]
async fn a_ttl_of_zero_is_given_as_the_reason() {
    let world = World::with(&[("ttl", "0")]).await;
    let reason = explain(&world, "queryDecisions", json!({"query": "keys"})).await.reason;
    assert_eq!(reason, "its TTL is 0");
}
