//! A client that stalls is cut off, and one that only waits is not.

use std::time::Duration;

use http_body_util::BodyExt;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tonic::Code;

use crate::{
    support::{MISS, World, request, soon, token},
    tools::{CALL, Http2, prefix, raw, refusal, until_closed, until_seen},
};

const BRIEF: &str = "300ms";
const LIVEZ: &str = "GET /livez HTTP/1.1\r\n\r\n";
const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const METRICS: &str = "/cstp.cache.v1.Cache/GetMetrics";
const WATCH: &str = "/grpc.health.v1.Health/Watch";

async fn impatient() -> World {
    World::with(&[("client_timeout", BRIEF), ("keep_alive", "1h")]).await
}

/// Lets the limit pass several times over, by the sidecar's own count.
async fn outlast_the_limit(world: &World) {
    for _ in 0..3 {
        until_closed(raw(&world.server.address, "").await).await;
    }
}

#[tokio::test]
async fn a_head_that_never_ends_is_cut_off() {
    let world = impatient().await;
    for start in ["", "POST /cstp HTTP/1.1\r\nhost: local", &PREFACE[..10], &PREFACE[..20]] {
        let reply = until_closed(raw(&world.server.address, start).await).await;
        assert!(!reply.contains("200"), "{start:?}: {reply}");
    }
    assert_eq!(world.alice.search("next").await.cache(), MISS);
}

#[tokio::test]
async fn trickling_wins_no_time_for_a_later_head_or_a_body() {
    let world = impatient().await;
    let body = "POST /cstp HTTP/1.1\r\ncontent-length: 1000000\r\n\r\n";
    for (start, answer) in [("GET /livez HTTP/1.1\r\nx-slow: ", ""), (body, "HTTP/1.1 408")] {
        let mut stream = raw(&world.server.address, LIVEZ).await;
        until_seen(&mut stream, "ok\n").await;
        stream.write_all(start.as_bytes()).await.unwrap();
        let ((mut reader, mut writer), mut first) = (stream.split(), [0]);
        let trickle = async {
            while writer.write_all(b"a").await.is_ok() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            () = trickle => {}
            _ = soon(reader.peek(&mut first)) => {}
        }
        let reply = until_closed(stream).await;
        assert_eq!(reply.get(..12).unwrap_or(&reply), answer);
    }
}

#[tokio::test]
async fn a_grpc_request_that_never_ends_fails_and_its_channel_lives_on() {
    let world = impatient().await;
    let http2 = Http2::connect(&world.server.address).await;
    for (path, sent) in [(CALL, vec![]), (CALL, prefix(10)), (METRICS, prefix(0))] {
        let (code, message) = refusal(&http2.grpc(path, sent, false).await);
        assert_eq!((code, message.contains("CLIENT_TIMEOUT")), (Code::DeadlineExceeded, true));
    }
    let answer = http2.grpc(METRICS, prefix(0), true).await.collect().await.unwrap();
    assert_eq!(answer.trailers().unwrap()["grpc-status"], "0");
}

#[tokio::test]
async fn a_client_that_stops_reading_is_cut_off() {
    let world = impatient().await;
    let mut stream = raw(&world.server.address, "").await;
    let requests = "GET /status/page.js HTTP/1.1\r\nhost: localhost\r\n\r\n".repeat(100);
    let error = soon(async {
        loop {
            if let Err(error) = stream.write_all(requests.as_bytes()).await {
                break error;
            }
        }
    });
    let kind = error.await.kind();
    assert!(matches!(kind, std::io::ErrorKind::ConnectionReset | std::io::ErrorKind::BrokenPipe));
}

#[tokio::test]
async fn kept_connections_and_unused_channels_outlast_the_client_timeout() {
    let world = impatient().await;
    let mut kept = raw(&world.server.address, LIVEZ).await;
    until_seen(&mut kept, "ok\n").await;
    let unused = Http2::connect(&world.server.address).await;

    outlast_the_limit(&world).await;
    kept.write_all(LIVEZ.as_bytes()).await.unwrap();
    assert!(until_seen(&mut kept, "ok\n").await.starts_with("HTTP/1.1 200"));
    assert_eq!(unused.grpc(METRICS, prefix(0), true).await.status(), 200);
}

#[tokio::test]
async fn idle_connections_are_closed_but_slow_backends_and_quiet_streams_are_not() {
    let world = World::with(&[("client_timeout", BRIEF), ("keep_alive", BRIEF)]).await;
    let address = &world.server.address;
    let gate = world.relay.hold_reply("queryDecisions");
    let slow = world.alice.spawn("queryDecisions", json!({"query": "slow"}));
    gate.arrived().await;
    let watching = Http2::connect(address).await;
    let mut watch = watching.grpc(WATCH, prefix(0), true).await;
    assert!(watch.frame().await.unwrap().unwrap().is_data());

    assert!(until_closed(raw(address, LIVEZ).await).await.ends_with("ok\n"));
    let mut idle = Http2::connect(address).await;
    soon(&mut idle.connection).await.unwrap().unwrap();
    // This one never acknowledges the goodbye.
    until_closed(raw(address, PREFACE).await).await;

    gate.open();
    assert_eq!(slow.await.unwrap().cache(), MISS);
    assert_eq!(watching.grpc(METRICS, prefix(0), true).await.status(), 200);
}

#[tokio::test]
async fn a_shutdown_waits_for_calls_and_not_for_dangling_connections() {
    let world = World::with(&[("client_timeout", "1h"), ("timeout", "1h")]).await;
    let address = world.server.address.clone();
    let mut dangling = Vec::new();
    for start in ["", "GET /livez HTT", &PREFACE[..10], PREFACE] {
        dangling.push(raw(&address, start).await);
    }
    let (gate, body) = (world.relay.hold_reply("getStats"), request("getStats", "{}"));
    let head = format!("authorization: Bearer {}\r\ncontent-length: {}", token(0), body.len());
    let call = raw(&address, format!("POST /cstp HTTP/1.1\r\n{head}\r\n\r\n{body}")).await;
    gate.arrived().await;

    let shutdown = tokio::spawn(world.server.shutdown());
    for stream in dangling {
        until_closed(stream).await;
    }
    gate.open();
    assert!(until_closed(call).await.starts_with("HTTP/1.1 200"));
    soon(shutdown).await.unwrap();
}
