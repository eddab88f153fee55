//! A `redis-server` of the test's own, replicas that use it, and a link that can be cut.

use std::{fs, process::Stdio, time::Duration};

use cstp_cache::internal::{Clock, Server};
use redis::{FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    net::TcpStream,
    process::{Child, Command},
    sync::watch,
};

use crate::{date::Date, support::*};

pub struct Redis {
    pub port: u16,
    child: Child,
    folder: TempDir,
    options: Vec<String>,
    date: Option<Date>,
}

/// A way in which Redis answers, and will not take a write.
#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    Full,
    ReadOnly,
    /// It takes the write, and passes it on to nobody.
    WritableReplica,
    TooFewReplicas,
    CannotSave,
    Denies(&'static str),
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

/// `None` if the call took so long that the sidecar may have stopped waiting for the model.
pub async fn model_in_time(call: impl Future<Output = Reply>) -> Option<Reply> {
    let (started, reply) = (Clock::default().now(), call.await);
    (Clock::default().now() < started + Duration::from_secs(2)).then_some(reply)
}

/// A port below the range that the system hands out, so that it stays free during a restart.
pub fn free_port() -> u16 {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(10_000..30_000));
    ports.find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

impl Refusal {
    pub const ALL: [Self; 8] = [
        Self::Full,
        Self::ReadOnly,
        Self::WritableReplica,
        Self::TooFewReplicas,
        Self::CannotSave,
        Self::Denies("hset"),
        Self::Denies("hdel"),
        Self::Denies("evalsha"),
    ];
}

impl Redis {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn with(options: &[&str]) -> Self {
        Self::new(options, None).await
    }

    /// One whose clock can be set.
    pub async fn with_date() -> Self {
        Self::new(&[], Some(Date::new())).await
    }

    async fn new(options: &[&str], date: Option<Date>) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let options: Vec<String> = options.iter().map(ToString::to_string).collect();
        let child = spawn(port, &folder, &options, date.as_ref()).await;
        Self { child, port, folder, options, date }
    }

    pub fn date(&self) -> &Date {
        self.date.as_ref().unwrap()
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn query<T: FromRedisValue>(&self, words: &[impl AsRef<[u8]>]) -> T {
        self.try_query(words).await.unwrap()
    }

    pub async fn try_query<T: FromRedisValue>(&self, words: &[impl AsRef<[u8]>]) -> RedisResult<T> {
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
        soon(command.query_async(&mut connection)).await
    }

    pub async fn keys(&self, pattern: &str) -> Vec<String> {
        self.query(&["KEYS", pattern]).await
    }

    pub async fn evict(&self, pattern: &str) {
        let script =
            "for _, key in ipairs(redis.call('KEYS', ARGV[1])) do redis.call('DEL', key) end";
        self.query::<()>(&["EVAL", script, "0", pattern]).await;
    }

    /// Whether some tag has a field beside its version.
    pub async fn holds_a_write(&self) -> bool {
        for tag in self.keys("*:tag:*").await {
            if self.query::<Vec<String>>(&["HKEYS", &tag]).await.iter().any(|field| field != "v") {
                return true;
            }
        }
        false
    }

    /// Starts or ends a refusal.
    pub async fn refuse(&self, refusal: Refusal, on: bool) {
        let either = |starts, ends| if on { starts } else { ends };
        let set = async |name, value| self.query::<()>(&["CONFIG", "SET", name, value]).await;
        match refusal {
            Refusal::Full => set("maxmemory", either("1", "0")).await,
            Refusal::TooFewReplicas => set("min-replicas-to-write", either("1", "0")).await,
            Refusal::ReadOnly | Refusal::WritableReplica => {
                let writable = matches!(refusal, Refusal::WritableReplica);
                set("replica-read-only", if writable { "no" } else { "yes" }).await;
                // Its own primary, with which it never gets in step.
                let port = self.port.to_string();
                let primary = if on { ["127.0.0.1", &port] } else { ["NO", "ONE"] };
                self.query::<()>(&["REPLICAOF", primary[0], primary[1]]).await;
            }
            Refusal::CannotSave => {
                let in_the_way = self.folder.path().join("dump.rdb");
                set("save", either("86400 1", "")).await;
                if !on {
                    return fs::remove_dir(in_the_way).unwrap();
                }
                fs::create_dir(in_the_way).unwrap();
                self.query::<()>(&["BGSAVE"]).await;
                until(async || self.try_query::<()>(&["DEL", "nothing"]).await.is_err()).await;
            }
            Refusal::Denies(command) => {
                let rule = format!("{}{command}", either("-", "+"));
                self.query::<()>(&["ACL", "SETUSER", "default", &rule]).await;
            }
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap() as i32).unwrap(), signal).unwrap();
    }

    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// It loads the last `SAVE`, if there was one.
    pub async fn restart(&mut self) {
        self.child = spawn(self.port, &self.folder, &self.options, self.date.as_ref()).await;
        until(async || self.try_query::<()>(&["DBSIZE"]).await.is_ok()).await;
    }
}

async fn spawn(port: u16, folder: &TempDir, options: &[String], date: Option<&Date>) -> Child {
    let mut command = Command::new("redis-server");
    if let Some(date) = date {
        date.give_to(&mut command);
    }
    let child = command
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
    /// Patient unless `changes` say otherwise, so that a busy machine is no outage.
    pub async fn start(upstream: &str, redis_url: &str, changes: &[(&str, &str)]) -> Self {
        let long = ["ttl", "negative_ttl", "idle", "quarantine"].map(|name| (name, "1h"));
        let waits = ["redis_timeout", "timeout", "lease_timeout"].map(|name| (name, "2m"));
        let all = [changes, &[("redis_url", redis_url)], &long, &waits].concat();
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
                    let Ok(mut far) = TcpStream::connect(("127.0.0.1", port)).await else { return };
                    far.set_nodelay(true).and(near.set_nodelay(true)).unwrap();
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
