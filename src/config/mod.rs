//! Settings: gathered from flags, variables and a TOML file, and checked once into types.

mod sources;
mod table;
#[cfg(test)]
mod tests;
mod text;
pub mod value;

use std::{collections::HashMap, path::PathBuf, time::Duration};

use http::Uri;
use tracing::level_filters::LevelFilter;

pub use self::{
    sources::{Source, Sources, read_toml},
    table::{SETTINGS, Setting},
    text::{TextError, read_text},
    value::{Listen, Secret},
};
use crate::policy::cstp::ReadMethod;

/// The settings in force. The table describes each one.
#[derive(Clone, Debug)]
pub struct Settings {
    pub enabled: bool,
    /// With no final slash.
    pub upstream: String,
    pub listen: Listen,
    pub ttl: Duration,
    pub method_ttls: HashMap<ReadMethod, Duration>,
    pub max: usize,
    pub max_bytes: usize,
    pub negative_ttl: Duration,
    pub idle: Duration,
    pub scope: Scope,
    pub trail: bool,
    pub semantic: SemanticMode,
    pub sim_threshold: f32,
    pub synonyms: Vec<Vec<String>>,
    pub model_dir: PathBuf,
    pub audit_rate: f32,
    pub audit_min_overlap: f32,
    pub admin_token: Option<Secret>,
    pub timeout: Duration,
    pub concurrency: usize,
    pub queue: usize,
    pub retries: usize,
    pub breaker_failures: usize,
    pub breaker_cooldown: Duration,
    pub quarantine: Duration,
    pub lease_timeout: Duration,
    pub max_tenant_depth: usize,
    pub mcp_upstream: Option<Uri>,
    pub mcp_policy: Option<PathBuf>,
    pub redis_url: Option<Secret>,
    pub redis_prefix: String,
    pub redis_timeout: Duration,
    pub persist: Option<PathBuf>,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub max_connections: usize,
    pub client_timeout: Duration,
    pub keep_alive: Duration,
    pub log: LevelFilter,
    pub log_json: bool,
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
    pub fn new(sources: &Sources) -> Result<Self, ConfigError> {
        Ok(Self {
            enabled: sources.get("enabled", value::switch)?,
            upstream: sources.get("upstream", value::base_url)?,
            listen: sources.get("listen", value::listen)?,
            ttl: sources.get("ttl", value::duration)?,
            method_ttls: sources.method_ttls.iter().map(method_ttl).collect::<Result<_, _>>()?,
            max: sources.get("max", value::positive_count)?,
            max_bytes: sources.get("max_bytes", value::size)?,
            negative_ttl: sources.get("negative_ttl", value::duration)?,
            idle: sources.get("idle", value::positive_duration)?,
            scope: sources.get("scope", scope)?,
            trail: sources.get("trail", trail)?,
            semantic: sources.get("semantic", semantic)?,
            sim_threshold: sources.get("sim_threshold", value::fraction)?,
            synonyms: sources.synonyms.clone(),
            model_dir: sources
                .optional("model_dir", value::path)?
                .unwrap_or_else(default_model_dir),
            audit_rate: sources.get("audit_rate", value::fraction)?,
            audit_min_overlap: sources.get("audit_min_overlap", value::fraction)?,
            admin_token: sources.optional("admin_token", value::token)?,
            timeout: sources.get("timeout", value::positive_duration)?,
            concurrency: sources.get("concurrency", value::positive_count)?,
            queue: sources.get("queue", value::count)?,
            retries: sources.get("retries", value::count)?,
            breaker_failures: sources.get("breaker_failures", value::positive_count)?,
            breaker_cooldown: sources.get("breaker_cooldown", value::positive_duration)?,
            quarantine: sources.get("quarantine", value::duration)?,
            lease_timeout: sources.get("lease_timeout", value::positive_duration)?,
            max_tenant_depth: sources.get("max_tenant_depth", value::count)?,
            mcp_upstream: sources.optional("mcp_upstream", value::url)?,
            mcp_policy: sources.optional("mcp_policy", value::path)?,
            redis_url: sources.optional("redis_url", value::redis_url)?,
            redis_prefix: sources.get("redis_prefix", |text| Ok(text.to_owned()))?,
            redis_timeout: sources.get("redis_timeout", value::positive_duration)?,
            persist: sources.optional("persist", value::path)?,
            allowed_hosts: sources.get("allowed_hosts", value::list)?,
            allowed_origins: sources.get("allowed_origins", value::list)?,
            tls_cert: sources.optional("tls_cert", value::path)?,
            tls_key: sources.optional("tls_key", value::path)?,
            max_connections: sources.get("max_connections", value::positive_count)?,
            client_timeout: sources.get("client_timeout", value::positive_duration)?,
            keep_alive: sources.get("keep_alive", value::positive_duration)?,
            log: sources.get("log", log_level)?,
            log_json: sources.get("log_format", log_json)?,
        })
    }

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

    /// For a throw-away sidecar on a free loopback port, which must not touch the stores of a real one.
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

fn default_model_dir() -> PathBuf {
    dirs::cache_dir().unwrap_or_else(|| ".cache".into()).join("cstp-cache").join("model")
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

fn scope(text: &str) -> value::Parsed<Scope> {
    match text.to_lowercase().as_str() {
        "shared" => Ok(Scope::Shared),
        "token" => Ok(Scope::Token),
        _ => Err("shared or token"),
    }
}

fn trail(text: &str) -> value::Parsed<bool> {
    if text.eq_ignore_ascii_case("replay") {
        return Ok(true);
    }
    value::switch(text).map_err(|_| "replay or off")
}

fn semantic(text: &str) -> value::Parsed<SemanticMode> {
    match value::switch(text) {
        Ok(true) => Ok(SemanticMode::On),
        Ok(false) => Ok(SemanticMode::Off),
        Err(_) if text.eq_ignore_ascii_case("shadow") => Ok(SemanticMode::Shadow),
        Err(_) => Err("true, false or shadow"),
    }
}

fn log_level(text: &str) -> value::Parsed<LevelFilter> {
    text.parse().map_err(|_| "error, warn, info, debug or trace")
}

fn log_json(text: &str) -> value::Parsed<bool> {
    match text.to_lowercase().as_str() {
        "text" => Ok(false),
        "json" => Ok(true),
        _ => Err("text or json"),
    }
}
