//! Settings: gathered from flags, variables and a TOML file, and checked once into types.

mod setting;
mod sources;
#[cfg(test)]
mod tests;
mod text;
pub mod value;

use std::{collections::HashMap, path::PathBuf, time::Duration};

use http::Uri;
use tracing::level_filters::LevelFilter;

pub use self::{
    setting::{ADDRESS_VARIABLE, Setting},
    sources::{Source, Sources, read_toml},
    text::{TextError, read_spreadsheet, read_text},
    value::{Listen, Secret},
};
use crate::method::ReadMethod;

/// Declares each setting once, as `name: Type = get(parser, default), help;`. A setting that may be
/// unset has `optional` in place of `get`. From that come its field in [`Settings`] and its row in
/// [`SETTINGS`], and from the row its flag, its variable and its key in the file. A new setting also
/// needs a row in `docs/settings.md`, which a test checks.
macro_rules! settings {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $get:ident($parse:expr, $default:literal), $help:literal;)*) => {
        /// The settings in force.
        #[derive(Clone, Debug)]
        pub struct Settings {
            $($(#[$doc])* pub $name: $type,)*
            pub method_ttls: HashMap<ReadMethod, Duration>,
            pub synonyms: Vec<Vec<String>>,
        }

        pub const SETTINGS: &[Setting] = &[
            Setting { name: "config", default: "", help: "TOML file to read settings from" },
            $(Setting { name: stringify!($name), default: $default, help: $help },)*
        ];

        impl Settings {
            pub fn new(sources: &Sources) -> Result<Self, ConfigError> {
                Ok(Self {
                    $($name: sources.$get(stringify!($name), $parse)?,)*
                    method_ttls: sources.method_ttls.iter().map(method_ttl).collect::<Result<_, _>>()?,
                    synonyms: sources.synonyms.clone(),
                })
            }

            /// The names of the settings that have another value in `other`.
            pub fn differences(&self, other: &Self) -> Vec<&'static str> {
                let compared = [
                    $((stringify!($name), self.$name == other.$name),)*
                    ("method_ttl", self.method_ttls == other.method_ttls),
                    ("synonyms", self.synonyms == other.synonyms),
                ];
                compared.into_iter().filter(|(_, same)| !same).map(|(name, _)| name).collect()
            }
        }
    };
}

