//! The loose and off guard levels in a running sidecar.

use cstp_cache::internal::proto::{Outcome, QueryDecisionsRequest};
use serde_json::json;

use crate::{
    semantic::{explain, results, semantic},
    support::*,
};

const STORED: &str = "how can I speed up the nightly build";
const PARAPHRASE: &str = "how can I speed up the nightly build process";

#[tokio::test]
async fn each_level_takes_its_own_pairs() {
    for (stored, asked, expected) in [
        (STORED, PARAPHRASE, [MISS, SEMANTIC, SEMANTIC]),
        (
            "review PR #482 auth middleware",
            "review PR #483 auth middleware",
            [MISS, MISS, SEMANTIC],
        ),
        (
            "turn off 2FA in prod",
            "disable two-factor auth in production",
            [SEMANTIC, SEMANTIC, MISS],
        ),
        ("how do I ?", "how do I?", [MISS, MISS, SEMANTIC]),
        ("mark the build as ✅ today", "mark the build as ❌ today", [MISS; 3]),
    ] {
        for (level, expected) in ["strict", "loose", "off"].into_iter().zip(expected) {
            let world = semantic(&[("guard", level), ("sim_threshold", "0.85")]).await;
            world.relay.answer("queryDecisions", results("a"));
            world.alice.search(stored).await;
            assert_eq!(world.bob.search(asked).await.cache(), expected, "{level}: {asked}");
        }
    }
}

#[tokio::test]
async fn the_next_nearest_answers_if_the_nearest_conflicts_and_explain_agrees() {
    let world = semantic(&[("guard", "loose"), ("sim_threshold", "0.5")]).await;
    let (nearest, next) = ("roll back release 4.12", "undo the faulty release 4.13 for everyone");
    let asked = json!({"query": "roll back release 4.13"});
    world.relay.answer("queryDecisions", results("a"));
    world.alice.search(nearest).await;
    let refused = explain(&world, "queryDecisions", asked.clone()).await;
    assert!(refused.closest_text() == nearest && refused.reason.contains("number"), "{refused:?}");

    world.relay.answer("queryDecisions", results("b"));
    assert_eq!(world.alice.search(next).await.cache(), MISS);
    let found = explain(&world, "queryDecisions", asked.clone()).await;
    assert_eq!((found.outcome(), found.closest_text()), (Outcome::Semantic, next));
    let hit = world.alice.call("queryDecisions", asked).await;
    assert_eq!((hit.cache(), &hit.result()["decisions"]), (SEMANTIC, &results("b")["decisions"]));
}

#[tokio::test]
async fn a_typed_call_hits_and_other_parameters_must_still_be_equal() {
    let world = semantic(&[("guard", "off"), ("sim_threshold", "0")]).await;
    world.alice.search(STORED).await;
    let request = QueryDecisionsRequest { query: PARAPHRASE.into(), ..Default::default() };
    let reply = world.bob.decisions().query_decisions(world.bob.grpc(request)).await.unwrap();
    assert_eq!(reply.into_inner().cache.unwrap().outcome(), Outcome::Semantic);
    let other = json!({"query": PARAPHRASE, "limit": 3});
    assert_eq!(world.bob.call("queryDecisions", other).await.cache(), MISS);
}

#[tokio::test]
async fn with_nothing_live_to_compare_a_miss_embeds_nothing_before_its_answer() {
    let world = semantic(&[("guard", "loose")]).await;
    // First the cache is empty, and then a write has dropped what it held.
    for (embedded, query) in (0..).zip([STORED, PARAPHRASE]) {
        let gate = world.relay.hold_request("queryDecisions");
        let miss = world.alice.spawn("queryDecisions", json!({"query": query}));
        gate.arrived().await;
        assert_eq!(world.metric("embeddings"), embedded);
        gate.open();
        assert_eq!(miss.await.unwrap().cache(), MISS);
        world.reaches("embeddings", embedded + 1).await;
        world.bob.record("Cache the nightly build", "process").await;
    }
}

#[tokio::test]
async fn shadow_mode_and_audits_measure_the_levels_matches() {
    for (mode, shadow_hits) in [("shadow", 1), ("on", 0)] {
        let world =
            World::with(&[("semantic", mode), ("guard", "loose"), ("audit_rate", "1")]).await;
        for (query, ids) in [(STORED, "abcd"), (PARAPHRASE, "axyz")] {
            world.relay.answer("queryDecisions", results(ids));
            assert_eq!(world.alice.search(query).await.result(), results(ids));
        }
        assert_eq!(world.metric("shadow_hits"), shadow_hits);
        assert_eq!(world.metric("audits_failed"), 1);

        world.bob.record("After an audit", "process").await;
        world.alice.search(STORED).await;
        world.alice.search(PARAPHRASE).await;
        assert_eq!(world.metric("audits"), 1, "the pair stays dropped");
    }
}

#[tokio::test]
async fn a_low_threshold_under_strict_is_pointed_out_once() {
    let backend = Backend::start().await;
    for (level, threshold, times) in
        [("strict", "0.8", 1), ("strict", "0.95", 0), ("loose", "0.8", 0)]
    {
        let variables = [("SEMANTIC", "true"), ("GUARD", level), ("SIM_THRESHOLD", threshold)];
        let process = Process::serve(&backend.url, &variables).await;
        process.client().search(STORED).await;
        assert_eq!(process.log().matches("CSTP_QUERY_CACHE_GUARD=loose").count(), times);
    }
}
