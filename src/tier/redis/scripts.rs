//! The Lua scripts, each of which does one step atomically.
//!
//! A script that starts with `#!lua` and no flags is refused as a whole by a Redis that could not
//! take a write: one that is full, read-only, short of replicas or unable to save. So are the
//! lookups here. The reports of writes and refusals are small, and get past the memory limit.

use std::{sync::LazyLock, time::Duration};

use redis::ToRedisArgs;

use super::names::Names;

macro_rules! script {
    ($flags:literal, $($file:literal),+ $(; $last_line:literal)?) => {
        LazyLock::new(|| Script::new(concat!(
            "#!lua", $flags, "\n",
            $(include_str!(concat!("scripts/", $file, ".lua")),)+
            $($last_line)?
        )))
    };
}

pub static JOIN: LazyLock<Script> = script!("", "prelude", "commands", "join");
pub static HEARTBEAT: LazyLock<Script> = script!("", "prelude", "heartbeat");
pub static LOOK: LazyLock<Script> = script!("", "prelude", "look");
pub static GROUP: LazyLock<Script> = script!("", "prelude", "group");
pub static ENTRY: LazyLock<Script> = script!("", "prelude", "entry");
pub static PUT: LazyLock<Script> = script!("", "prelude", "put");
pub static ACCEPT: LazyLock<Script> = script!("", "prelude", "accept");
pub static REFUSE: LazyLock<Script> = script!(" flags=allow-oom", "prelude", "refuse");
pub static WRITE: LazyLock<Script> = script!(" flags=allow-oom", "prelude", "write");
pub static INSPECT: LazyLock<Script> = script!("", "prelude", "inspect");
pub static DENIED: LazyLock<Script> =
    script!("", "commands"; "return denied(KEYS[1], ARGV[2] == '1')");
/// It has no `#!lua`, so that a Redis that is too old runs it too.
pub static SERVER_INFO: LazyLock<Script> = LazyLock::new(|| {
    Script::new("return redis.call('INFO', 'server') .. redis.call('INFO', 'memory')")
});

pub struct Script {
    pub source: &'static str,
    pub sha: String,
}

/// A script with its keys and arguments.
pub struct Invocation {
    pub script: &'static Script,
    pub keys: Vec<String>,
    pub arguments: Vec<Vec<u8>>,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, sha: redis::Script::new(source).get_hash().to_owned() }
    }

    /// With the key and the argument that every script takes first.
    pub fn call(&'static self, names: &Names) -> Invocation {
        Invocation { script: self, keys: vec![names.fleet()], arguments: Vec::new() }
            .arg(&names.settings)
    }
}

impl Invocation {
    pub fn keys(mut self, keys: impl IntoIterator<Item = String>) -> Self {
        self.keys.extend(keys);
        self
    }

    /// A `bool` is sent as 1 or 0.
    pub fn arg(mut self, argument: impl ToRedisArgs) -> Self {
        argument.write_redis_args(&mut self.arguments);
        self
    }

    pub fn millis(self, duration: Duration) -> Self {
        self.arg(duration.as_millis().to_string())
    }
}

/// A version, or half of an epoch, that has never been used.
pub fn random_id() -> String {
    format!("{:016x}", fastrand::u64(..))
}