settings! {
    enabled: bool = get(value::switch, "true"), "Cache at all; false forwards everything";
    /// It has no final slash.
    upstream: String = get(value::base_url, "http://127.0.0.1:8100"), "Base URL of the server behind the sidecar";
    listen: Listen = get(value::listen, "127.0.0.1:8101"), "HOST:PORT or unix:PATH to serve on";
    ttl: Duration = get(value::duration, "30"), "Life of an entry: seconds, or a duration such as 5m";
    max: usize = get(value::positive_count, "100"), "Most entries kept in memory";
    semantic: SemanticMode = get(semantic, "false"), "Match rewordings: true, false or shadow";
    sim_threshold: f32 = get(value::fraction, "0.95"), "Least cosine similarity of a semantic hit; the strict guard applies it to its own rewriting of the texts";
    guard: GuardLevel = get(guard, "strict"), "What a semantic hit needs beside similarity: strict, loose or off";
    max_bytes: usize = get(value::size, "64MiB"), "Most bytes of entries kept";
    negative_ttl: Duration = get(value::duration, "10"), "Life of a \"not found\"; never more than the TTL";
    idle: Duration = get(value::positive_duration, "300"), "An entry unused this long is dropped";
    scope: Scope = get(scope, "shared"), "shared: accepted tokens share answers; token: they do not";
    trail: bool = get(trail, "replay"), "replay: show the server a token's hits before it records; or off";
    model_dir: PathBuf = get(model_dir, ""), "Folder of the embedding model; unset, the user's cache folder";
    audit_rate: f32 = get(value::fraction, "0.02"), "Share of semantic hits that are checked against the backend";
    audit_min_overlap: f32 = get(value::fraction, "0.5"), "An audited match sharing less of its results is dropped";
    admin_token: Option<Secret> = optional(value::token, ""), "Guards look-aside, invalidation, explain and the status page";
    timeout: Duration = get(value::positive_duration, "30"), "Deadline of a backend call, queueing and retries included";
    concurrency: usize = get(value::positive_count, "64"), "Most backend calls at once";
    queue: usize = get(value::count, "1024"), "Most calls waiting for one of those places";
    retries: usize = get(value::count, "2"), "Further tries of a read that got no answer";
    breaker_failures: usize = get(value::positive_count, "5"), "Failed backend calls in a row that open the breaker";
    breaker_cooldown: Duration = get(value::positive_duration, "2"), "Time an open breaker waits before it lets one call try";
    quarantine: Duration = get(value::duration, "60"), "Time that what a timed-out write touches stays uncached";
    lease_timeout: Duration = get(value::positive_duration, "10"), "Time a look-aside caller has to store a value before the lease passes on";
    max_tenant_depth: usize = get(value::count, "5"), "Tenant paths deeper than this are not cached";
    mcp_upstream: Option<Uri> = optional(value::url, ""), "URL of the MCP endpoint; unset, /mcp on the upstream";
    mcp_policy: Option<PathBuf> = optional(value::path, ""), "TOML file of caching rules for MCP tools";
    mcp_list_ttl: Duration = get(value::duration, "0"), "Life of a tool, prompt or resource list that has no hint";
    mcp_paths: Vec<PathBuf> = get(value::paths, ""), "Files and folders, comma-separated, that a local MCP server reads";
    /// The names are in lower case.
    mcp_unkeyed: Vec<String> = get(unkeyed, ""), "More headers and _meta keys, comma-separated, that are new in each MCP call";
    redis_url: Option<Secret> = optional(value::redis_url, ""), "Redis or Valkey to share entries and writes between replicas";
    redis_prefix: String = get(|text| Ok(text.to_owned()), "cstp-cache"), "Start of every Redis key";
    redis_timeout: Duration = get(value::positive_duration, "500ms"), "Longest wait for Redis";
    persist: Option<PathBuf> = optional(value::path, ""), "SQLite file that keeps entries over a restart";
    runtime_dir: Option<PathBuf> = optional(value::path, ""), "Folder of the local sidecar's sockets; unset, /tmp/cstp-cache-UID";
    linger: Duration = get(value::duration, "60"), "Time that the local sidecar stays after its last client has gone";
    allowed_hosts: Vec<String> = get(value::list, ""), "Host names, comma-separated, accepted beside loopback ones";
    allowed_origins: Vec<String> = get(value::list, ""), "Web origins, comma-separated, accepted beside the sidecar's own";
    tls_cert: Option<PathBuf> = optional(value::path, ""), "PEM certificate chain; with tls_key, the listener speaks TLS";
    tls_key: Option<PathBuf> = optional(value::path, ""), "PEM private key";
    max_connections: usize = get(value::positive_count, "1024"), "Most open client connections";
    client_timeout: Duration = get(value::positive_duration, "10"), "Time a client has to send a request's head, its body, or to read on";
    keep_alive: Duration = get(value::positive_duration, "300"), "A client connection with no call for this long is closed";
    log: LevelFilter = get(log_level, "info"), "Log level: error, warn, info, debug or trace";
    log_format: LogFormat = get(log_format, "text"), "text or json";
}

/// Who shares an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Shared,
    Token,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SemanticMode {
    Off,
    /// Matches are found and measured, but never served.
    Shadow,
    On,
}

