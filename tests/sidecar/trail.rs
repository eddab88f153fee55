//! Invisible to the backend's records.

use std::collections::BTreeSet;

use cstp_cache::internal::proto::RecordDecisionRequest;
use serde_json::{Value, json};

use crate::support::*;

/// The links and the distinct deliberation inputs of the decision that `client` records next.
async fn record(world: &World, client: &Client, category: &str) -> (Value, BTreeSet<String>) {
    let id = client.record("Order oat milk for the kitchen", category).await;
    // Only a lookup by prefix shows the links. It goes by a token whose trail no test reads.
    let reader = world.backend.direct().with_token(token(2));
    let decision =
        reader.call("getDecision", json!({"id": id[..7]})).await.result()["decision"].take();
    assert!(decision.is_object(), "the lookup gave no decision");
    // A decision that follows no read has no deliberation at all.
    let inputs = match &decision["deliberation"] {
        Value::Null => &[][..],
        deliberation => deliberation["inputs"].as_array().unwrap(),
    };
    assert!(inputs.iter().all(|input| input["text"].is_string()), "{inputs:?}");
    (decision["related_to"].clone(), inputs.iter().map(|input| input["text"].to_string()).collect())
}

#[tokio::test]
async fn a_decision_recorded_after_hits_is_the_same_as_without_the_cache() {
    let world = World::start().await;
    let id = world.alice.record("Rotate keys monthly", "security").await;
    record(&world, &world.bob, "tooling").await;
    // Filtered, so that the records made here do not enter the results.
    let reads = [
        ("queryDecisions", json!({"query": "rotate keys", "filters": {"category": "security"}})),
        ("queryDecisions", json!({"query": "Rotate  KEYS", "filters": {"category": "security"}})),
        ("getDecision", json!({"id": id})),
        (
            "preAction",
            json!({"action": {"description": "canary deploy", "category": "process"}, "options": {"autoRecord": false}}),
        ),
    ];
    let direct = world.backend.direct().with_token(token(1));
    for (method, params) in &reads {
        direct.call(method, params).await.result();
    }
    let expected = record(&world, &direct, "tooling").await;
    assert!(expected.0.as_array().unwrap().len() > 1 && expected.1.len() == 5, "{expected:?}");

    for (method, params) in &reads {
        world.carol.call(method, params).await;
        let replays = world.metric("replays").as_u64().unwrap();
        assert_eq!(world.bob.call(method, params).await.cache(), EXACT);
        world.reaches("replays", replays + 1).await;
        assert_eq!(world.bob.call(method, params).await.cache(), EXACT);
    }
    let (links, inputs) = record(&world, &world.bob, "tooling").await;
    // A `preAction` hit is replayed as a plain search, which has another label and longer summaries.
    let ids = |links: &Value| -> Vec<Value> {
        links.as_array().unwrap().iter().map(|link| json!([link["id"], link["distance"]])).collect()
    };
    let relabelled: BTreeSet<_> =
        expected.1.iter().map(|line| line.replace("hybrid", "semantic")).collect();
    assert_eq!((ids(&links), inputs), (ids(&expected.0), relabelled));
    assert_eq!((world.metric("replays"), world.relay.count("preAction")), (json!(4), 1));
}

