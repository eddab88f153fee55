//! One keep-alive HTTP connection, and the timing of calls on it.

use std::{iter, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpStream;

pub const BEARER: &str = "Bearer alice-token";
pub const QUERY: &str = "deploy config change";
pub const EXACT: &str = "detail=exact";
pub const SEMANTIC: &str = "detail=semantic";
pub const MISS: &str = "fwd=miss";
/// For a reply that need not have a `Cache-Status`.
pub const ANY: &str = "";

pub struct Client {
    pub headers: HeaderMap,
    sender: SendRequest<Full<Bytes>>,
}

pub fn request(method: &str, params: Value) -> Bytes {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string().into()
}

pub fn search(query: &str) -> Bytes {
    request("cstp.queryDecisions", json!({"query": query}))
}

pub fn record(category: &str) -> Bytes {
    request("cstp.recordDecision", json!({"decision": "Measure it", "category": category}))
}

/// A search that nothing has asked before, and that is no rewording of another.
pub fn new_search() -> Bytes {
    search(&format!("rotate the keys of service {}", fastrand::u64(..)))
}

impl Client {
    pub async fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        let mut client = Self { headers: HeaderMap::new(), sender };
        for (name, value) in
            [("host", address), ("authorization", BEARER), ("content-type", "application/json")]
        {
            client.set(name, value);
        }
        client
    }

    pub fn set(&mut self, name: &'static str, value: &str) {
        self.headers.insert(name, value.parse().unwrap());
    }

    pub async fn send(&mut self, method: &str, path: &str, body: Bytes) -> Response<Bytes> {
        let mut request =
            Request::builder().method(method).uri(path).body(Full::new(body)).unwrap();
        *request.headers_mut() = self.headers.clone();
        self.sender.ready().await.unwrap();
        let (head, body) = self.sender.send_request(request).await.unwrap().into_parts();
        Response::from_parts(head, body.collect().await.unwrap().to_bytes())
    }

    /// The seconds that a call takes. Its `Cache-Status` must hold `expected`.
    pub async fn time_at(&mut self, path: &str, body: Bytes, expected: &str) -> f64 {
        let started = Instant::now();
        let response = self.send("POST", path, body).await;
        let took = started.elapsed().as_secs_f64();
        let status =
            response.headers().get("cache-status").map_or("", |status| status.to_str().unwrap());
        assert!(
            response.status().is_success() && status.contains(expected),
            "expected {expected}: {response:?}"
        );
        // A JSON-RPC error comes with status 200, and must not be timed as if it were an answer.
        let has_result = response.body().windows(9).any(|bytes| bytes == br#""result":"#);
        assert!(has_result, "no result: {response:?}");
        took
    }

    pub async fn time(&mut self, body: Bytes, expected: &str) -> f64 {
        self.time_at("/cstp", body, expected).await
    }

    pub async fn time_all(
        &mut self,
        bodies: impl IntoIterator<Item = Bytes>,
        expected: &str,
    ) -> Vec<f64> {
        let mut times = Vec::new();
        for body in bodies {
            times.push(self.time(body, expected).await);
        }
        times
    }

    pub async fn is_ready(&mut self) -> bool {
        self.send("GET", "/readyz", Bytes::new()).await.status().is_success()
    }

    pub async fn metric(&mut self, name: &str) -> u64 {
        let reply = self.send("POST", "/cstp", request("cstp.getMetrics", json!({}))).await;
        serde_json::from_slice::<Value>(reply.body()).unwrap()["result"]["cache"][name]
            .as_u64()
            .unwrap()
    }

    /// Stores `count` new searches, and hits each once.
    pub async fn fill(&mut self, count: usize, has_model: bool) {
        let searches: Vec<_> = iter::repeat_with(new_search).take(count).collect();
        self.time_all(searches.clone(), MISS).await;
        self.time_all(searches, EXACT).await;
        if has_model {
            self.embeddings_settle().await;
        }
    }

    /// Makes the first calls, which set up buffers that are no part of any entry. It leaves the
    /// cache empty.
    pub async fn warm_up(&mut self, has_model: bool) {
        self.fill(3, has_model).await;
        self.time(request("cstp.reindex", json!({})), ANY).await;
        assert_eq!(self.metric("entries").await, 0);
    }

    /// Waits until the model has had nothing to do for a while.
    pub async fn embeddings_settle(&mut self) {
        let mut last = 0;
        loop {
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            match self.metric("embeddings").await {
                0 => panic!("nothing was embedded; run `cstp-cache model install`"),
                count if count == last => return,
                count => last = count,
            }
        }
    }
}
