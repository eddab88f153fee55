//! Semantic hits with the real model: never a different question, and measurable.

use cstp_cache::internal::proto::{ExplainRequest, ExplainResponse, Outcome};
use serde_json::{Value, json};

use crate::support::*;

const STORED: &str = "deploy config change";
const REWORDED: &str = "deploying config changes";

pub async fn semantic(changes: &[(&str, &str)]) -> World {
    let world = World::with(&[changes, &[("semantic", "on"), ("audit_rate", "0")]].concat()).await;
    assert_eq!(world.metric("semantic")["model"], "ready", "run `cstp-cache model install`");
    world.accept_all().await;
    world
}

pub fn results(ids: &str) -> Value {
    json!({"decisions": ids.chars().map(|id| json!({"id": id})).collect::<Vec<_>>()})
}

pub async fn explain(world: &World, method: &str, params: Value) -> ExplainResponse {
    let request = ExplainRequest {
        method: format!("cstp.{method}"),
        params_json: params.to_string().into(),
        ..Default::default()
    };
    world.alice.cache().explain(request).await.unwrap().into_inner()
}

#[tokio::test]
async fn a_rewording_hits_says_so_and_carries_its_own_text() {
    let world = semantic(&[]).await;
    let stored = world.alice.search(STORED).await.result();
    for _ in 0..2 {
        let hit = world.bob.search(REWORDED).await;
        assert_eq!(
            (hit.cache(), &hit.result()["query"], &hit.result()["decisions"]),
            (SEMANTIC, &json!(REWORDED), &stored["decisions"])
        );
        assert!(hit.headers["cache-similarity"].to_str().unwrap().parse::<f32>().unwrap() >= 0.95);
    }
    world.relay.take_names();
    world.bob.record("After a semantic hit", "process").await;
    assert_eq!(
        world.relay.seen()[0].params()["query"],
        REWORDED,
        "the trail gets what the caller asked"
    );
}

#[tokio::test]
async fn it_is_off_unless_asked_for_and_a_threshold_of_one_removes_the_hit() {
    for settings in [&[][..], &[("semantic", "on"), ("sim_threshold", "1")]] {
        let world = World::with(settings).await;
        world.alice.search(STORED).await;
        assert_eq!(world.alice.search(REWORDED).await.cache(), MISS);
    }
}

#[tokio::test]
async fn near_misses_miss_at_any_threshold() {
    let world = semantic(&[("sim_threshold", "0")]).await;
    let preamble = "the service keeps its rows in one large table ".repeat(100);
    let (keep, shard) =
        (format!("{preamble} keep the index"), format!("{preamble} shard by region"));
    for (stored, other) in [
        ("allow retries on the billing queue", "forbid retries on the billing queue"),
        ("move from Redis to Postgres", "move from Postgres to Redis"),
        ("roll back release 4.12", "roll back release 4.13"),
        (&keep, &shard),
        ("ใช้แคชสำหรับการค้นหา", "ใช้แคชสำหรับการค้นหา?"),
    ] {
        for (query, expected) in [(stored, MISS), (stored, EXACT), (other, MISS)] {
            if expected == MISS {
                world.relay.answer("queryDecisions", results("a"));
            }
            assert_eq!(world.alice.search(query).await.cache(), expected, "{query:.60}");
        }
    }
}

#[tokio::test]
async fn other_parameters_must_be_equal_and_keyword_searches_never_match() {
    let world = semantic(&[]).await;
    for (stored, asked) in [
        (json!({"query": STORED}), json!({"query": REWORDED, "limit": 3})),
        (
            json!({"query": STORED, "retrievalMode": "keyword"}),
            json!({"query": REWORDED, "retrieval_mode": "keyword"}),
        ),
    ] {
        world.relay.answer("queryDecisions", results("a"));
        world.alice.call("queryDecisions", stored).await;
        assert_eq!(world.alice.call("queryDecisions", asked).await.cache(), MISS);
    }
}

