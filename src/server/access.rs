//! Checks the admin token, and keeps hostile web pages from using the sidecar.
//!
//! A page in the user's browser can send requests to a sidecar on loopback. The `Origin` header
//! shows that a page sent a request, and the `Host` header shows whether it used a DNS name of its
//! own to do so.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, StatusCode, Uri, header, uri::Authority};
use subtle::ConstantTimeEq;

use crate::config::{Listen, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    #[error(
        "this needs the admin token (CSTP_QUERY_CACHE_ADMIN_TOKEN) as `Authorization: Bearer ...`"
    )]
    Token,
    #[error(
        "the listener is not on loopback, so this needs CSTP_QUERY_CACHE_ADMIN_TOKEN to be set"
    )]
    NoTokenSet,
    #[error("the Host is not allowed; add it to CSTP_QUERY_CACHE_ALLOWED_HOSTS")]
    Host,
    #[error("the Origin is not allowed; add it to CSTP_QUERY_CACHE_ALLOWED_ORIGINS")]
    Origin,
}

impl Denied {
    pub fn status(self) -> StatusCode {
        match self {
            Self::Token => StatusCode::UNAUTHORIZED,
            Self::NoTokenSet | Self::Host | Self::Origin => StatusCode::FORBIDDEN,
        }
    }
}

/// Checks the admin token. If none is configured, admin calls are allowed only if the sidecar
/// listens on loopback or on a Unix socket.
pub fn admin(settings: &Settings, headers: &HeaderMap) -> Result<(), Denied> {
    let Some(expected) = &settings.admin_token else {
        return settings.listen.is_local().then_some(()).ok_or(Denied::NoTokenSet);
    };
    let given = token(headers).ok_or(Denied::Token)?;
    // Compare hashes, in constant time. They all have one length, so the time taken does not reveal
    // even the token's length.
    let digest = |token: &str| *blake3::hash(token.trim().as_bytes()).as_bytes();
    bool::from(digest(&given).ct_eq(&digest(expected.expose()))).then_some(()).ok_or(Denied::Token)
}

/// Checks an admin request that is not gRPC. A web page could have sent it, so its `Host` and
/// `Origin` are checked as well as the token.
pub fn admin_over_http(settings: &Settings, uri: &Uri, headers: &HeaderMap) -> Result<(), Denied> {
    let own = authority(uri, headers);
    host(settings, own)?;
    origin(settings, headers, |origin| own.is_some_and(|own| origin == own))?;
    admin(settings, headers)
}

/// Checks `Host` and `Origin` on the backend's behalf. An MCP server makes those checks itself, but
/// never sees a request that the cache answers.
pub fn not_cross_site(settings: &Settings, uri: &Uri, headers: &HeaderMap) -> Result<(), Denied> {
    host(settings, authority(uri, headers))?;
    origin(settings, headers, |origin| is_loopback(origin.host()))
}

/// Checks a gRPC request. A browser can send one over TLS, but it always adds an `Origin`, so a
/// request without that header needs no check.
pub fn grpc(settings: &Settings, uri: &Uri, headers: &HeaderMap) -> Result<(), Denied> {
    if !headers.contains_key(header::ORIGIN) {
        return Ok(());
    }
    host(settings, authority(uri, headers))?;
    origin(settings, headers, |_| false)
}

/// The host and port that the client asked for.
pub fn authority<'a>(uri: &'a Uri, headers: &'a HeaderMap) -> Option<&'a str> {
    uri.authority().map(Authority::as_str).or_else(|| headers.get(header::HOST)?.to_str().ok())
}

/// Returns the bearer token, or the password of Basic authentication, which is how a browser sends
/// the admin token.
fn token(headers: &HeaderMap) -> Option<String> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return scheme.eq_ignore_ascii_case("bearer").then(|| value.to_owned());
    }
    let pair = String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
    Some(pair.split_once(':')?.1.to_owned())
}

/// Guards against DNS rebinding, in which a page points its own host name at loopback. So a name
/// must be `localhost` or on the allowed list. An IP address always passes, as it cannot be
/// rebound.
fn host(settings: &Settings, authority: Option<&str>) -> Result<(), Denied> {
    let reached_by_any_name = match &settings.listen {
        Listen::Unix(_) => true,
        listen => !listen.is_local() && settings.allowed_hosts.is_empty(),
    };
    let allowed = |authority: Authority| {
        let listed = |name: &String| {
            name == "*" || name.eq_ignore_ascii_case(authority.host()) || authority == **name
        };
        address(authority.host()).is_some()
            || is_loopback(authority.host())
            || settings.allowed_hosts.iter().any(listed)
    };
    let passes =
        reached_by_any_name || authority.and_then(|text| text.parse().ok()).is_some_and(allowed);
    passes.then_some(()).ok_or(Denied::Host)
}

/// Passes a request whose `Origin`, if it has one, is on the allowed list or is accepted by
/// `trusted`.
fn origin(
    settings: &Settings,
    headers: &HeaderMap,
    trusted: impl Fn(&Authority) -> bool,
) -> Result<(), Denied> {
    let allowed = |origin: &str| {
        let listed = |known: &String| known.trim_end_matches('/').eq_ignore_ascii_case(origin);
        let url = origin.parse::<Uri>().ok().filter(|url| url.scheme().is_some());
        settings.allowed_origins.iter().any(listed)
            || url.as_ref().and_then(Uri::authority).is_some_and(&trusted)
    };
    let passes =
        headers.get_all(header::ORIGIN).iter().all(|origin| origin.to_str().is_ok_and(allowed));
    passes.then_some(()).ok_or(Denied::Origin)
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || address(host).is_some_and(|address| address.is_loopback())
}

fn address(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}
