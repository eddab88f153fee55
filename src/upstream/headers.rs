//! Which headers cross the sidecar.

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
    for (name, value) in incoming.iter().filter(|(name, _)| is_tracing(name)) {
        headers.append(name, value.clone());
    }
    headers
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

/// Whether `Cache-Control` holds this directive.
pub fn cache_control(headers: &HeaderMap, directive: &str) -> bool {
    directives(headers, &header::CACHE_CONTROL).any(|given| given.eq_ignore_ascii_case(directive))
}

pub fn wants_refresh(headers: &HeaderMap) -> bool {
    cache_control(headers, "no-cache") || cache_control(headers, "max-age=0")
}

fn directives<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}
