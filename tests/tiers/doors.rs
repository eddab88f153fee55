//! Look-aside and MCP entries in the tiers.

use bytes::Bytes;
use cstp_cache::internal::{
    Clock,
    proto::{LookupRequest, StoreRequest, lookup_response, store_request},
};
use serde_json::json;
use tonic::Code;

use crate::{server::*, support::*};

fn question() -> LookupRequest {
    LookupRequest {
        namespace: "tools".into(),
        tenant: "acme/eu".into(),
        tags: vec!["gateway".into()],
        ..Default::default()
    }
}

/// The value, or else the lease.
async fn lookup(client: &Client, request: LookupRequest) -> Result<Bytes, String> {
    match client.cache().lookup(request).await.unwrap().into_inner().result {
        Some(lookup_response::Result::Value(value)) => Ok(value),
        Some(lookup_response::Result::Lease(lease)) => Err(lease),
        other => panic!("{other:?}"),
    }
}

async fn store(client: &Client, lease: String) -> Result<(), Code> {
    let request = StoreRequest {
        lease,
        result: Some(store_request::Result::Value("[]".into())),
        ..Default::default()
    };
    client.cache().store(request).await.map(drop).map_err(|status| status.code())
}

#[tokio::test]
async fn look_aside_values_and_invalidations_cross_replicas() {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let a = Replica::start(&backend.url, &redis.url(), &[]).await;
    let b = Replica::start(&backend.url, &redis.url(), &[]).await;
    let (a, b) = (&a.client, &b.client);
    store(a, lookup(a, question()).await.unwrap_err()).await.unwrap();
    assert_eq!(lookup(b, question()).await.unwrap(), "[]");

    b.post("/v1/invalidate", r#"{"tenant":"acme"}"#).await;
    let lease = lookup(a, question()).await.unwrap_err();
    b.post("/v1/invalidate", r#"{"tag":"gateway"}"#).await;
    assert_eq!(store(a, lease).await, Err(Code::FailedPrecondition));
    assert!(lookup(a, question()).await.is_err());
}

#[tokio::test]
async fn the_tags_of_slow_work_outlive_its_lease() {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let replica = Replica::start(&backend.url, &redis.url(), &[("ttl", "30")]).await;
    lookup(&replica.client, LookupRequest { lease_ms: Some(3_600_000.0), ..question() })
        .await
        .unwrap_err();
    let tags = redis.keys("*:tag:*").await;
    assert!(!tags.is_empty());
    for tag in tags {
        assert!(redis.query::<i64>(&["TTL", &tag]).await > 3000);
    }
}

#[tokio::test]
async fn look_aside_values_survive_a_restart_and_so_do_invalidations() {
    let (backend, folder) = (Backend::start().await, tempfile::tempdir().unwrap());
    let path = folder.path().join("cache.db");
    for life in 0..3 {
        let server =
            sidecar(&backend.url, &[("persist", path.to_str().unwrap())], &Clock::manual()).await;
        let client = Client::new(&server.url(), None);
        match (life, lookup(&client, question()).await) {
            (0, Err(lease)) => store(&client, lease).await.unwrap(),
            (1, Ok(_)) => assert_eq!(
                client.post("/v1/invalidate", r#"{"tag":"gateway"}"#).await.json()["dropped"],
                1
            ),
            (2, Err(_)) => {}
            unexpected => panic!("{unexpected:?}"),
        }
        stop(server).await;
    }
}

#[tokio::test]
async fn a_write_by_mcp_reaches_the_other_replica_and_one_by_json_rpc_reaches_its_mcp_entries() {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let a = Replica::start(&backend.url, &redis.url(), &[]).await;
    let b = Replica::start(&backend.url, &redis.url(), &[]).await;
    let message = |method, params| {
        json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string()
    };
    let client = a.client.with("accept", "application/json, text/event-stream");
    let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}});
    let session =
        client.post("/mcp", message("initialize", hello)).await.headers["mcp-session-id"].clone();
    let client = client.with("mcp-session-id", session.to_str().unwrap());
    client.post("/mcp", r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#).await;
    let call = async |name, arguments| {
        client
            .post("/mcp", message("tools/call", json!({"name": name, "arguments": arguments})))
            .await
    };

    b.warm().await;
    call(
        "log_decision",
        json!({"decision": "Logged by MCP", "confidence": 0.8, "category": "process"}),
    )
    .await;
    assert_eq!(b.list().await.result()["decisions"][0]["decision"], "Logged by MCP");

    for expected in [MISS, EXACT] {
        assert_eq!(call("get_stats", json!({})).await.cache(), expected);
    }
    b.client.record("Recorded by JSON-RPC", "process").await;
    assert_eq!(call("get_stats", json!({})).await.cache(), MISS);
}
