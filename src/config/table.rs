//! Every setting's name, default and description. Flags, variables and file keys derive from it.

/// The variable that switches the cache, and the start of every other one.
pub const PREFIX: &str = "CSTP_QUERY_CACHE";

/// One row of the table.
#[derive(Debug)]
pub struct Setting {
    /// The key in the config file.
    pub name: &'static str,
    /// Empty means unset.
    pub default: &'static str,
    pub help: &'static str,
}

#[rustfmt::skip]
pub const SETTINGS: &[Setting] = &[
    row("config", "", "TOML file to read settings from"),
    row("enabled", "true", "Cache at all; false forwards everything"),
    row("upstream", "http://127.0.0.1:8100", "Base URL of the server behind the sidecar"),
    row("listen", "127.0.0.1:8101", "HOST:PORT or unix:PATH to serve on"),
    row("ttl", "30", "Life of an entry: seconds, or a duration such as 5m"),
    row("max", "100", "Most entries kept in memory"),
    row("semantic", "false", "Match rewordings: true, false or shadow"),
    row("sim_threshold", "0.95", "Least cosine similarity of a semantic hit"),
    row("max_bytes", "64MiB", "Most bytes of entries kept"),
    row("negative_ttl", "10", "Life of a \"not found\"; never more than the TTL"),
    row("idle", "300", "An entry unused this long is dropped"),
    row("scope", "shared", "shared: accepted tokens share answers; token: they do not"),
    row("trail", "replay", "replay: show the server a token's hits before it records; or off"),
    row("model_dir", "", "Folder of the embedding model; unset, the user's cache folder"),
    row("audit_rate", "0.02", "Share of semantic hits that are checked against the backend"),
    row("audit_min_overlap", "0.5", "An audited match sharing less of its results is dropped"),
    row("admin_token", "", "Guards look-aside, invalidation, explain and the status page"),
    row("timeout", "30", "Deadline of a backend call, queueing and retries included"),
    row("concurrency", "64", "Most backend calls at once"),
    row("queue", "1024", "Most calls waiting for one of those places"),
    row("retries", "2", "Further tries of a read that got no answer"),
    row("breaker_failures", "5", "Failed backend calls in a row that open the breaker"),
    row("breaker_cooldown", "2", "Time an open breaker waits before it lets one call try"),
    row("quarantine", "60", "Time that what a timed-out write touches stays uncached"),
    row("lease_timeout", "10", "Time a look-aside caller has to store a value before the lease passes on"),
    row("max_tenant_depth", "5", "Tenant paths deeper than this are not cached"),
    row("mcp_upstream", "", "URL of the MCP endpoint; unset, /mcp on the upstream"),
    row("mcp_policy", "", "TOML file of caching rules for MCP tools"),
    row("redis_url", "", "Redis or Valkey to share entries and writes between replicas"),
    row("redis_prefix", "cstp-cache", "Start of every Redis key"),
    row("redis_timeout", "500ms", "Longest wait for Redis"),
    row("persist", "", "SQLite file that keeps entries over a restart"),
    row("allowed_hosts", "", "Host names, comma-separated, accepted beside loopback ones"),
    row("allowed_origins", "", "Web origins, comma-separated, accepted beside the sidecar's own"),
    row("tls_cert", "", "PEM certificate chain; with tls_key, the listener speaks TLS"),
    row("tls_key", "", "PEM private key"),
    row("max_connections", "1024", "Most open client connections"),
    row("client_timeout", "10", "Time a client has to send a request's head, its body, or to read on"),
    row("keep_alive", "300", "A client connection with no call for this long is closed"),
    row("log", "info", "Log level: error, warn, info, debug or trace"),
    row("log_format", "text", "text or json"),
];

const fn row(name: &'static str, default: &'static str, help: &'static str) -> Setting {
    Setting { name, default, help }
}

impl Setting {
    pub fn named(name: &str) -> Option<&'static Self> {
        SETTINGS.iter().find(|setting| setting.name == name)
    }

    pub fn variable(&self) -> String {
        match self.name {
            "enabled" => PREFIX.to_owned(),
            name => format!("{PREFIX}_{}", name.to_uppercase()),
        }
    }

    /// The long flag, without its dashes.
    pub fn flag(&self) -> String {
        self.name.replace('_', "-")
    }

    /// The value as it may be printed: no token, and no credentials inside a URL.
    pub fn mask(&self, value: &str) -> String {
        match self.name {
            "admin_token" if !value.is_empty() => "****".to_owned(),
            "redis_url" | "upstream" | "mcp_upstream" => mask_url(value),
            _ => value.to_owned(),
        }
    }
}

fn mask_url(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("****@", rest));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?****"));
    format!("{scheme}{user}{rest}{query}")
}
