//! Seeded random work that can tell a stale read: a backend that counts writes by category, and
//! callers that know the highest count whose write was answered.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use bytes::Bytes;
use fastrand::Rng;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use super::{Client, loopback, request, until};

const CATEGORIES: [&str; 3] = ["process", "security", "tooling"];

#[derive(Clone)]
pub struct Ledger {
    pub url: String,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    /// Writes applied, by category.
    applied: [AtomicU64; 3],
    /// The highest count whose write was answered, by category.
    answered: [AtomicU64; 3],
    /// Requests that the backend is working on.
    busy: AtomicU64,
    operations: AtomicU64,
    hits: AtomicU64,
    stale: AtomicU64,
}

impl Ledger {
    pub async fn start() -> Self {
        let listener = loopback().await;
        let ledger = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            counts: Arc::default(),
        };
        let counts = ledger.counts.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let counts = counts.clone();
                let service =
                    service_fn(move |request| tokio::spawn(serve(counts.clone(), request)));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        ledger
    }

    /// One random read, write, failure or hang-up through `client`. False if no reply came.
    pub async fn operate(&self, client: &Client, rng: &mut Rng) -> bool {
        self.counts.operations.fetch_add(1, SeqCst);
        let (category, is_write, hangs_up, turns) =
            (rng.usize(..3), rng.u8(..100) < 8, rng.u8(..100) < 4, rng.u8(..40));
        // The backend takes its delays and failures from the id, which is in no key.
        let id = rng.u32(..);
        let filter = rng.bool().then_some(category);
        let page = rng.u8(..3);
        let operation = async {
            if is_write {
                self.write(client, category, id).await
            } else {
                self.read(client, filter, page, id).await
            }
        };
        tokio::select! {
            answered = operation => answered,
            () = dawdle(turns.into()), if hangs_up => true,
        }
    }

    pub async fn write(&self, client: &Client, category: usize, id: u32) -> bool {
        let params = json!({"decision": "d", "category": CATEGORIES[category]});
        let Some((reply, _)) = send(client, "recordDecision", params, id).await else {
            return false;
        };
        self.counts.answered[category].fetch_max(reply["count"].as_u64().unwrap_or(0), SeqCst);
        true
    }

    pub async fn read(&self, client: &Client, filter: Option<usize>, page: u8, id: u32) -> bool {
        let floor = self.counts.answered.each_ref().map(|count| count.load(SeqCst));
        let params =
            json!({"category": filter.map(|category| CATEGORIES[category]), "offset": page});
        let Some((reply, hit)) = send(client, "listDecisions", params, id).await else {
            return false;
        };
        // Only the sidecar's own report of a failed backend call may lack the counts.
        if !hit && reply["error"]["code"] == -31000 {
            return true;
        }
        let seen = |category: usize| {
            reply["result"]["counts"][category]
                .as_u64()
                .unwrap_or_else(|| panic!("malformed: {reply}"))
        };
        let stale = (0..3).any(|category| {
            filter.is_none_or(|only| only == category) && seen(category) < floor[category]
        });
        self.counts.stale.fetch_add(stale.into(), SeqCst);
        self.counts.hits.fetch_add(hit.into(), SeqCst);
        true
    }

    pub fn applied(&self) -> u64 {
        self.counts.applied.iter().map(|count| count.load(SeqCst)).sum()
    }

    /// Waits for the backend's work in hand, and then expects reads to show every applied write.
    pub async fn settle(&self) {
        until(async || self.counts.busy.load(SeqCst) == 0).await;
        for (answered, applied) in self.counts.answered.iter().zip(&self.counts.applied) {
            answered.store(applied.load(SeqCst), SeqCst);
        }
    }

    pub fn operations(&self) -> u64 {
        self.counts.operations.load(SeqCst)
    }

    pub fn hits(&self) -> u64 {
        self.counts.hits.load(SeqCst)
    }

    pub fn stale_reads(&self) -> u64 {
        self.counts.stale.load(SeqCst)
    }
}

async fn send(client: &Client, method: &str, params: Value, id: u32) -> Option<(Value, bool)> {
    let body = request(method, params).replace(r#""id":1"#, &format!(r#""id":{id}"#));
    let reply = client.try_send(Method::POST, "/cstp", body.into()).await?;
    Some((reply.json(), reply.cache().contains("hit")))
}

async fn serve(counts: Arc<Counts>, request: Request<Incoming>) -> Response<Full<Bytes>> {
    counts.busy.fetch_add(1, SeqCst);
    let body = request.into_body().collect().await.map(|body| body.to_bytes()).unwrap_or_default();
    let request: Value = serde_json::from_slice(&body).unwrap_or_default();
    let mut rng = Rng::with_seed(request["id"].as_u64().unwrap_or(0));
    dawdle(rng.u32(..8)).await;
    let mut reply = json!({"jsonrpc": "2.0", "id": request["id"], "result": {}});
    let category = CATEGORIES.iter().position(|name| request["params"]["category"] == *name);
    match category.filter(|_| request["method"] == "cstp.recordDecision") {
        Some(category) => {
            reply["count"] = (counts.applied[category].fetch_add(1, SeqCst) + 1).into()
        }
        None => {
            reply["result"]["counts"] =
                json!(counts.applied.each_ref().map(|count| count.load(SeqCst)))
        }
    }
    counts.busy.fetch_sub(1, SeqCst);
    // Some replies are slow enough for a whole write to pass them.
    dawdle(if rng.u8(..4) == 0 { 200 } else { 2 }).await;
    // Id 0 never fails. A failed write has been applied all the same.
    let status = if request["id"] != 0 && rng.u8(..100) < 5 { 500 } else { 200 };
    Response::builder().status(status).body(reply.to_string().into()).unwrap()
}

/// Lets other tasks run, without depending on time.
async fn dawdle(turns: u32) {
    for _ in 0..turns {
        tokio::task::yield_now().await;
    }
}
