//! What the gRPC door takes for a call.

use cstp_cache::internal::proto::{ExplainRequest, QueryDecisionsRequest, QueryFilters};
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use prost::Message;
use tonic::{Code, Status};

use super::{compression::compress, *};
use crate::{
    support::soon,
    tools::{CALL, prefix},
};

const EXPLAIN: &str = "/cstp.cache.v1.Cache/Explain";
const SEARCH: &str = "/cstp.cache.v1.Decisions/QueryDecisions";

fn framed(flag: u8, message: &[u8]) -> Vec<u8> {
    [&[flag], &prefix(message.len())[1..], message].concat()
}

fn write() -> Vec<u8> {
    let params_json = r#"{"query":"new"}"#.into();
    CallRequest { method: "cstp.recordDecision".into(), params_json }.encode_to_vec()
}

/// The HTTP status, and the headers with the trailers.
async fn send(
    sidecar: &Process,
    method: &str,
    path: &str,
    headers: [&str; 2],
    body: Vec<u8>,
) -> (u16, HeaderMap) {
    let client = Client::builder(TokioExecutor::new()).http2_only(true).build_http();
    let request =
        Request::builder().method(method).uri(format!("http://{}{path}", sidecar.address));
    let request = request.header("content-type", headers[0]).header("grpc-encoding", headers[1]);
    let request = request.body(Full::<bytes::Bytes>::from(body)).unwrap();
    let (mut head, body) = soon(client.request(request)).await.unwrap().into_parts();
    let trailers = soon(body.collect()).await.ok().and_then(|body| body.trailers().cloned());
    head.headers.extend(trailers.unwrap_or_default());
    (head.status.as_u16(), head.headers)
}

async fn call(sidecar: &Process, path: &str, coding: &str, body: Vec<u8>) -> Status {
    let (_, headers) = send(sidecar, "POST", path, ["application/grpc", coding], body).await;
    Status::from_header_map(&headers).unwrap()
}

#[tokio::test]
async fn every_service_takes_compressed_messages() {
    let peer = Peer::start(peer::Call::plain).await;
    let sidecar = serve(&peer.url(), &[]).await;
    let explain = ExplainRequest { method: "cstp.getCalibration".into(), ..Default::default() };
    let search = QueryDecisionsRequest { query: "a".into(), ..Default::default() };
    for (path, message) in [
        (CALL, write()),
        (SEARCH, search.encode_to_vec()),
        (EXPLAIN, explain.encode_to_vec()),
        ("/grpc.health.v1.Health/Check", Vec::new()),
    ] {
        for coding in ["gzip", "deflate"] {
            // A client may leave any message uncompressed.
            for body in [framed(1, &compress(coding, &message)), framed(0, &message)] {
                let status = call(&sidecar, path, coding, body).await;
                assert_eq!(status.code(), Code::Ok, "{path} with {coding}: {status}");
            }
        }
    }
    assert_eq!(peer.count("new"), 4);
}

#[tokio::test]
async fn a_compressed_message_keeps_to_the_limits_and_a_bad_one_is_named() {
    let peer = Peer::start(peer::Call::plain).await;
    let sidecar = serve(&peer.url(), &[]).await;
    let filters = Some(QueryFilters { tags: vec![String::new(); 40_000], ..Default::default() });
    let many = QueryDecisionsRequest { filters, ..Default::default() }.encode_to_vec();
    let gzip = |message: &[u8]| framed(1, &compress("gzip", message));
    let large = gzip(&vec![0; 5 << 20]);
    for (path, coding, body, code, cause) in [
        (CALL, "gzip", large.clone(), Code::ResourceExhausted, "4 MiB"),
        (EXPLAIN, "gzip", large, Code::ResourceExhausted, "4 MiB"),
        (SEARCH, "gzip", gzip(&many), Code::ResourceExhausted, "32768"),
        (CALL, "gzip", framed(1, &write()), Code::Internal, "decompressed"),
        (CALL, "gzip", gzip(&write())[..20].to_vec(), Code::Internal, "broke off"),
        (CALL, "snappy", gzip(&write()), Code::Unimplemented, "gzip or deflate"),
    ] {
        let status = call(&sidecar, path, coding, body).await;
        assert!(status.code() == code && status.message().contains(cause), "{cause}: {status}");
    }
    assert_eq!(peer.count("new"), 0);
}

#[tokio::test]
async fn what_only_looks_like_grpc_is_refused_before_it_runs() {
    let peer = Peer::start(peer::Call::plain).await;
    let sidecar = serve(&peer.url(), &[]).await;
    for (method, kind, status, runs) in [
        ("GET", "application/grpc", 405, 0),
        ("PUT", "application/grpc", 405, 0),
        ("OPTIONS", "application/grpc", 405, 0),
        ("POST", "application/grpc-web", 415, 0),
        ("POST", "application/grpc-web+proto", 415, 0),
        ("POST", "application/grpc+json", 415, 0),
        ("POST", "application/grpc+protobuf2", 415, 0),
        ("POST", "text/plain", 415, 0),
        ("POST", "application/grpc+proto", 200, 1),
        ("POST", "application/grpc; charset=utf-8", 200, 2),
    ] {
        let headers = [kind, "identity"];
        let (got, _) = send(&sidecar, method, CALL, headers, framed(0, &write())).await;
        assert_eq!((got, peer.count("new")), (status, runs), "{method} {kind}");
        let path = "/cstp.cache.v1.Cache/Invalidate";
        assert_eq!(send(&sidecar, method, path, headers, framed(0, &[])).await.0, status);
    }
}

/// A client such as curl stops reading at a stated length, and so would miss `grpc-status`.
#[tokio::test]
async fn a_reply_states_no_length() {
    let peer = Peer::start(peer::Call::plain).await;
    let sidecar = serve(&peer.url(), &[]).await;
    let search = QueryDecisionsRequest { query: "a".into(), ..Default::default() }.encode_to_vec();
    let explain = ExplainRequest { method: "cstp.getCalibration".into(), ..Default::default() };
    for (path, message) in [
        (CALL, write()),
        (SEARCH, search.clone()),
        (SEARCH, search),
        (EXPLAIN, explain.encode_to_vec()),
    ] {
        let headers = ["application/grpc", "identity"];
        let (_, headers) = send(&sidecar, "POST", path, headers, framed(0, &message)).await;
        assert_eq!(headers["grpc-status"], "0", "{path}");
        assert_eq!(headers.get("content-length"), None, "{path}");
    }
}
