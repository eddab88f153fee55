//! Seeded random work that can tell a stale read: a backend that counts writes by subject, and
//! callers that know the highest count whose write was answered.

use std::{
    array,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use cstp_cache::internal::Clock;
use fastrand::Rng;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Client, loopback, until};

/// The first three are CSTP categories. The others have the MCP tools `get_NAME` and `set_NAME`.
const SUBJECTS: [&str; 6] = ["process", "security", "tooling", "apples", "pears", "plums"];
const CATEGORIES: usize = 3;

type BySubject = [AtomicU64; SUBJECTS.len()];

/// Clones count together.
#[derive(Clone)]
pub struct Ledger {
    pub url: String,
    counts: Arc<Counts>,
    /// Set if a sidecar may be cut off from the others: its answered writes that they may lack.
    unheard: Option<Arc<BySubject>>,
}

/// What the callers ask for, and what goes wrong.
#[derive(Clone, Copy)]
pub struct Workload {
    pub with_mcp: bool,
    /// Of the operations, in percent.
    pub writes: u8,
    /// Of the backend's replies, in percent. A failed write has been applied all the same.
    pub failures: u8,
    /// The sidecars' quarantine, if some writes are to get a 503 and land afterwards.
    pub late_writes: Option<Duration>,
}

#[derive(Default)]
struct Counts {
    workload: Mutex<Workload>,
    applied: BySubject,
    /// The highest count whose write was answered.
    answered: BySubject,
    /// The highest count that every read must show.
    promised: BySubject,
    /// Requests that the backend is working on.
    busy: AtomicU64,
    operations: AtomicU64,
    hits: AtomicU64,
    late: AtomicU64,
    stale: AtomicU64,
    excused: AtomicU64,
}

impl Default for Workload {
    fn default() -> Self {
        Self { with_mcp: false, writes: 8, failures: 5, late_writes: None }
    }
}

