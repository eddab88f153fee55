//! The CSTP rules, between the two kinds of entry and the two ways to write.

use serde_json::json;

use crate::{
    support::{EXACT, MISS},
    *,
};

fn entries() -> [LookupRequest; 10] {
    [
        ask("embedding", ""),
        ask("queryDecisions", json!({"filters": {"category": "security"}})),
        LookupRequest { category: "process".into(), ..ask("query_decisions", "") },
        // Whether this filters cannot be told.
        ask("getCalibration", json!({"category": "security"})),
        ask("getSessionContext", ""),
        ask("listDecisions", json!({"category": "security"})),
        ask("getDecision", json!({"decision_id": "0123abcd"})),
        ask("getDecision", json!({"id": "4567abcd"})),
        ask("getDecision", json!({"id": "0123"})),
        ask("preAction", json!({"action": {"category": "process"}})),
    ]
}

#[tokio::test]
async fn a_notice_drops_what_its_write_may_change_and_no_more() {
    let (_world, caller) = start(&[]).await;
    let (all, every) = (entries(), (0..10).collect::<Vec<_>>());
    caller.kept(&all).await;
    for (method, params, kept) in [
        ("cstp.recordDecision", json!({"category": "process"}), &[0, 1, 5, 6, 7][..]),
        ("record_decision", json!({"category": "security"}), &[0, 2, 6, 7, 9]),
        ("recordDecision", json!({}), &[0, 6, 7]),
        ("preAction", json!({"action": {"category": "process"}}), &[0, 1, 5, 6, 7]),
        ("pre_action", json!({"action": {}, "category": "security"}), &[0, 6, 7]),
        ("preAction", json!({"options": {"autoRecord": false}}), &every),
        ("update_decision", json!({"decision_id": "0123abcd"}), &[0, 7]),
        ("reviewDecision", json!({"decisionId": "4567abcd"}), &[0]),
        ("reviewDecision", json!({}), &[0]),
        ("recordThought", json!({"decision_id": "0123abcd"}), &[0, 1, 2, 3, 4, 7, 9]),
        ("resetCircuit", json!({}), &[0, 1, 2, 3, 5, 6, 7, 8, 9]),
        ("linkDecisions", json!({}), &every),
        ("somethingNew", json!({}), &[0]),
    ] {
        caller.notify(method, &params, "").await;
        assert_eq!(caller.kept(&all).await, kept, "{method} {params}");
    }
}

#[tokio::test]
async fn a_notice_and_a_forwarded_write_each_reach_both_kinds_of_entry() {
    let (world, caller) = start(&[]).await;
    let all = entries().map(|request| of_tenant("acme/eu", &request));
    caller.kept(&all).await;
    let id = world.alice.record("Use a queue", "process").await;
    assert_eq!(caller.kept(&all).await, [0, 1, 5, 6, 7]);

    let list = async |category| {
        world.alice.call("listDecisions", json!({"category": category})).await.cache().to_owned()
    };
    assert_eq!([list("process").await, list("security").await], [MISS, MISS]);
    caller.notify("reviewDecision", json!({"id": id}), "").await;
    assert_eq!([list("process").await, list("security").await], [MISS, EXACT]);
    assert_eq!(caller.kept(&all).await, [0, 1, 5, 6, 7]);
}

#[tokio::test]
async fn a_tenants_notice_spares_other_tenants() {
    let (_world, caller) = start(&[]).await;
    let all = ["", "a", "a/b", "ab"].map(|tenant| of_tenant(tenant, &ask("listDecisions", "")));
    caller.kept(&all).await;
    caller.notify("reindex", "", "a").await;
    assert_eq!(caller.kept(&all).await, [0, 3]);
}

#[tokio::test]
async fn the_two_kinds_of_entry_never_answer_for_each_other() {
    let (world, caller) = start(&[]).await;
    world.accept_all().await;
    caller.put(&ask("listDecisions", "{}"), r#"{"planted":true}"#).await;
    assert_eq!(world.alice.call("listDecisions", "{}").await.cache(), MISS);
    world.alice.call("getCalibration", "{}").await.result();
    assert!(!caller.hits(&ask("getCalibration", "{}")).await);
}

#[tokio::test]
async fn a_record_drops_every_way_of_saying_not_found() {
    let (_world, caller) = start(&[]).await;
    let request = ask("getDecision", json!({"id": "0123abcd"}));
    let values =
        ["null", r#"{"found":false}"#, r#"{"found":false,"error":"Decision not found: 0123abcd"}"#];
    for store in values.map(|it| value("", it)).into_iter().chain([negative("", "unknown")]) {
        caller.store(StoreRequest { lease: caller.lease(&request).await, ..store }).await.unwrap();
        assert!(caller.hits(&request).await);
        caller.notify("recordDecision", json!({"category": "process"}), "").await;
        assert!(!caller.hits(&request).await);
    }
}

#[tokio::test]
async fn cstp_results_that_may_mislead_are_not_kept() {
    let (_world, caller) = start(&[]).await;
    for (n, (namespace, result)) in [
        ("queryDecisions", json!({"decisions": [], "total": 0})),
        ("queryDecisions", json!({"results": [], "error": null})),
        ("getCalibration", json!({"error": "the store is down"})),
        ("getDecision", json!({"found": false, "error": "Failed to read file: timed out"})),
        ("getSessionContext", json!({"relevant_decisions": []})),
        ("getSessionContext", json!({"relevantDecisions": [1], "circuitBreakers": [1]})),
        ("preAction", json!({"relevantDecisions": [1], "guardrailResults": []})),
    ]
    .into_iter()
    .enumerate()
    {
        let request = worded("text", &ask(namespace, ""));
        let lease = caller.lease(&request).await;
        let response = caller.store(value(&lease, &result.to_string())).await.unwrap();
        assert!(!response.stored && !response.reason.is_empty(), "{result}");
        assert!(!caller.hits(&request).await);
        caller.put(&ask("things", json!({"n": n})), &result.to_string()).await;
    }
}
