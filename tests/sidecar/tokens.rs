//! Never someone else's answer.

use cstp_cache::internal::proto::QueryDecisionsRequest;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_token_gets_hits_only_once_the_backend_has_accepted_it() {
    let world = World::start().await;
    world.alice.search("cache").await;
    let lower_case_scheme = world.alice.with("authorization", &format!("bearer {}", token(0)));
    for outsider in
        [world.alice.with_token("wrong"), Client::new(&world.server.url(), None), lower_case_scheme]
    {
        let refused = outsider.search("cache").await;
        assert_eq!(
            (refused.status.as_u16(), refused.headers["www-authenticate"].to_str().unwrap()),
            (401, "Bearer")
        );
    }
    assert_eq!(world.bob.search("cache").await.cache(), MISS);
    world.alice.search("deploy").await;
    assert_eq!(world.bob.search("deploy").await.cache(), EXACT);
}

#[tokio::test]
async fn hits_do_not_renew_a_tokens_acceptance() {
    let world = World::start().await;
    world.accept_all().await;
    world.advance(20);
    world.alice.search("cache").await;
    assert_eq!(world.bob.search("cache").await.cache(), EXACT);
    world.advance(10);
    world.relay.fail("queryDecisions", 401);
    assert_eq!(world.bob.search("cache").await.status, 401);
    assert_eq!(world.alice.search("cache").await.cache(), EXACT);
}

#[tokio::test]
async fn a_refused_token_loses_its_hits_at_once_and_its_write_drops_nothing() {
    let world = World::start().await;
    world.accept_all().await;
    world.alice.search("cache").await;
    world.relay.fail("reindex", 401);
    world.bob.call("reindex", "{}").await;
    assert_eq!(world.alice.search("cache").await.cache(), EXACT);
    assert_eq!(world.bob.search("cache").await.cache(), MISS);
}

fn error(status: u16, code: i64) -> Step {
    let reply = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": "no"}});
    Step::Answer(None, status, reply.to_string())
}

#[tokio::test]
async fn only_a_real_result_accepts_a_token() {
    for step in [error(200, -32001), error(200, -32602), Step::Answer(None, 200, "<html>".into())] {
        let world = World::start().await;
        world.alice.search("cache").await;
        world.relay.next("listGuardrails", step);
        world.bob.call("listGuardrails", "{}").await;
        assert_eq!(world.bob.search("cache").await.cache(), MISS);
    }
}

#[tokio::test]
async fn a_refusal_for_one_method_outlasts_results_for_others() {
    for refusal in [error(403, -32000), error(200, -32001), error(200, 403)] {
        let world = World::start().await;
        world.accept_all().await;
        world.relay.next("queryDecisions", refusal.clone());
        world.bob.search("cache").await;
        world.advance(1);
        world.alice.search("cache").await;
        for expected in [MISS, EXACT] {
            assert_eq!(world.bob.call("getCalibration", "{}").await.cache(), expected);
        }

        world.relay.next("queryDecisions", refusal);
        let search =
            world.bob.grpc(QueryDecisionsRequest { query: "cache".into(), ..Default::default() });
        world.bob.decisions().query_decisions(search).await.unwrap_err();
        world.advance(1);
        for expected in [MISS, EXACT] {
            assert_eq!(world.bob.search("cache").await.cache(), expected, "it is let in again");
        }
    }
}

#[tokio::test]
async fn a_slow_result_does_not_undo_a_later_refusal() {
    let world = World::start().await;
    world.accept_all().await;
    let gate = world.relay.hold_reply("queryDecisions");
    let slow = world.bob.spawn("queryDecisions", json!({"query": "cache"}));
    gate.arrived().await;
    world.advance(1);
    for method in ["listGuardrails", "queryDecisions", "queryDecisions"] {
        world.relay.fail(method, 401);
    }
    world.bob.call("listGuardrails", "{}").await;
    assert_eq!(world.bob.search("cache").await.status, 401, "it joins no older call");
    gate.open();
    slow.await.unwrap().result();
    assert_eq!(world.bob.search("cache").await.status, 401);
    assert_eq!(world.alice.search("cache").await.cache(), EXACT);
}

#[tokio::test]
async fn markdown_context_is_never_shared() {
    let world = World::start().await;
    world.accept_all().await;
    let params = json!({"taskDescription": "deploy", "format": "markdown"});
    let alices = world.alice.call("getSessionContext", &params).await;
    let bobs = world.bob.call("getSessionContext", &params).await;
    assert!(bobs.cache() == MISS && bobs.result()["markdown"] != alices.result()["markdown"]);
    let again = world.alice.call("getSessionContext", &params).await;
    assert_eq!((again.cache(), again.result()), (EXACT, alices.result()));
}

#[tokio::test]
async fn with_token_scope_nothing_is_shared_but_writes_still_reach_everyone() {
    let world = World::with(&[("scope", "token"), ("semantic", "on")]).await;
    world.accept_all().await;
    world.alice.search("deploy config change").await;
    assert_eq!(world.bob.search("deploy config change").await.cache(), MISS);
    assert_eq!(world.carol.search("deploying config changes").await.cache(), MISS);
    world.bob.record("Deploy config with care", "process").await;
    assert_eq!(world.alice.search("deploy config change").await.cache(), MISS);
}