#[tokio::test]
async fn a_match_dies_with_its_source_and_embeddings_outlive_both() {
    let world = semantic(&[]).await;
    world.alice.search(STORED).await;
    world.advance(20);
    world.accept_all().await;
    assert_eq!(world.alice.search(REWORDED).await.cache(), SEMANTIC);
    world.advance(10);
    assert_eq!(world.alice.search(REWORDED).await.cache(), MISS, "a hit gives no longer life");

    assert_eq!(world.alice.search(STORED).await.cache(), SEMANTIC);
    world.bob.record("Deploy config in stages", "process").await;
    assert_eq!(world.alice.search(STORED).await.cache(), MISS);
    assert_eq!(world.alice.search(REWORDED).await.cache(), SEMANTIC);
    assert_eq!(world.metric("embeddings"), 2);
}

#[tokio::test]
async fn a_miss_with_no_candidate_embeds_nothing_before_its_answer() {
    let world = semantic(&[]).await;
    world.alice.search(STORED).await;
    world.reaches("embeddings", 1).await;
    let gate = world.relay.hold_request("queryDecisions");
    let miss = world.alice.spawn("queryDecisions", json!({"query": "rotate signing keys"}));
    gate.arrived().await;
    assert_eq!(world.metric("embeddings"), 1);
    gate.open();
    miss.await.unwrap();
    world.reaches("embeddings", 2).await;
}

#[tokio::test]
async fn shadow_mode_answers_from_the_backend_and_measures_the_overlap() {
    let world = semantic(&[("semantic", "shadow")]).await;
    for (query, ids) in [(STORED, "abcd"), (REWORDED, "abcx")] {
        world.relay.answer("queryDecisions", results(ids));
        let reply = world.alice.search(query).await;
        assert_eq!((reply.cache(), reply.result()), (MISS, results(ids)));
    }
    assert_eq!(
        (world.metric("shadow_hits"), &world.metric("semantic")["mean_overlap"]),
        (json!(1), &json!(0.75))
    );
}

#[tokio::test]
async fn an_audit_is_the_callers_own_call_and_drops_a_poor_match() {
    let world = semantic(&[("audit_rate", "0.5")]).await;
    world.relay.answer("queryDecisions", results("abcd"));
    world.alice.search(STORED).await;
    assert_eq!(world.bob.search(REWORDED).await.cache(), SEMANTIC);

    world.relay.take_names();
    world.relay.answer("queryDecisions", results("axyz"));
    assert_eq!(world.bob.search(REWORDED).await.result(), results("axyz"));
    world.bob.record("After an audit", "process").await;
    assert_eq!(world.relay.take_names(), ["queryDecisions", "recordDecision"]);
    assert_eq!((world.metric("audits"), world.metric("audits_failed")), (json!(1), json!(1)));

    world.alice.search(STORED).await;
    assert_eq!(world.bob.search(REWORDED).await.cache(), MISS, "the pair stays dropped");
}

#[tokio::test]
async fn synonyms_come_from_the_config_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, r#"synonyms = [["ledger", "big book"]]"#).unwrap();
    let world = semantic(&[("config", file.path().to_str().unwrap())]).await;
    world.alice.search("back up the ledger").await;
    assert_eq!(world.alice.search("back up the big book").await.cache(), SEMANTIC);
}

#[tokio::test]
async fn explain_says_why_and_changes_nothing() {
    let world = semantic(&[]).await;
    world.alice.search(STORED).await;
    world.alice.search("move from Redis to Postgres").await;
    let counts = || ["hits", "misses", "entries", "backend_calls"].map(|name| world.metric(name));
    let before = counts();

    assert_eq!(
        explain(&world, "queryDecisions", json!({"query": STORED})).await.outcome(),
        Outcome::Exact
    );
    let reworded = explain(&world, "queryDecisions", json!({"query": REWORDED})).await;
    assert_eq!((reworded.outcome(), reworded.closest_text()), (Outcome::Semantic, STORED));
    let other =
        explain(&world, "queryDecisions", json!({"query": "move from Postgres to Redis"})).await;
    assert!(
        other.outcome() == Outcome::Miss && other.reason.starts_with("no answer is stored, and "),
        "{other:?}"
    );
    assert_eq!(explain(&world, "reindex", json!({})).await.outcome(), Outcome::Bypass);
    assert_eq!(counts(), before);
}
