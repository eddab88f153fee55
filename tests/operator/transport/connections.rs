//! Connections that a backend closes, and replies that fill the memory they share.

use std::convert::Infallible;

use axum::{body::Body, response::IntoResponse};
use cstp_cache::internal::proto::QueryDecisionsRequest;
use futures_util::{StreamExt, future::join_all, stream};

use super::{peer::json, *};
use crate::support::{Gate, World};

#[tokio::test]
async fn a_write_never_meets_a_connection_that_is_being_closed() {
    // Its idle limit always ends just as the next request arrives.
    let peer = Peer::start(|call| call.plain().filter(|_| call.earlier == 0)).await;
    for (round, retries) in ["2", "0"].into_iter().enumerate() {
        let sidecar = serve(&peer.url(), &[("CSTP_QUERY_CACHE_RETRIES", retries)]).await;
        for door in DOORS {
            door.read(&sidecar, "a").await.unwrap();
            door.write(&sidecar).await.unwrap();
            door.write(&sidecar).await.unwrap();
        }
        assert_eq!(peer.count("new"), 6 * (round + 1));
    }
}

#[tokio::test]
async fn large_replies_share_one_budget_and_pass_uncached_when_it_is_full() {
    let (gate, large) = (Gate::default(), "x".repeat(100_000));
    let (held, text) = (gate.clone(), large.clone());
    let peer = Peer::start(move |call| match call.text().split(' ').next() {
        Some("stalled") => {
            let gate = held.clone();
            let end = stream::once(async move { gate.pass().await }).map(|()| String::new());
            // It is asked for its end only once the sidecar has taken some of this.
            let start = stream::iter((0..127).map(|_| " ".repeat(64 << 10)));
            let body = Body::from_stream(start.chain(end).map(Ok::<_, Infallible>));
            Some(([("content-length", 8 << 20)], json(body)).into_response())
        }
        Some("large") => Some(json(call.result(&text))),
        Some("chunked") => {
            let pieces: Vec<_> =
                call.result(&text).as_bytes().chunks(9000).map(Vec::from).collect();
            Some(json(Body::from_stream(stream::iter(pieces.into_iter().map(Ok::<_, Infallible>)))))
        }
        Some("event") => {
            let event = format!("data: {}\n\n", call.result(&text));
            Some(([("content-type", "text/event-stream")], event).into_response())
        }
        _ => call.plain(),
    });
    let sidecar = &serve(
        &peer.await.url(),
        &[("CSTP_QUERY_CACHE_RETRIES", "0"), ("CSTP_QUERY_CACHE_BREAKER_FAILURES", "99")],
    )
    .await;
    assert_eq!(Door::Mcp.hit(sidecar, "event 1").await, Some(large.clone()));

    let stalled = (0..8).map(async |n| DOORS[n % 3].read(sidecar, &format!("stalled {n}")).await);
    let meanwhile = async {
        for _ in 0..8 {
            gate.arrived().await;
        }
        for door in DOORS {
            for kind in ["large", "chunked"] {
                assert_eq!(door.hit(sidecar, kind).await, None);
                assert!(door.read(sidecar, kind).await.unwrap().1 == large);
            }
            assert_eq!(door.hit(sidecar, "small").await.unwrap(), "ok");
        }
        assert_eq!(Door::Mcp.hit(sidecar, "event 2").await, None);
        gate.open();
    };
    tokio::join!(join_all(stalled), meanwhile);
    for door in DOORS {
        assert!(door.hit(sidecar, "chunked").await.is_some_and(|text| text == large));
    }
}

#[tokio::test]
async fn a_large_hit_is_whole_and_has_the_callers_own_text() {
    let (world, large) = (World::start().await, "x".repeat(100_000));
    let found = json!({"decisions": [{"id": "a", "title": large}], "query": "a b", "total": 1});
    world.relay.answer("queryDecisions", &found);
    world.alice.search("a b").await;
    let hit = world.alice.search("A  B").await;
    assert_eq!((hit.cache(), &hit.result()["query"]), (EXACT, &json!("A  B")));
    assert!(hit.result()["decisions"] == found["decisions"]);

    let search = QueryDecisionsRequest { query: "A b".into(), ..Default::default() };
    let typed = world.alice.decisions().query_decisions(world.alice.grpc(search)).await;
    let typed = typed.unwrap().into_inner();
    assert!(typed.cache.unwrap().hit && typed.query == "A b" && typed.decisions[0].title == large);
}