/// What a semantic hit needs beside its similarity, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GuardLevel {
    /// The texts differ only in ways known to keep the meaning.
    Strict,
    /// The texts pass `Strict`, or at least have no known conflict, such as a negation.
    Loose,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{name} is {value:?}, but must be {allowed}")]
    Value { name: String, value: String, allowed: &'static str },
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
    #[error(transparent)]
    Text(#[from] TextError),
}

impl Settings {
    /// The defaults with some settings changed by name, whatever the environment says.
    pub fn with(changes: &[(&str, &str)]) -> Result<Self, ConfigError> {
        let flag = |(name, text): &(&str, &str)| {
            let setting = Setting::named(name).ok_or_else(|| ConfigError::Value {
                name: "a setting's name".to_owned(),
                value: (*name).to_owned(),
                allowed: "one that `cstp-cache config` lists",
            })?;
            Ok((setting, (*text).to_owned()))
        };
        let flags = changes.iter().map(flag).collect::<Result<Vec<_>, ConfigError>>()?;
        Self::new(&Sources::gather(flags, [])?)
    }

    /// These settings for a throw-away sidecar, as `demo` and `replay` start. It listens on a free
    /// loopback port, and must not touch the Redis or the SQLite file of a real one.
    pub fn scratch(&self) -> Self {
        let listen = Listen::Tcp(([127, 0, 0, 1], 0).into());
        Self {
            listen,
            redis_url: None,
            persist: None,
            tls_cert: None,
            tls_key: None,
            ..self.clone()
        }
    }

    pub fn longest_ttl(&self) -> Duration {
        self.method_ttls.values().copied().fold(self.ttl, Duration::max)
    }

    pub fn ttl_of(&self, method: ReadMethod) -> Duration {
        self.method_ttls.get(&method).copied().unwrap_or(self.ttl)
    }
}

impl GuardLevel {
    pub const ALL: [Self; 3] = [Self::Strict, Self::Loose, Self::Off];
}

impl std::fmt::Display for GuardLevel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Strict => "strict",
            Self::Loose => "loose",
            Self::Off => "off",
        })
    }
}

fn model_dir(text: &str) -> value::ParseResult<PathBuf> {
    let default = || dirs::cache_dir().unwrap_or_else(|| ".cache".into()).join("cstp-cache/model");
    if text.is_empty() { Ok(default()) } else { value::path(text) }
}

fn method_ttl((method, ttl): &(String, String)) -> Result<(ReadMethod, Duration), ConfigError> {
    let fault = |name: String, value: &str, allowed| ConfigError::Value {
        name,
        value: value.to_owned(),
        allowed,
    };
    Ok((
        ReadMethod::spelled(method)
            .ok_or_else(|| fault("a key of method_ttl".into(), method, ReadMethod::CHOICES))?,
        value::duration(value::tidy(ttl))
            .map_err(|allowed| fault(format!("method_ttl.{method}"), ttl, allowed))?,
    ))
}

/// Refuses the names that say who is asking, as leaving those out of a key would let one caller
/// get another's answers.
fn unkeyed(text: &str) -> value::ParseResult<Vec<String>> {
    let names = value::list(text)?;
    let identifies = |name: &String| {
        ["authorization", "cookie", "x-api-key", "baggage", "mcp-session-id"].contains(&&**name)
    };
    match names.iter().any(identifies) {
        true => Err("names of per-call ids, and none that says who is asking"),
        false => Ok(names),
    }
}

fn scope(text: &str) -> value::ParseResult<Scope> {
    match text.to_lowercase().as_str() {
        "shared" => Ok(Scope::Shared),
        "token" => Ok(Scope::Token),
        _ => Err("shared or token"),
    }
}

fn trail(text: &str) -> value::ParseResult<bool> {
    if text.eq_ignore_ascii_case("replay") {
        return Ok(true);
    }
    value::switch(text).map_err(|_| "replay or off")
}

fn semantic(text: &str) -> value::ParseResult<SemanticMode> {
    match value::switch(text) {
        Ok(true) => Ok(SemanticMode::On),
        Ok(false) => Ok(SemanticMode::Off),
        Err(_) if text.eq_ignore_ascii_case("shadow") => Ok(SemanticMode::Shadow),
        Err(_) => Err("true, false or shadow"),
    }
}

fn guard(text: &str) -> value::ParseResult<GuardLevel> {
    match text.to_lowercase().as_str() {
        "strict" => Ok(GuardLevel::Strict),
        "loose" => Ok(GuardLevel::Loose),
        // YAML reads a bare `off` as false.
        "off" | "false" => Ok(GuardLevel::Off),
        _ => Err("strict, loose or off"),
    }
}

fn log_level(text: &str) -> value::ParseResult<LevelFilter> {
    text.parse().map_err(|_| "error, warn, info, debug or trace")
}

fn log_format(text: &str) -> value::ParseResult<LogFormat> {
    match text.to_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("text or json"),
    }
}