#[tokio::test]
async fn only_hits_that_the_server_has_not_seen_since_the_last_record_are_replayed() {
    let world = World::start().await;
    world.accept_all().await;
    let search = json!({"query": "keys", "filters": {"category": "security"}});
    let replayed = async |client: &Client| {
        client.record("Something else", "process").await;
        let mut seen = world.relay.seen();
        let token = seen.pop().unwrap().headers["authorization"].clone();
        let own = seen.iter().rev().filter(|seen| seen.headers["authorization"] == token);
        own.take_while(|seen| seen.name != "recordDecision")
            .filter(|seen| seen.name == "queryDecisions")
            .count()
    };
    for _ in 0..2 {
        world.alice.call("queryDecisions", &search).await;
    }
    world.relay.take_names();
    assert_eq!(replayed(&world.alice).await, 0, "the server saw her first one");
    for client in [&world.alice, &world.bob] {
        assert_eq!(client.call("queryDecisions", &search).await.cache(), EXACT);
    }
    assert_eq!(replayed(&world.carol).await, 0, "she had no hit");
    assert_eq!(replayed(&world.alice).await, 1, "her record took the first one");
    assert_eq!(world.relay.count("queryDecisions"), 1, "a token that never recorded costs nothing");
    assert_eq!(replayed(&world.alice).await, 0, "each is replayed once");
    world.advance(300);
    assert_eq!(replayed(&world.bob).await, 0, "the server would have forgotten it");
}

#[tokio::test]
async fn a_repeat_is_replayed_once_the_server_has_forgotten_the_first() {
    let world = World::with(&[("ttl", "1h"), ("idle", "1h")]).await;
    for _ in 0..2 {
        world.alice.search("keys").await;
        world.advance(200);
    }
    world.alice.record("Late", "process").await;
    assert_eq!(world.metric("replays"), 1);
}

#[tokio::test]
async fn a_scoped_or_refused_record_leaves_the_trail_for_the_next() {
    let world = World::start().await;
    world.accept_all().await;
    world.alice.search("keys").await;
    world.bob.search("keys").await;
    world
        .bob
        .call("recordDecision", json!({"decision": "Scoped", "agentId": "worker"}))
        .await
        .result();
    assert_eq!(world.metric("replays"), 0);

    for method in ["queryDecisions", "recordDecision"] {
        world.relay.fail(method, 401);
    }
    world.bob.call("recordDecision", json!({"decision": "Refused"})).await;
    world.bob.record("Accepted", "process").await;
    let names = world.relay.take_names();
    assert_eq!(names[names.len() - 4..], ["queryDecisions", "recordDecision"].repeat(2));
}

#[tokio::test]
async fn a_failed_replay_does_not_fail_the_record() {
    let world = World::start().await;
    world.accept_all().await;
    world.alice.search("keys").await;
    world.bob.search("keys").await;
    world.relay.fail("queryDecisions", 500);
    world.bob.record("Still recorded", "process").await;
    assert_eq!(world.metric("replays_lost"), 1);
}

#[tokio::test]
async fn a_recording_pre_action_needs_no_replay_of_its_own_search() {
    let world = World::start().await;
    world.accept_all().await;
    let action = json!({"description": "canary deploy", "stakes": "low", "confidence": 0.9});
    for client in [&world.alice, &world.bob] {
        client.call("preAction", json!({"action": action, "options": {"autoRecord": false}})).await;
    }
    world.relay.take_names();
    assert!(
        world.bob.call("preAction", json!({"action": action})).await.result()["decisionId"]
            .is_string()
    );
    assert_eq!(world.relay.take_names(), ["preAction"]);
}

#[tokio::test]
async fn a_hit_that_the_trail_has_no_room_for_is_forwarded() {
    let world = World::start().await;
    world.accept_all().await;
    let stored = r#"{"decisions":[{}]}"#;
    world.relay.answer("queryDecisions", stored);
    world.alice.search("keys").await;
    // Each spacing is the same question, and another line in the trail.
    for spaces in 0..512 {
        assert_eq!(world.bob.search(&format!("keys{:spaces$}", "")).await.cache(), EXACT);
    }
    assert_eq!(world.bob.search("KEYS").await.cache(), MISS);
    assert_eq!(world.carol.search("KEYS").await.cache(), EXACT);
}

#[tokio::test]
async fn with_the_trail_off_nothing_is_replayed() {
    let world = World::with(&[("trail", "off")]).await;
    world.accept_all().await;
    world.alice.search("keys").await;
    world.bob.search("keys").await;
    world.bob.record("No trail", "process").await;
    assert_eq!(world.relay.count("queryDecisions"), 1);
}

