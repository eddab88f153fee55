//! One connection to a single Redis or to a cluster, and the scripts that run over it.

use std::sync::LazyLock;

use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind,
    aio::MultiplexedConnection, cluster::ClusterClient, cluster_async::ClusterConnection,
};

macro_rules! script {
    ($file:literal) => {
        LazyLock::new(|| Script::new(concat!(include_str!("prelude.lua"), include_str!($file))))
    };
}

pub static LOOK: LazyLock<Script> = script!("look.lua");
pub static PUT: LazyLock<Script> = script!("put.lua");
pub static WRITE: LazyLock<Script> = script!("write.lua");
pub static ACCEPT: LazyLock<Script> = script!("accept.lua");

pub struct Script {
    source: &'static str,
    sha: String,
}

/// A script with its keys and arguments.
pub struct Invocation {
    pub script: &'static Script,
    pub keys: Vec<String>,
    pub arguments: Vec<Vec<u8>>,
}

/// Calls on it are pipelined. Clones share it.
#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, sha: redis::Script::new(source).get_hash().to_owned() }
    }
}

impl Connection {
    /// Asks the server whether it is part of a cluster. The caller sets the time limit.
    pub async fn open(url: &str) -> RedisResult<Self> {
        // An error means that a provider is in place already.
        let _ = crate::upstream::crypto().install_default();
        let unlimited =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut single =
            Client::open(url)?.get_multiplexed_async_connection_with_config(&unlimited).await?;
        let info: String = redis::cmd("INFO").arg("cluster").query_async(&mut single).await?;
        if !info.contains("cluster_enabled:1") {
            return Ok(Self::Single(single));
        }
        Ok(Self::Cluster(ClusterClient::new([url])?.get_async_connection().await?))
    }

    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(single) => command.query_async(single).await,
            Self::Cluster(cluster) => command.query_async(cluster).await,
        }
    }

    /// Falls back on `EVAL`, as `SCRIPT LOAD` would need every node of a cluster to be up.
    pub async fn run<T: FromRedisValue>(&mut self, call: &Invocation) -> RedisResult<T> {
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(call.keys.len()).arg(&call.keys).arg(&call.arguments);
            command
        };
        match self.query(&command("EVALSHA", &call.script.sha)).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.query(&command("EVAL", call.script.source)).await
            }
            outcome => outcome,
        }
    }
}
