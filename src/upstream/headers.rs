//! Decides which headers are passed between a caller and the backend, and reads `Cache-Control`.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// Headers that only help to trace a call. They cannot change its answer, so they are passed on
/// without being part of its key.
const TRACING: [&str; 14] = [
    "traceparent",
    "tracestate",
    "baggage",
    "b3",
    "x-b3-traceid",
    "x-b3-spanid",
    "x-b3-parentspanid",
    "x-b3-sampled",
    "x-b3-flags",
    "x-request-id",
    "x-correlation-id",
    "x-amzn-trace-id",
    "user-agent",
    "via",
];

const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Picks the headers to send to the backend with a caller's JSON-RPC call.
///
/// Only known headers pass. Any other could change the answer without being part of the key, and
/// that answer would then be served to callers who did not send it.
pub fn forwarded(incoming: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(6);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if let Some(token) = incoming.get(header::AUTHORIZATION) {
        let mut token = token.clone();
        token.set_sensitive(true);
        headers.insert(header::AUTHORIZATION, token);
    }
    // If there is another cache behind this one, it too must hear that a fresh answer is wanted.
    let is_for_caches = |name| name == header::CACHE_CONTROL || name == header::PRAGMA;
    let passes = |name| is_tracing(name) || is_for_caches(name) || is_cors(name);
    for (name, value) in incoming.iter().filter(|(name, _)| passes(name)) {
        headers.append(name, value.clone());
    }
    headers
}

/// Whether this is a CORS header. Those decide which web page may read an answer, but do not change
/// the answer.
fn is_cors(name: &HeaderName) -> bool {
    name == header::ORIGIN || name.as_str().starts_with("access-control-request-")
}

pub fn is_tracing(name: &HeaderName) -> bool {
    TRACING.contains(&name.as_str())
}

/// Removes the headers that describe one connection rather than the message.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let named: Vec<String> = directives(headers, &header::CONNECTION).map(str::to_owned).collect();
    for name in HOP_BY_HOP.into_iter().chain(named.iter().map(String::as_str)) {
        headers.remove(name);
    }
}

/// What a request's or a reply's headers allow a cache, by RFC 9111.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheControl {
    pub no_store: bool,
    pub private: bool,
    /// An extension of our own, for requests: the answer to a rewording will not do.
    pub exact_only: bool,
    /// In a request, the age of the oldest answer that it accepts. In a reply, how long it stays
    /// fresh. `no-cache` counts as zero.
    pub max_age: Option<Duration>,
}

impl CacheControl {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut control = Self::default();
        for directive in
            directives(headers, &header::CACHE_CONTROL).chain(directives(headers, &header::PRAGMA))
        {
            let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
            match name.trim().to_ascii_lowercase().as_str() {
                "no-store" => control.no_store = true,
                "private" => control.private = true,
                "exact-only" => control.exact_only = true,
                "no-cache" => control.limit(Duration::ZERO),
                "max-age" | "s-maxage" => control.limit(seconds(value)),
                _ => {}
            }
        }
        control
    }

    /// Like [`Self::of`], but also applies a reply's `Expires`, `Age` and `Vary: *` headers.
    pub fn of_reply(headers: &HeaderMap) -> Self {
        let mut control = Self::of(headers);
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        if let (None, Some(expires)) = (control.max_age, text(header::EXPIRES)) {
            let date = |text| httpdate::parse_http_date(text).ok();
            let sent = text(header::DATE).and_then(date);
            let life =
                date(expires).zip(sent).and_then(|(end, sent)| end.duration_since(sent).ok());
            control.limit(life.unwrap_or_default());
        }
        if directives(headers, &header::VARY).any(|name| name == "*") {
            control.limit(Duration::ZERO);
        }
        let age = text(header::AGE).map(seconds).unwrap_or_default();
        Self { max_age: control.max_age.map(|most| most.saturating_sub(age)), ..control }
    }

    /// For a request, whether it refuses any stored answer. For a reply, whether it must not be
    /// reused.
    pub fn no_cache(self) -> bool {
        self.max_age == Some(Duration::ZERO)
    }

    fn limit(&mut self, most: Duration) {
        self.max_age = Some(self.max_age.map_or(most, |given| given.min(most)));
    }
}

/// Parses a number of seconds. Anything malformed counts as zero.
fn seconds(text: &str) -> Duration {
    Duration::from_secs(text.trim().trim_matches('"').parse().unwrap_or(0))
}

fn directives<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}
