//! Equal reads in flight make one backend call, and share nothing else.

use futures_util::future::join_all;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinHandle,
};

use crate::support::*;

/// Starts `count` reads that differ only in id and letter case, and waits until all are waiting.
async fn follow(world: &World, client: &Client, count: u64) -> Vec<JoinHandle<Reply>> {
    let before = world.metric("waits").as_u64().unwrap();
    let follower = |n| {
        let body = json!({"jsonrpc": "2.0", "id": format!("x-{n}"), "method": "cstp.queryDecisions", "params": {"query": "COLD"}});
        let client = client.clone();
        tokio::spawn(async move { client.post("/cstp", body.to_string()).await })
    };
    let followers = (0..count).map(follower).collect();
    world.reaches("waits", before + count).await;
    followers
}

async fn replies(followers: Vec<JoinHandle<Reply>>) -> Vec<Reply> {
    join_all(followers).await.into_iter().map(Result::unwrap).collect()
}

#[tokio::test]
async fn a_stampede_makes_one_call_and_each_caller_gets_its_own_id() {
    let world = World::start().await;
    let gate = world.relay.hold_reply("queryDecisions");
    let leader = world.alice.spawn("queryDecisions", json!({"query": "cold"}));
    gate.arrived().await;
    let followers = follow(&world, &world.alice, 63).await;
    gate.open();

    let led = leader.await.unwrap();
    for (n, reply) in replies(followers).await.iter().enumerate() {
        assert_eq!((reply.cache(), &reply.json()["id"]), (COLLAPSED, &json!(format!("x-{n}"))));
        assert_eq!(
            (&reply.result()["query"], &reply.result()["decisions"]),
            (&json!("COLD"), &led.result()["decisions"])
        );
    }
    assert_eq!(world.relay.count("queryDecisions"), 1);
}

#[tokio::test]
async fn a_leader_that_hangs_up_fails_nobody_and_leaves_no_slot() {
    let world = World::start().await;
    let gate = world.relay.hold_reply("queryDecisions");
    let mut leader = TcpStream::connect(world.server.address.to_string()).await.unwrap();
    let (token, body) = (token(0), request("queryDecisions", json!({"query": "cold"})));
    let head = format!(
        "POST /cstp HTTP/1.1\r\nauthorization: Bearer {token}\r\ncontent-length: {}",
        body.len()
    );
    leader.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
    gate.arrived().await;
    let followers = follow(&world, &world.alice, 8).await;
    // The sidecar closes its own half once it has seen the hang-up and dropped the call.
    leader.shutdown().await.unwrap();
    assert_eq!(soon(leader.read_to_end(&mut Vec::new())).await.unwrap(), 0);
    gate.open();

    assert!(replies(followers).await.iter().all(|reply| reply.result()["decisions"].is_array()));
    assert_eq!(world.relay.count("queryDecisions"), 1);
    world.advance(30);
    assert_eq!(world.alice.search("cold").await.cache(), MISS);
}

#[tokio::test]
async fn a_leader_that_fails_or_is_refused_is_replaced() {
    let error = r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32603,"message":"once"}}"#;
    for (status, body) in [(500, ""), (200, error), (401, "{}")] {
        let world = World::start().await;
        world.accept_all().await;
        let gate = Gate::default();
        world
            .relay
            .next("queryDecisions", Step::Answer(Some(gate.clone()), status, body.to_owned()));
        let leader = world.alice.spawn("queryDecisions", json!({"query": "cold"}));
        gate.arrived().await;
        let followers = follow(&world, &world.bob, 8).await;
        gate.open();

        assert_eq!(leader.await.unwrap().text, body);
        assert!(
            replies(followers).await.iter().all(|reply| reply.result()["decisions"].is_array())
        );
        assert_eq!(world.relay.count("queryDecisions"), 2);
    }
}

#[tokio::test]
async fn an_unaccepted_token_cannot_join_anothers_flight() {
    let world = World::start().await;
    let gate = world.relay.hold_reply("queryDecisions");
    let leader = world.alice.spawn("queryDecisions", json!({"query": "cold"}));
    gate.arrived().await;
    assert_eq!(world.alice.with_token("wrong").search("cold").await.status, 401);

    let followers = follow(&world, &world.alice, 1).await;
    gate.open();
    assert_eq!(
        (leader.await.unwrap().cache(), replies(followers).await[0].cache()),
        (MISS, COLLAPSED)
    );
}

#[tokio::test]
async fn nobody_joins_a_flight_older_than_the_ttl() {
    let world = World::with(&[("ttl", "5")]).await;
    let gate = world.relay.hold_reply("queryDecisions");
    let _stuck = world.alice.spawn("queryDecisions", json!({"query": "cold"}));
    gate.arrived().await;
    world.advance(5);
    assert_eq!(world.alice.search("cold").await.cache(), MISS);
}
