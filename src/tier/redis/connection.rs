//! One connection to a single Redis or to a cluster.

use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind,
    aio::MultiplexedConnection, cluster::ClusterClient, cluster_async::ClusterConnection,
};

use super::scripts::Invocation;

/// Clones share one connection, and their calls are pipelined on it.
#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    /// Connects, and switches to a cluster client if the server says that it is part of a cluster.
    /// It has no time limit of its own, so the caller must set one.
    pub async fn open(url: &str) -> RedisResult<Self> {
        // The Redis client takes its TLS cryptography from the process's default. Installing that
        // fails only if it is installed already.
        let _ = crate::upstream::crypto().install_default();
        let unlimited =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut single =
            Client::open(url)?.get_multiplexed_async_connection_with_config(&unlimited).await?;
        match redis::cmd("INFO").arg("cluster").query_async::<String>(&mut single).await {
            Ok(info) if info.contains("cluster_enabled:1") => {
                Ok(Self::Cluster(ClusterClient::new([url])?.get_async_connection().await?))
            }
            // An account that may not run `INFO` still gets a connection. It can serve no hit, but
            // it must be able to report its writes to the other replicas.
            Err(error) if error.code() != Some("NOPERM") => Err(error),
            _ => Ok(Self::Single(single)),
        }
    }

    /// Runs a script by its hash, and sends its whole text if Redis does not have it yet. `SCRIPT
    /// LOAD` is not used for that, because it needs every node of a cluster to be up.
    pub async fn run<T: FromRedisValue>(&mut self, call: &Invocation) -> RedisResult<T> {
        let is_cluster = matches!(self, Self::Cluster(_));
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(call.keys.len());
            for key in &call.keys {
                match is_cluster && has_empty_hash_tag(key) {
                    true => command.arg(key.replace("{}", "()")),
                    false => command.arg(key),
                };
            }
            command.arg(&call.arguments);
            command
        };
        match self.query(&command("EVALSHA", &call.script.sha)).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.query(&command("EVAL", call.script.source)).await
            }
            outcome => outcome,
        }
    }

    async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(single) => command.query_async(single).await,
            Self::Cluster(cluster) => command.query_async(cluster).await,
        }
    }
}

/// Whether the first braces in a key are empty, as they are if the user's prefix contains `{}`.
///
/// A cluster picks a key's shard by the text in its first braces, but by the whole key if that text
/// is empty. One script's keys would then land on several shards, and the script would fail.
fn has_empty_hash_tag(key: &str) -> bool {
    key.split_once('{').is_some_and(|(_, rest)| rest.starts_with('}'))
}
