//! A `redis-server` of the test's own, replicas that use it, and a link that can be cut.

use std::process::Stdio;

use cstp_cache::internal::{Clock, Server};
use redis::FromRedisValue;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    net::TcpStream,
    process::{Child, Command},
    sync::watch,
};

use crate::support::*;

pub struct Redis {
    pub port: u16,
    child: Child,
    folder: TempDir,
    options: Vec<String>,
}

/// A sidecar on the real clock, as Redis keeps the deadlines by its own.
pub struct Replica {
    pub server: Server,
    pub client: Client,
}

/// A TCP relay.
pub struct Wire {
    pub url: String,
    connected: watch::Sender<bool>,
}

/// Shuts a sidecar down, and waits until it has let go of its file.
pub async fn stop(server: Server) {
    let engine = std::sync::Arc::downgrade(&server.sidecar.engine);
    server.shutdown().await;
    until(async || engine.strong_count() == 0).await;
}

/// A port below the range that the system hands out, so that it stays free during a restart.
pub fn free_port() -> u16 {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(10_000..30_000));
    ports.find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

impl Redis {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn with(options: &[&str]) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let options: Vec<String> = options.iter().map(ToString::to_string).collect();
        Self { child: spawn(port, &folder, &options).await, port, folder, options }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn query<T: FromRedisValue>(&self, words: &[impl AsRef<[u8]>]) -> T {
        let unlimited = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let client = redis::Client::open(self.url()).unwrap();
        let mut connection =
            client.get_multiplexed_async_connection_with_config(&unlimited).await.unwrap();
        let mut command = redis::Cmd::new();
        for word in words {
            command.arg(word.as_ref());
        }
        soon(command.query_async(&mut connection)).await.unwrap()
    }

    pub async fn keys(&self, pattern: &str) -> Vec<String> {
        self.query(&["KEYS", pattern]).await
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap() as i32).unwrap(), signal).unwrap();
    }

    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// It loads the last `SAVE`, if there was one.
    pub async fn restart(&mut self) {
        self.child = spawn(self.port, &self.folder, &self.options).await;
    }
}

async fn spawn(port: u16, folder: &TempDir, options: &[String]) -> Child {
    let child = Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--dir"])
        .arg(folder.path())
        .args(options)
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .expect("redis-server is needed; scripts/test installs it");
    until(async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
    child
}

impl Replica {
    /// Patient with Redis unless `changes` say otherwise, so that a busy machine is no outage.
    pub async fn start(upstream: &str, redis_url: &str, changes: &[(&str, &str)]) -> Self {
        let all =
            [changes, &[("redis_url", redis_url), ("redis_timeout", "20"), ("ttl", "1h")]].concat();
        let server = sidecar(upstream, &all, &Clock::default()).await;
        let replica = Self { client: Client::new(&server.url(), Some(token(0))), server };
        replica.redis_is(true).await;
        replica
    }

    pub fn metric(&self, name: &str) -> Value {
        self.server.sidecar.snapshot().to_json()[name].take()
    }

    pub async fn redis_is(&self, up: bool) {
        until(async || self.metric("redis_up") == up).await;
    }

    /// The default list of decisions.
    pub async fn list(&self) -> Reply {
        self.client.call("listDecisions", "{}").await
    }

    pub async fn warm(&self) {
        until(async || self.list().await.cache() == EXACT).await;
    }
}

impl Wire {
    pub async fn to(port: u16) -> Self {
        let (listener, (connected, state)) = (loopback().await, watch::channel(true));
        let url = format!("redis://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut state = state.clone();
                tokio::spawn(async move {
                    let mut far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                    tokio::select! {
                        biased;
                        _ = state.wait_for(|connected| !connected) => {}
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    }
                });
            }
        });
        Self { url, connected }
    }

    pub fn set_connected(&self, connected: bool) {
        self.connected.send_replace(connected);
    }
}
