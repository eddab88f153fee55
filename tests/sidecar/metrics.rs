//! The three reports of the metrics.

use cstp_cache::internal::proto::GetMetricsRequest;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn json_rpc_grpc_and_prometheus_agree() {
    let world = World::with(&[("max", "2")]).await;
    world.alice.search("evicted").await;
    world.alice.call("getCalibration", json!({"filters": {"category": "security"}})).await;
    let gate = world.relay.hold_reply("queryDecisions");
    let slow = world.alice.spawn("queryDecisions", json!({"query": "slow"}));
    gate.arrived().await;
    world.advance(2);
    gate.open();
    slow.await.unwrap();
    for _ in 0..3 {
        world.alice.search("slow").await;
    }
    world.alice.record("Invalidate the search", "process").await;

    let cache = world.alice.call("getMetrics", "{}").await.result()["cache"].take();
    let expected = json!({"entries": 1, "hits": 3, "misses": 3, "hit_rate": 0.5, "evictions": 1, "invalidations": 1,
        "avg_saved_ms": 2000.0, "total_saved_ms": 6000.0, "bypassed": 1, "backend_calls": 4, "backend_calls_saved": 3});
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&cache[name], value, "{name}");
    }
    assert_eq!(
        cache["by_method"]["queryDecisions"],
        json!({"hits": 3, "misses": 2, "bypassed": 0})
    );

    let grpc = world.alice.cache().get_metrics(GetMetricsRequest {}).await.unwrap().into_inner();
    assert_eq!(
        (grpc.entries, grpc.hits, grpc.misses, grpc.evictions, grpc.invalidations),
        (1, 3, 3, 1, 1)
    );
    assert_eq!(
        (grpc.hit_rate, grpc.avg_saved_ms, json!(grpc.bytes)),
        (0.5, 2000.0, cache["bytes"].clone())
    );

    let text = world.alice.get("/metrics").await.text;
    for line in [
        "cstp_cache_entries 1",
        "cstp_cache_hits_total 3",
        "cstp_cache_misses_total 3",
        "cstp_cache_invalidations_total 1",
        r#"cstp_cache_evictions_total{cause="capacity"} 1"#,
        r#"cstp_cache_calls_total{kind="method",name="queryDecisions",outcome="exact"} 3"#,
        "cstp_cache_backend_seconds_count 4",
    ] {
        assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
    }
    assert_eq!(world.relay.count("getMetrics"), 0);
}

#[tokio::test]
async fn callers_cannot_grow_the_set_of_labels() {
    let world = World::start().await;
    for n in 0..20 {
        world.alice.call(&format!("made_up_{n}"), "{}").await;
    }
    assert_eq!(
        world.metric("by_method"),
        json!({"unknown": {"hits": 0, "misses": 0, "bypassed": 20}})
    );
}

#[tokio::test]
async fn calls_saved_fall_below_zero_when_the_cache_adds_calls() {
    let world = World::start().await;
    world.bob.record("An earlier decision", "process").await;
    world.relay.take_names();
    let params = json!({"action": {"description": "canary"}, "options": {"autoRecord": false}});
    for client in [&world.alice, &world.bob] {
        client.call("preAction", &params).await.result();
    }
    world.reaches("replays", 1).await;
    assert_eq!(world.relay.take_names().len(), 3, "a miss, a guardrail check and a replay");
    assert_eq!(world.metric("backend_calls_saved"), -1);
    let address = world.server.address.to_string();
    let stats = command().args(["stats", "--listen", &address]).output().await.unwrap();
    let stats = String::from_utf8(stats.stdout).unwrap();
    assert!(stats.contains("-1 (net of 1 replays and 1 guardrail checks)"), "{stats}");
}
