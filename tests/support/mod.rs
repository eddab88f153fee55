//! What the end-to-end tests share: a sidecar on a real socket, with a scripted relay between it
//! and the backend.
//!
//! The backend is the sample one, or the server at `CSTP_TEST_SERVER`. That server gets written
//! to, must hold some decisions, and must accept the three tokens in `CSTP_TEST_TOKENS`.

#![allow(dead_code, unused_imports, reason = "each test binary uses its own part")]

mod client;
mod ledger;
mod process;
mod relay;
mod vectors;

use std::{env, sync::LazyLock, time::Duration};

use cstp_cache::internal::{Clock, SampleBackend, SampleOptions, Server, Settings, TOKENS};
use serde_json::{Value, json};
use tokio::{
    net::TcpListener,
    sync::{Mutex, MutexGuard},
};

pub use self::{
    client::{Client, Reply, request},
    ledger::{Ledger, Workload},
    process::{Process, command, command_of},
    relay::{Gate, Relay, Seen, Step},
    vectors::Line,
};

pub const EXACT: &str = "cstp-cache; hit; detail=exact";
pub const SEMANTIC: &str = "cstp-cache; hit; detail=semantic";
pub const NEGATIVE: &str = "cstp-cache; hit; detail=negative";
pub const MISS: &str = "cstp-cache; fwd=miss";
pub const COLLAPSED: &str = "cstp-cache; fwd=miss; collapsed";
pub const BYPASS: &str = "cstp-cache; fwd=bypass";

/// Turns a hang into a failure. No test depends on how long anything takes.
const HANG_TIMEOUT: Duration = Duration::from_secs(120);

/// The backend and the relay in front of it.
pub struct Backend {
    pub url: String,
    pub relay: Relay,
    _sample: Option<SampleBackend>,
    _turn: Option<MutexGuard<'static, ()>>,
}

/// A sidecar whose clock stands still until the test moves it.
pub struct World {
    pub server: Server,
    pub clock: Clock,
    pub backend: Backend,
    pub relay: Relay,
    pub alice: Client,
    pub bob: Client,
    pub carol: Client,
}

impl Backend {
    pub async fn start() -> Self {
        // Tests take turns on a real server, as each one's writes go around the others' sidecars.
        static TURN: Mutex<()> = Mutex::const_new(());
        let Ok(url) = env::var("CSTP_TEST_SERVER") else { return Self::start_sample().await };
        let turn = TURN.lock().await;
        Self { relay: Relay::start(&url).await, url, _sample: None, _turn: Some(turn) }
    }

    pub async fn start_sample() -> Self {
        let sample = SampleBackend::start(loopback().await, SampleOptions::default());
        let url = sample.url();
        Self { relay: Relay::start(&url).await, url, _sample: Some(sample), _turn: None }
    }

    /// A client that goes around the sidecar and the relay.
    pub fn direct(&self) -> Client {
        Client::new(&self.url, Some(token(0)))
    }
}

impl World {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    /// `changes` are settings by their name in the config file.
    pub async fn with(changes: &[(&str, &str)]) -> Self {
        let (backend, clock) = (Backend::start().await, Clock::manual());
        let server = sidecar(backend.relay.url(), changes, &clock).await;
        let [alice, bob, carol] =
            [0, 1, 2].map(|agent| Client::new(&server.url(), Some(token(agent))));
        Self { server, clock, relay: backend.relay.clone(), backend, alice, bob, carol }
    }

    /// Has the backend accept all three tokens, with calls that leave no entry and no trail.
    pub async fn accept_all(&self) {
        for agent in [&self.alice, &self.bob, &self.carol] {
            agent.call("listGuardrails", json!({})).await.result();
        }
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// A member of `cstp.getMetrics`'s `cache` object.
    pub fn metric(&self, name: &str) -> Value {
        self.server.sidecar.snapshot().to_json()[name].take()
    }

    /// Waits until a counter has reached `count`.
    pub async fn reaches(&self, name: &str, count: u64) {
        until(async || self.metric(name).as_u64().unwrap() >= count).await;
    }
}

/// Starts a sidecar in this process on a free port, and waits until it is ready.
pub async fn sidecar(upstream: &str, changes: &[(&str, &str)], clock: &Clock) -> Server {
    let all = [changes, &[("upstream", upstream), ("listen", "127.0.0.1:0")]].concat();
    let server = Server::start(Settings::with(&all).unwrap(), clock.clone()).await.unwrap();
    soon(server.sidecar.ready()).await;
    server
}

/// The token of the first, second or third agent.
pub fn token(agent: usize) -> &'static str {
    static GIVEN: LazyLock<Option<String>> = LazyLock::new(|| env::var("CSTP_TEST_TOKENS").ok());
    match GIVEN.as_deref() {
        Some(tokens) => tokens.split(',').nth(agent).expect("CSTP_TEST_TOKENS needs three tokens"),
        None => TOKENS[agent].1,
    }
}

pub async fn loopback() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

/// Waits for a state that no gate can signal.
pub async fn until(mut reached: impl AsyncFnMut() -> bool) {
    soon(async {
        while !reached().await {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(HANG_TIMEOUT, future).await.expect("the test hangs")
}
