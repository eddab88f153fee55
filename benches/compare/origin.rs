//! A backend that does no work: every call gets the same search result of 4.7 KB.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;

/// The argument that makes the benchmark's binary this server.
pub const ROLE: &str = "serve-origin";
const REPLY_SIZE: usize = 4700;

pub struct Origin {
    pub address: String,
    calls: Arc<AtomicU64>,
}

impl Origin {
    pub async fn start(address: &str) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let origin =
            Self { address: listener.local_addr().unwrap().to_string(), calls: Arc::default() };
        let (calls, reply) = (origin.calls.clone(), reply());
        let service = service_fn(move |request: Request<Incoming>| {
            calls.fetch_add(1, Relaxed);
            let response = Response::builder()
                .header("content-type", "application/json")
                .body(Full::new(reply.clone()));
            async { Ok::<_, Infallible>((request.collect().await, response.unwrap()).1) }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                tokio::spawn(
                    http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()),
                );
            }
        });
        origin
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }
}

/// Ten rows with the real server's fields.
pub fn reply() -> Bytes {
    let with_lessons = |length: usize| {
        let row = |n: u32| {
            json!({
                "id": format!("{n:08x}"), "title": "Partition the checkout events table by month", "category": "architecture",
                "confidence": 0.82, "stakes": "medium", "status": "reviewed", "date": "2026-01-15", "distance": 0.4127,
                "outcome": "success", "tags": ["postgres", "scaling"], "pattern": "Split data along the way it is read",
                "bridge": {"structure": "Partition the table by month", "function": "Keep scans short as data grows"},
                "lessons": "x".repeat(length),
            })
        };
        let result = json!({
            "decisions": (0..10).map(row).collect::<Vec<_>>(), "total": 10, "query": "deploy config change",
            "queryTimeMs": 26, "agent": "benchmark", "retrievalMode": "semantic",
        });
        json!({"jsonrpc": "2.0", "id": 1, "result": result}).to_string()
    };
    with_lessons((REPLY_SIZE - with_lessons(0).len()).div_ceil(10)).into()
}