impl Ledger {
    pub async fn start() -> Self {
        let listener = loopback().await;
        let url = format!("http://{}", listener.local_addr().unwrap());
        let ledger = Self { url, counts: Arc::default(), unheard: None };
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

    pub fn set_workload(&self, workload: Workload) {
        *self.counts.workload.lock() = workload;
    }

    /// For the callers of one replica that may be cut off from Redis. Reads need not show a write
    /// through it until it has said that Redis is up.
    pub fn for_replica(&self) -> Self {
        Self { unheard: Some(Arc::default()), ..self.clone() }
    }

    /// One random read, write, failure or hang-up through `client`. False if no reply came.
    pub async fn operate(&self, client: &Client, rng: &mut Rng) -> bool {
        self.counts.operations.fetch_add(1, SeqCst);
        let workload = *self.counts.workload.lock();
        let subject = rng.usize(..if workload.with_mcp { SUBJECTS.len() } else { CATEGORIES });
        let (is_write, hangs_up, turns) =
            (rng.u8(..100) < workload.writes, rng.u8(..100) < 4, rng.u8(..40));
        // The backend takes its delays and failures from the id, which is in no key.
        let id = rng.u32(..);
        let filter = (rng.bool() || subject >= CATEGORIES).then_some(subject);
        let (page, is_late) = (rng.u8(..3), rng.u8(..4) == 0);
        let operation = async {
            match workload.late_writes.filter(|_| is_late) {
                _ if !is_write => self.read(client, filter, page, id).await,
                Some(quarantine) => self.write_late(client, subject, quarantine).await,
                None => self.write(client, subject, id).await,
            }
        };
        tokio::select! {
            answered = operation => answered,
            () = dawdle(turns.into()), if hangs_up => true,
        }
    }

    pub async fn write(&self, client: &Client, subject: usize, id: u32) -> bool {
        let Some((reply, hit)) = send(client, true, Some(subject), json!({}), id).await else {
            return false;
        };
        assert!(!hit, "a write was answered from the cache: {reply}");
        if !is_backend_failure(&reply) {
            let count = reply["result"]["count"].as_u64();
            let count = count.unwrap_or_else(|| panic!("malformed: {reply}"));
            self.promise(client, subject, count).await;
        }
        true
    }

    pub async fn read(&self, client: &Client, filter: Option<usize>, page: u8, id: u32) -> bool {
        let [promised, answered] = [&self.counts.promised, &self.counts.answered].map(load);
        let Some((reply, hit)) = send(client, false, filter, json!({"offset": page}), id).await
        else {
            return false;
        };
        if !hit && is_backend_failure(&reply) {
            return true;
        }
        let seen = |subject: usize| {
            let count = reply["result"]["counts"][subject].as_u64();
            count.unwrap_or_else(|| panic!("malformed: {reply}"))
        };
        let subjects = filter.map_or(0..CATEGORIES, |only| only..only + 1);
        let lacks =
            |floor: [u64; 6]| subjects.clone().any(|subject| seen(subject) < floor[subject]);
        self.counts.stale.fetch_add(lacks(promised).into(), SeqCst);
        self.counts.excused.fetch_add((lacks(answered) && !lacks(promised)).into(), SeqCst);
        self.counts.hits.fetch_add(hit.into(), SeqCst);
        true
    }

    /// Applies a write that no sidecar sees, and returns the subject's count.
    pub fn land(&self, subject: usize) -> u64 {
        self.counts.applied[subject].fetch_add(1, SeqCst) + 1
    }

    pub fn count(&self, subject: usize) -> u64 {
        self.counts.applied[subject].load(SeqCst)
    }

    pub fn applied(&self) -> u64 {
        load(&self.counts.applied).iter().sum()
    }

    /// Waits for the backend's work in hand, and then expects reads to show every applied write.
    pub async fn settle(&self) {
        until(async || self.counts.busy.load(SeqCst) == 0).await;
        for (promised, applied) in self.counts.promised.iter().zip(load(&self.counts.applied)) {
            promised.store(applied, SeqCst);
        }
    }

    pub fn operations(&self) -> u64 {
        self.counts.operations.load(SeqCst)
    }

    pub fn hits(&self) -> u64 {
        self.counts.hits.load(SeqCst)
    }

    /// The writes that landed after their error, and within the quarantine.
    pub fn late_writes(&self) -> u64 {
        self.counts.late.load(SeqCst)
    }

    pub fn stale_reads(&self) -> u64 {
        self.counts.stale.load(SeqCst)
    }

    /// The reads that lacked only a write through a replica that was cut off.
    pub fn excused_reads(&self) -> u64 {
        self.counts.excused.load(SeqCst)
    }

    async fn write_late(&self, client: &Client, subject: usize, quarantine: Duration) -> bool {
        let sent = Clock::default().now();
        if send(client, true, Some(subject), json!({"late": true}), 0).await.is_none() {
            return false;
        }
        // Time for other callers to read what it is about to change.
        tokio::time::sleep(quarantine / 8).await;
        let count = self.land(subject);
        // On a slow machine it lands after the quarantine, and then nothing is promised.
        if Clock::default().now() < sent + quarantine {
            self.counts.late.fetch_add(1, SeqCst);
            self.promise(client, subject, count).await;
        }
        true
    }

    async fn promise(&self, client: &Client, subject: usize, count: u64) {
        self.counts.answered[subject].fetch_max(count, SeqCst);
        let Some(unheard) = &self.unheard else {
            self.counts.promised[subject].fetch_max(count, SeqCst);
            return;
        };
        unheard[subject].fetch_max(count, SeqCst);
        let counts = load(unheard);
        if client.call("getMetrics", "{}").await.result()["cache"]["redis_up"] == true {
            for (promised, count) in self.counts.promised.iter().zip(counts) {
                promised.fetch_max(count, SeqCst);
            }
        }
    }
}

/// Whether this is the sidecar's own report that its call of the backend failed. No other reply may
/// lack its counts.
fn is_backend_failure(reply: &Value) -> bool {
    reply["error"]["code"] == -31000
}

fn load(counts: &BySubject) -> [u64; SUBJECTS.len()] {
    array::from_fn(|subject| counts[subject].load(SeqCst))
}

/// Gives the reply, and whether it was a hit.
async fn send(
    client: &Client,
    is_write: bool,
    subject: Option<usize>,
    mut params: Value,
    id: u32,
) -> Option<(Value, bool)> {
    let (path, method) = match subject.filter(|subject| *subject >= CATEGORIES) {
        Some(subject) => {
            let name = format!("{}_{}", if is_write { "set" } else { "get" }, SUBJECTS[subject]);
            params = json!({"name": name, "arguments": params});
            ("/mcp", "tools/call")
        }
        None => {
            params["category"] = json!(subject.map(|category| SUBJECTS[category]));
            ("/cstp", if is_write { "cstp.recordDecision" } else { "cstp.listDecisions" })
        }
    };
    let body = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
    let reply = client.try_send(Method::POST, path, body.to_string().into()).await?;
    Some((reply.json(), reply.cache().contains("hit")))
}

async fn serve(counts: Arc<Counts>, request: Request<Incoming>) -> Response<Full<Bytes>> {
    counts.busy.fetch_add(1, SeqCst);
    let is_post = request.method() == Method::POST;
    let body = request.into_body().collect().await.map(|body| body.to_bytes());
    let request: Value = match body.ok().and_then(|body| serde_json::from_slice(&body).ok()) {
        Some(request) => request,
        // A health check has no body.
        None if !is_post => Value::Null,
        // A garbled call must not be answered as if it were a read.
        None => {
            counts.busy.fetch_sub(1, SeqCst);
            return Response::builder().status(400).body("malformed request".into()).unwrap();
        }
    };
    let mut rng = Rng::with_seed(request["id"].as_u64().unwrap_or(0));
    dawdle(rng.u32(..8)).await;
    let params = &request["params"];
    let written = match request["method"].as_str() {
        Some("cstp.recordDecision") => params["category"].as_str(),
        _ => params["name"].as_str().and_then(|tool| tool.strip_prefix("set_")),
    };
    let is_late = params["late"] == true || params["arguments"]["late"] == true;
    let mut result = json!({"content": []});
    match SUBJECTS.iter().position(|name| written == Some(name)) {
        Some(_) if is_late => {}
        Some(subject) => {
            result["count"] = (counts.applied[subject].fetch_add(1, SeqCst) + 1).into()
        }
        None if request["method"] == "tools/list" => result["tools"] = json!([]),
        None => result["counts"] = json!(load(&counts.applied)),
    }
    counts.busy.fetch_sub(1, SeqCst);
    // Some replies are slow enough for a whole write to pass them.
    dawdle(if rng.u8(..4) == 0 { 200 } else { 2 }).await;
    // Id 0 never fails.
    let fails = request["id"] != 0 && rng.u8(..100) < counts.workload.lock().failures;
    let reply = json!({"jsonrpc": "2.0", "id": request["id"], "result": result});
    Response::builder()
        .status(if is_late { 503 } else { [200, 500][usize::from(fails)] })
        .header("content-type", "application/json")
        .body(reply.to_string().into())
        .unwrap()
}

/// Lets other tasks run, without depending on time.
async fn dawdle(turns: u32) {
    for _ in 0..turns {
        tokio::task::yield_now().await;
    }
}
