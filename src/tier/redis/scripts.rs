//! Assembles the Lua scripts in `scripts/`, and builds calls of them. Redis runs each atomically.
//!
//! Each starts with `#!lua`, which tells Redis that the script may write. A Redis that cannot take
//! writes (it is full, read-only, short of replicas or unable to save) then rejects the whole
//! script. That is wanted for lookups too: a Redis that could not record a write must serve no hit.
//! The scripts that report writes and refusals are small, and `allow-oom` lets them run when it is
//! full.
//!
//! Redis knows a script by the hash of its text, and each replica sends its own text when needed.
//! So releases with different scripts work together as long as they store the same things.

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
/// This script has no `#!lua` line, which Redis knows only from version 7. It therefore runs on an
/// older Redis too, and `doctor` can report that the version is the problem.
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

    /// Starts a call with what every script takes first: the `fleet` key, and the hash of the
    /// settings.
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

    /// Adds an argument, or one for each member of a tuple. A `bool` is sent as 1 or 0.
    pub fn arg(mut self, argument: impl ToRedisArgs) -> Self {
        argument.write_redis_args(&mut self.arguments);
        self
    }

    pub fn millis(self, duration: Duration) -> Self {
        self.arg(duration.as_millis().to_string())
    }
}

/// Returns 16 random hex digits, for use as a tag's new version or as the second half of an epoch.
pub fn random_id() -> String {
    format!("{:016x}", fastrand::u64(..))
}
