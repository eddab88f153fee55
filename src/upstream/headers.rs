//! Which headers cross the sidecar.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// Headers that follow a call for tracing, and cannot change its answer.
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

/// The headers to send with a caller's JSON call.
///
/// This is an allow-list: a header that reached the backend without being in the key could change
/// an answer that is then served to others.
pub fn forwarded(incoming: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(6);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if let Some(token) = incoming.get(header::AUTHORIZATION) {
        let mut token = token.clone();
        token.set_sensitive(true);
        headers.insert(header::AUTHORIZATION, token);
    }
    // Another cache further on must hear that the caller wants a fresh answer.
    let is_for_caches = |name| name == header::CACHE_CONTROL || name == header::PRAGMA;
    let passes = |name| is_tracing(name) || is_for_caches(name) || is_cors(name);
    for (name, value) in incoming.iter().filter(|(name, _)| passes(name)) {
        headers.append(name, value.clone());
    }
    headers
}

/// These change which page may read an answer, and not the answer.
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
    /// The oldest answer that a request takes, or how long a reply stays fresh. `no-cache` is zero.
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
                "no-cache" => control.limit(Duration::ZERO),
                "max-age" | "s-maxage" => control.limit(seconds(value)),
                _ => {}
            }
        }
        control
    }

    /// Also minds what a reply says of its age and its end.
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

    /// Whether no stored answer will do, or this reply will do for nobody else.
    pub fn no_cache(self) -> bool {
        self.max_age == Some(Duration::ZERO)
    }

    fn limit(&mut self, most: Duration) {
        self.max_age = Some(self.max_age.map_or(most, |given| given.min(most)));
    }
}

/// What cannot be read counts as zero.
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