/// A world in which Bob has recorded before, and Alice has just searched for "keys".
async fn after_a_record(changes: &[(&str, &str)]) -> World {
    let world = World::with(changes).await;
    world.bob.record("An earlier decision", "process").await;
    world.alice.search("keys").await;
    world.relay.take_names();
    world
}

#[tokio::test]
async fn a_token_that_records_has_its_hits_replayed_before_it_next_does() {
    let world = after_a_record(&[]).await;
    assert_eq!(world.bob.search("keys").await.cache(), EXACT);
    world.reaches("replays", 1).await;
    assert_eq!(world.bob.search("keys").await.cache(), EXACT);
    world.bob.record("No wait", "process").await;
    assert_eq!(world.relay.take_names(), ["queryDecisions", "recordDecision"]);
}

#[tokio::test]
async fn a_record_waits_for_a_replay_that_is_still_running_and_the_rest_keep_their_order() {
    let world = after_a_record(&[]).await;
    let gate = world.relay.hold_request("queryDecisions");
    for spelling in ["keys", "Keys", "KEYS"] {
        assert_eq!(world.bob.search(spelling).await.cache(), EXACT);
    }
    gate.arrived().await;
    let record = world.bob.spawn("recordDecision", json!({"decision": "After all three"}));
    world.carol.call("listGuardrails", "{}").await.result();
    assert_eq!(world.relay.count("recordDecision"), 0);
    gate.open();
    assert_eq!(record.await.unwrap().result()["deliberation_inputs_count"], 3);
    let seen = world.relay.seen();
    let searches = seen.iter().filter(|seen| seen.name == "queryDecisions");
    assert_eq!(
        searches.map(|seen| seen.params()["query"].take()).collect::<Vec<_>>(),
        ["keys", "Keys", "KEYS"]
    );
}

#[tokio::test]
async fn a_background_replay_takes_no_place_that_callers_may_need() {
    let world = after_a_record(&[("concurrency", "1")]).await;
    assert_eq!(world.bob.search("keys").await.cache(), EXACT);
    world.carol.call("listGuardrails", "{}").await.result();
    world.bob.record("It is replayed all the same", "process").await;
    assert_eq!(world.relay.take_names(), ["listGuardrails", "queryDecisions", "recordDecision"]);
}

#[tokio::test]
async fn a_write_is_not_sent_once_its_caller_has_given_up_waiting_for_replays() {
    let world = World::start().await;
    world.accept_all().await;
    world.alice.search("keys").await;
    world.bob.search("keys").await;
    let gate = world.relay.hold_request("queryDecisions");
    let record = RecordDecisionRequest { decision: "Too late".into(), ..Default::default() };
    let mut record = world.bob.grpc(record);
    record.metadata_mut().insert("grpc-timeout", "1S".parse().unwrap());
    world.bob.decisions().record_decision(record).await.unwrap_err();
    // A round trip later, the sidecar's own timer for the deadline has fired too.
    world.carol.call("listGuardrails", "{}").await.result();
    gate.open();
    world.server.shutdown().await;
    assert_eq!(world.relay.count("recordDecision"), 0);
}

/// A search of one category, for words that no other test records.
fn kelp() -> Value {
    json!({"query": "harvest kelp", "limit": 7, "filters": {"category": "integration"}})
}

