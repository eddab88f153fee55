//! A small in-memory stand-in for a CSTP server, for the demo and the end-to-end tests.
//!
//! It keeps the real server's shapes, defaults and error codes, and ranks by shared words instead
//! of embeddings. It has no circuit breakers, graph or evidence store.

#![allow(clippy::disallowed_methods, reason = "it stands for another program, with its own clock")]

mod calibration;
mod context;
mod guardrails;
mod lookup;
mod mcp;
mod params;
mod rpc;
mod search;
mod seed;
mod store;
#[cfg(test)]
mod tests;
mod time;
mod trail;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::response::Redirect;
use axum::routing::{any, get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep};

use store::Store;

/// The agents the sample backend knows, each with its bearer token.
pub const TOKENS: [(&str, &str); 3] =
    [("alice", "alice-token"), ("bob", "bob-token"), ("carol", "carol-token")];

const NAME: &str = "cstp-sample-backend";
const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAX_BODY: usize = 16 << 20;
const MAX_CONNECTIONS: usize = 4096;

/// How a [`SampleBackend`] starts.
#[derive(Clone, Debug)]
pub struct SampleOptions {
    /// How long to pause in each call for which a real server would embed a text, to imitate that
    /// cost.
    pub search_delay: Duration,
    /// Whether to start with 24 decisions, half of them reviewed.
    pub seeded: bool,
}

/// A running sample backend. Dropping it closes the port and every open connection.
#[derive(Debug)]
pub struct SampleBackend {
    url: String,
    task: JoinHandle<()>,
}

struct Shared {
    url: String,
    started: Instant,
    search_delay: Duration,
    store: Mutex<Store>,
    sessions: mcp::Sessions,
}

impl Default for SampleOptions {
    fn default() -> Self {
        Self { search_delay: Duration::ZERO, seeded: true }
    }
}

impl SampleBackend {
    /// Serves `listener` on a task of the current Tokio runtime.
    pub fn start(listener: TcpListener, options: SampleOptions) -> Self {
        let url =
            listener.local_addr().map(|address| format!("http://{address}")).unwrap_or_default();
        let shared = Shared {
            url: url.clone(),
            started: Instant::now(),
            search_delay: options.search_delay,
            store: Mutex::new(if options.seeded { seed::store() } else { Store::default() }),
            sessions: mcp::Sessions::default(),
        };
        let router = Router::new()
            .route("/health", get(health))
            .route("/.well-known/agent.json", get(agent_card))
            .route("/cstp", post(rpc::handle))
            .route("/cstp/", any(|headers| redirect(headers, "/cstp")))
            .route("/mcp", any(|headers| redirect(headers, "/mcp/")))
            .route("/mcp/", any(mcp::handle))
            .fallback((StatusCode::NOT_FOUND, Json(json!({"detail": "Not Found"}))))
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .with_state(Arc::new(shared));
        Self { url, task: tokio::spawn(serve(listener, router)) }
    }

    /// The base URL, without a trailing slash.
    pub fn url(&self) -> String {
        self.url.clone()
    }
}

impl Drop for SampleBackend {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Shared {
    /// Runs `work` on the store. If `embeds` is set, it first waits for the search delay.
    async fn run<T: Send + 'static>(
        self: Arc<Self>,
        embeds: bool,
        work: impl FnOnce(&mut Store) -> params::Answer<T> + Send + 'static,
    ) -> params::Answer<T> {
        // This runs as a task so that, as on the real server, a write still happens if its caller
        // hangs up.
        let task = tokio::spawn(async move {
            if embeds && !self.search_delay.is_zero() {
                sleep(self.search_delay).await;
            }
            work(&mut self.store.lock())
        });
        task.await.map_err(|error| params::Fault::Runtime(error.to_string()))?
    }
}

/// Accepts connections, and owns their tasks so that aborting this one closes them all. With
/// `axum::serve`, open connections would go on being answered.
async fn serve(listener: TcpListener, router: Router) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    let _ = stream.set_nodelay(true);
                    let service = TowerToHyperService::new(router.clone());
                    connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
                }
                // The process is most likely out of file descriptors. Pause, or this loop would
                // spin.
                Err(_) => sleep(Duration::from_millis(50)).await,
            }
        }
    }
}

/// Redirects to an absolute URL built from the `Host` header. The real server does the same, so the
/// tests need it to show that the sidecar copes.
async fn redirect(headers: HeaderMap, path: &str) -> Redirect {
    Redirect::temporary(&format!("http://{}{path}", header(&headers, "host")))
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

async fn health(State(shared): State<Arc<Shared>>) -> Json<Value> {
    Json(json!({
        "status": "healthy", "version": VERSION, "sample": true,
        "uptime_seconds": shared.started.elapsed().as_secs_f64(), "timestamp": time::now(),
    }))
}

async fn agent_card(State(shared): State<Arc<Shared>>) -> Json<Value> {
    Json(json!({
        "name": NAME, "version": VERSION, "url": shared.url,
        "description": "The sample backend of cstp-cache: an in-memory stand-in, not a real CSTP server",
        "capabilities": {"cstp": {"version": "1.0", "methods": rpc::method_names()}},
        "authentication": {"schemes": ["bearer"]},
    }))
}
