//! Compressed replies and HTTP requests are read, within the limits of plain ones.

use std::{convert::Infallible, io::Write};

use axum::{body::Body, response::IntoResponse};
use flate2::{
    Compression,
    write::{GzEncoder, ZlibEncoder},
};
use futures_util::{StreamExt, stream};

use super::{peer::json, *};
use crate::{
    support::{MISS, request},
    tools::{raw, until_seen},
};

pub fn compress(coding: &str, plain: impl AsRef<[u8]>) -> Vec<u8> {
    let mut packed = Vec::new();
    match coding {
        "deflate" => ZlibEncoder::new(&mut packed, Compression::fast()).write_all(plain.as_ref()),
        _ => GzEncoder::new(&mut packed, Compression::fast()).write_all(plain.as_ref()),
    }
    .unwrap();
    packed
}

#[tokio::test]
async fn a_backend_that_may_choose_a_coding_is_told_not_to() {
    let peer = Peer::start(|call| match call.header("accept-encoding") {
        "identity" => call.plain(),
        _ => Some(([("content-encoding", "br")], json("unreadable")).into_response()),
    });
    let sidecar = serve(&peer.await.url(), &[]).await;
    for door in DOORS {
        assert_eq!(door.hit(&sidecar, "a").await.unwrap(), "ok");
    }
}

#[tokio::test]
async fn a_backend_that_always_compresses_is_cached_and_readable() {
    for coding in ["gzip", "X-Gzip", "deflate"] {
        let peer = Peer::start(move |call| {
            let text =
                if call.text().starts_with("large") { "x".repeat(9 << 20) } else { "ok".into() };
            let body = json(compress(coding, call.result(&text)));
            Some(([("content-encoding", coding)], body).into_response())
        });
        let url = peer.await.url();
        let sidecar = serve(&url, &[]).await;
        for door in DOORS {
            assert_eq!(door.hit(&sidecar, "a").await.unwrap(), "ok");
            if coding == "gzip" {
                assert_eq!(door.hit(&sidecar, "large").await, None);
            }
        }
        assert_says(&doctor("backend", &url, &[]).await, &["ok", "compresses"]);
    }
}

#[tokio::test]
async fn a_compressed_event_is_read_and_passed_on_before_its_stream_ends() {
    let peer = Peer::start(|call| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        write!(encoder, "data: {}\n\n", call.result("ok")).and_then(|()| encoder.flush()).unwrap();
        let start = stream::iter([Ok::<_, Infallible>(encoder.get_ref().clone())]);
        let headers = [("content-encoding", "gzip"), ("content-type", "text/event-stream")];
        Some((headers, Body::from_stream(start.chain(stream::pending()))).into_response())
    });
    let sidecar = serve(&peer.await.url(), &[]).await;
    let body = tool_call("search_docs", "a");
    let call = format!(
        "POST /mcp HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    for status in [MISS, EXACT] {
        let reply = until_seen(&mut raw(&sidecar.address, &call).await, r#""text":"ok""#).await;
        assert!(reply.contains(status) && !reply.contains("gzip"), "{reply}");
    }
}

#[tokio::test]
async fn a_damaged_reply_is_an_error_and_an_unknown_coding_is_named_by_doctor() {
    let peer = Peer::start(|call| {
        let mut body = compress("gzip", call.result("ok"));
        body.truncate(body.len() - 4);
        let coding = if call.head.uri.path() == "/health" { "zstd" } else { "gzip" };
        Some(([("content-encoding", coding)], json(body)).into_response())
    });
    let url = peer.await.url();
    let sidecar = serve(&url, &[]).await;
    for door in DOORS {
        assert_says(&door.read(&sidecar, "a").await.unwrap_err(), &["broke off"]);
    }
    assert_says(&doctor("backend", &url, &[]).await, &["warn", "zstd", "identity"]);
}

#[tokio::test]
async fn a_compressed_request_is_the_same_call_within_the_same_limit() {
    let peer =
        Peer::start(|call| call.plain().filter(|_| call.header("content-encoding").is_empty()))
            .await;
    let sidecar = serve(&peer.url(), &[]).await;
    let post = async |path, coding, body: Vec<u8>| {
        sidecar.client().with("content-encoding", coding).post(path, body).await
    };
    let search = request("queryDecisions", json!({"query": "a"}));
    for (path, body) in [("/cstp", search), ("/mcp", tool_call("search_docs", "a"))] {
        assert_eq!(post(path, "gzip", compress("gzip", &body)).await.cache(), MISS);
        assert_eq!(post(path, "deflate", compress("deflate", &body)).await.cache(), EXACT);
        assert_eq!(sidecar.client().post(path, body.clone()).await.cache(), EXACT);
        assert_eq!(post(path, "gzip", compress("gzip", " ".repeat(5 << 20))).await.status, 413);
        assert_eq!(post(path, "gzip", compress("deflate", &body)).await.status, 400);
        assert_eq!(post(path, "br", compress("gzip", &body)).await.status, 415);
    }
}
