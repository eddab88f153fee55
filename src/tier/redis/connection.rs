//! One connection to a single Redis or to a cluster.

use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind,
    aio::MultiplexedConnection, cluster::ClusterClient, cluster_async::ClusterConnection,
};

use super::scripts::Invocation;

/// Calls on it are pipelined. Clones share it.
#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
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
        match redis::cmd("INFO").arg("cluster").query_async::<String>(&mut single).await {
            Ok(info) if info.contains("cluster_enabled:1") => {
                Ok(Self::Cluster(ClusterClient::new([url])?.get_async_connection().await?))
            }
            // An account without `INFO` gets no hit, but can still report its writes.
            Err(error) if error.code() != Some("NOPERM") => Err(error),
            _ => Ok(Self::Single(single)),
        }
    }

    /// Falls back on `EVAL`, as `SCRIPT LOAD` would need every node of a cluster to be up.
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

/// A cluster looks no further than a key's first braces. If the prefix has put empty ones there,
/// it hashes the whole key, and one script's keys fall in several slots.
fn has_empty_hash_tag(key: &str) -> bool {
    key.split_once('{').is_some_and(|(_, rest)| rest.starts_with('}'))
}
