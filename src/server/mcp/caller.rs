//! Sorts a request's headers: each is dropped, cannot change a result, or is part of the key.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::{
    cache::Key,
    policy::mcp::Caller,
    sidecar::mcp::{CallOptions, http::credential},
    upstream::{
        headers::{CacheControl, is_tracing, strip_hop_by_hop},
        mcp::{SESSION, VERSION},
    },
};

enum Part {
    Dropped,
    /// It traces the call, or says how the reply is to be framed.
    Unkeyed,
    Session,
    Routing,
    /// Servers take keys and tenants in headers of their own, so this is the default.
    Owner,
}

fn part(name: &HeaderName, value: &HeaderValue) -> Part {
    match name.as_str() {
        // The server gets its own Host, and must not compress what has to be read here.
        "host" | "content-length" | "accept-encoding" | "expect" => Part::Dropped,
        // Node's fetch adds these, which would keep its clients from sharing with others.
        "sec-fetch-mode" => Part::Dropped,
        "accept-language" if value == "*" => Part::Dropped,
        "accept" | "content-type" | "cache-control" | "pragma" | "connection" | "keep-alive" => {
            Part::Unkeyed
        }
        SESSION => Part::Session,
        VERSION | "mcp-method" | "mcp-name" | "last-event-id" => Part::Routing,
        other if other.starts_with("mcp-param-") => Part::Routing,
        // Unlike the other trace headers, it can carry a tenant.
        "baggage" => Part::Owner,
        _ if is_tracing(name) => Part::Unkeyed,
        _ => Part::Owner,
    }
}

/// Who is asking, and how. `query` is that of the request's URL.
pub fn identify(headers: &HeaderMap, query: Option<&str>) -> (Caller, CallOptions) {
    let mut sorted: Vec<_> = headers.iter().collect();
    sorted.sort_by_key(|(name, _)| name.as_str());
    let mut owner = vec![query.unwrap_or_default().as_bytes()];
    let (mut session, mut routing) = (Vec::new(), Vec::new());
    for (name, value) in sorted {
        let parts = match part(name, value) {
            Part::Dropped | Part::Unkeyed => continue,
            Part::Session => &mut session,
            Part::Routing => &mut routing,
            Part::Owner => &mut owner,
        };
        parts.extend([name.as_str().as_bytes(), value.as_bytes()]);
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
    (caller, options)
}

/// The headers to send to the server.
pub fn forwarded(incoming: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(incoming.len());
    for (name, value) in incoming {
        let (part, mut value) = (part(name, value), value.clone());
        value.set_sensitive(matches!(part, Part::Owner | Part::Session));
        if !matches!(part, Part::Dropped) {
            headers.append(name, value);
        }
    }
    strip_hop_by_hop(&mut headers);
    headers
}

/// A hit is always plain JSON.
fn accepts_json(headers: &HeaderMap) -> bool {
    let names_json = |value: &HeaderValue| {
        let value = value.to_str().unwrap_or_default().to_ascii_lowercase();
        value.contains("application/json") || value.contains("/*")
    };
    !headers.contains_key(header::ACCEPT) || headers.get_all(header::ACCEPT).iter().any(names_json)
}
