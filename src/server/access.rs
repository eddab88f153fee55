//! Who may use the admin calls, and which requests a web page may have made.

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

/// Checks the admin token. With none set, only a local listener answers.
pub fn admin(settings: &Settings, headers: &HeaderMap) -> Result<(), Denied> {
    let Some(expected) = &settings.admin_token else {
        return settings.listen.is_local().then_some(()).ok_or(Denied::NoTokenSet);
    };
    let given = token(headers).ok_or(Denied::Token)?;
    // Digests have one length, so not even the token's length shows in the time taken.
    let digest = |token: &str| *blake3::hash(token.trim().as_bytes()).as_bytes();
    bool::from(digest(&given).ct_eq(&digest(expected.expose()))).then_some(()).ok_or(Denied::Token)
}

/// Checks an admin request over plain HTTP, which a web page could have made.
pub fn admin_over_http(settings: &Settings, uri: &Uri, headers: &HeaderMap) -> Result<(), Denied> {
    let own = authority(uri, headers);
    host(settings, own)?;
    origin(settings, headers, |origin| own.is_some_and(|own| origin == own))?;
    admin(settings, headers)
}

/// Checks a request that a hit would keep from the backend's own checks of Host and Origin.
pub fn not_cross_site(settings: &Settings, uri: &Uri, headers: &HeaderMap) -> Result<(), Denied> {
    host(settings, authority(uri, headers))?;
    origin(settings, headers, |origin| is_loopback(origin.host()))
}

/// Checks a gRPC request. Over TLS a browser can send one, and then always names its Origin.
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

/// A bearer token, or the password that a browser asked its user for.
fn token(headers: &HeaderMap) -> Option<String> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return scheme.eq_ignore_ascii_case("bearer").then(|| value.to_owned());
    }
    let pair = String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
    Some(pair.split_once(':')?.1.to_owned())
}

/// A page can point a name of its own at loopback, but it cannot do so with an address.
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