#[tokio::test]
async fn a_hit_is_replayed_again_only_if_a_write_has_changed_what_it_would_link() {
    let world = World::start().await;
    let first = world.carol.record("Harvest kelp in spring", "integration").await;
    let direct = world.backend.direct().with_token(token(0));
    for client in [&world.bob, &direct] {
        record(&world, client, "tooling").await;
    }
    // Bob hits what Carol has fetched, while Alice's token makes the same search with no cache.
    let search = async |replays| {
        assert_eq!(world.carol.call("queryDecisions", kelp()).await.cache(), MISS);
        assert_eq!(world.bob.call("queryDecisions", kelp()).await.cache(), EXACT);
        direct.call("queryDecisions", kelp()).await.result();
        world.reaches("replays", replays).await;
    };
    search(1).await;
    for _ in 0..3 {
        let updates = json!({"confidence": 0.7});
        world.carol.call("updateDecision", json!({"id": first, "updates": updates})).await.result();
        search(1).await;
    }
    let second = world.carol.record("Harvest kelp", "integration").await;
    search(2).await;

    let (links, inputs) = record(&world, &world.bob, "tooling").await;
    assert!(links.to_string().contains(&second), "{links}");
    assert_eq!((links, inputs), record(&world, &direct, "tooling").await);
    assert_eq!(
        (world.metric("replays"), world.metric("backend_calls_saved")),
        (json!(2), json!(3))
    );
}

#[tokio::test]
async fn a_line_older_than_the_ttl_is_replayed_before_a_record_would_have_to_wait_for_it() {
    let world = after_a_record(&[]).await;
    for replays in [1, 2] {
        assert_eq!(world.bob.search("keys").await.cache(), EXACT);
        world.reaches("replays", replays).await;
        world.advance(200);
        world.bob.call("listGuardrails", "{}").await.result();
        assert_eq!(world.alice.search("keys").await.cache(), MISS);
    }
    world.bob.record("The second hit is still in the trail", "process").await;
    assert_eq!(world.metric("replays"), 2);
}

#[tokio::test]
async fn a_slow_replay_does_not_stand_for_a_later_hit_that_found_more() {
    let world = World::start().await;
    world.bob.record("Harvest kelp by hand", "integration").await;
    world.carol.call("queryDecisions", kelp()).await.result();
    let gate = world.relay.hold_reply("queryDecisions");
    assert_eq!(world.bob.call("queryDecisions", kelp()).await.cache(), EXACT);
    gate.arrived().await;

    let newer = world.carol.record("Harvest kelp", "integration").await;
    world.advance(1);
    world.carol.call("queryDecisions", kelp()).await.result();
    assert_eq!(world.bob.call("queryDecisions", kelp()).await.cache(), EXACT);
    gate.open();
    world.reaches("replays", 2).await;
    let (links, _) = record(&world, &world.bob, "tooling").await;
    assert!(links.to_string().contains(&newer), "{links}");
}

#[tokio::test]
async fn a_failed_replay_does_not_make_a_newer_hit_expire_early() {
    let world = after_a_record(&[("ttl", "1h"), ("idle", "1h")]).await;
    let gate = Gate::default();
    world.relay.next("queryDecisions", Step::Answer(Some(gate.clone()), 500, String::new()));
    assert_eq!(world.bob.search("keys").await.cache(), EXACT);
    gate.arrived().await;
    world.advance(200);
    assert_eq!(world.bob.search("keys").await.cache(), EXACT);
    gate.open();
    world.reaches("replays", 1).await;

    world.advance(200);
    let (_, inputs) = record(&world, &world.bob, "process").await;
    assert_eq!(inputs.len(), 1, "the server would still have the second hit");
}

#[tokio::test]
async fn a_blocked_pre_action_keeps_a_repeat_for_the_record_that_follows() {
    let world = World::with(&[("ttl", "1h"), ("idle", "1h")]).await;
    world.alice.search("keys").await;
    world.advance(200);
    assert_eq!(world.alice.search("keys").await.cache(), EXACT);
    let action = json!({"description": "drop the table", "stakes": "high", "confidence": 0.1});
    let blocked = world.alice.call("preAction", json!({"action": action})).await;
    assert_eq!(blocked.result()["allowed"], false);
    assert_eq!(world.metric("replays"), 0);

    // The server has forgotten the first search by now, but it would still have the repeat.
    world.advance(200);
    world.alice.record("Archive the table", "process").await;
    assert_eq!(world.metric("replays"), 1);
}
