//! Tells who is calling from an MCP request's headers.
//!
//! Almost every header is forwarded to the server, and may change its result. So each is part of
//! the cache key, unless it is dropped or is known not to matter.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::{
    cache::Key,
    policy::mcp::{Caller, per_call},
    sidecar::mcp::{
        CallOptions,
        http::{Sender, credential},
    },
    upstream::{
        headers::{CacheControl, is_tracing, strip_hop_by_hop},
        mcp::{SESSION, VERSION},
    },
};

/// The part that a header plays.
enum Part {
    /// It is neither forwarded nor part of the key.
    Dropped,
    /// It is forwarded, but is not part of the key, because it only traces the call or says how the
    /// reply is to be framed.
    Unkeyed,
    Session,
    Routing,
    /// It may say who the caller is, so only callers with the same value share entries. This is the
    /// default, because servers take API keys and tenants in headers of their own.
    Owner,
}

/// `unkeyed` lists further headers that the user's settings leave out of the key.
fn part(name: &HeaderName, value: &HeaderValue, unkeyed: &[String]) -> Part {
    match name.as_str() {
        // The HTTP client sets these anew for the server. Dropping `Accept-Encoding` also keeps the
        // server from compressing replies that the sidecar must read.
        "host" | "content-length" | "accept-encoding" | "expect" => Part::Dropped,
        // Node's `fetch` adds these two by itself. In the key, they would keep Node clients from
        // sharing entries with other clients.
        "sec-fetch-mode" => Part::Dropped,
        "accept-language" if value == "*" => Part::Dropped,
        "accept" | "content-type" | "cache-control" | "pragma" | "connection" | "keep-alive" => {
            Part::Unkeyed
        }
        SESSION => Part::Session,
        VERSION | "mcp-method" | "mcp-name" | "last-event-id" => Part::Routing,
        other if other.starts_with("mcp-param-") => Part::Routing,
        // Unlike the other tracing headers, `baggage` can name a tenant.
        "baggage" => Part::Owner,
        other if is_tracing(name) || per_call::is_header(other, unkeyed) => Part::Unkeyed,
        _ => Part::Owner,
    }
}

/// Who is asking, and how. `query` is that of the request's URL.
pub fn identify(headers: &HeaderMap, query: Option<&str>, unkeyed: &[String]) -> Sender {
    let keyed = |(name, value)| Some((name, part(name, value, unkeyed), lasting(name, value)?));
    let mut sorted: Vec<_> = headers.iter().filter_map(keyed).collect();
    sorted.sort_by_key(|(name, ..)| name.as_str());
    let mut owner = vec![query.unwrap_or_default().as_bytes()];
    let (mut session, mut routing) = (Vec::new(), Vec::new());
    for (name, part, value) in &sorted {
        let parts = match part {
            Part::Dropped | Part::Unkeyed => continue,
            Part::Session => &mut session,
            Part::Routing => &mut routing,
            Part::Owner => &mut owner,
        };
        parts.extend([name.as_str().as_bytes(), value]);
    }
    let caller = Caller {
        owner: Key::of(&owner),
        session: (!session.is_empty()).then(|| Key::of(&session)),
        routing: Key::of(&routing),
    };
    let control = CacheControl::of(headers);
    let options = CallOptions {
        credential: Some(credential(caller.owner, caller.session)),
        control: CacheControl { no_store: control.no_store || !accepts_json(headers), ..control },
    };
    Sender { caller, options }
}

/// Returns a header's value for the key. From `baggage` it removes the members that change with
/// every call, such as trace ids, and returns `None` if no others are left.
fn lasting<'a>(name: &HeaderName, value: &'a HeaderValue) -> Option<Cow<'a, [u8]>> {
    let baggage = (name == "baggage").then(|| value.to_str().ok()).flatten();
    match baggage.map(per_call::lasting_baggage) {
        Some(Cow::Owned(rest)) => (!rest.is_empty()).then(|| rest.into_bytes().into()),
        _ => Some(value.as_bytes().into()),
    }
}

/// The headers to send to the server.
pub fn forwarded(incoming: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(incoming.len());
    for (name, value) in incoming {
        let (part, mut value) = (part(name, value, &[]), value.clone());
        value.set_sensitive(matches!(part, Part::Owner | Part::Session));
        if !matches!(part, Part::Dropped) {
            headers.append(name, value);
        }
    }
    strip_hop_by_hop(&mut headers);
    headers
}

/// Whether the client accepts a plain JSON reply. If not, it must bypass the cache, because a hit
/// is never sent as an event stream.
fn accepts_json(headers: &HeaderMap) -> bool {
    let names_json = |value: &HeaderValue| {
        let value = value.to_str().unwrap_or_default().to_ascii_lowercase();
        value.contains("application/json") || value.contains("/*")
    };
    !headers.contains_key(header::ACCEPT) || headers.get_all(header::ACCEPT).iter().any(names_json)
}
