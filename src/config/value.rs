//! Parsers for setting values. Each fails with a description of what is allowed.

use std::{
    fmt,
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use http::Uri;

pub type ParseResult<T> = Result<T, &'static str>;

/// A longer time is refused, so that adding one to the clock cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

/// Where the sidecar listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listen {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// A value that must not reach logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Listen {
    /// Whether only this machine can connect.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            // The name of one of Linux's abstract sockets starts with a NUL. gRPC spells it so.
            Self::Unix(path) => match path.to_str().and_then(|path| path.strip_prefix('\0')) {
                Some(name) => write!(f, "unix-abstract:{name}"),
                None => write!(f, "unix:{}", path.display()),
            },
        }
    }
}

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("****")
    }
}

/// Strips the spaces and quotes that `.env` files and Compose leave around a value.
pub fn tidy(value: &str) -> &str {
    value.trim_matches(|c: char| c.is_whitespace() || "\"'“”‘’\u{feff}".contains(c))
}

pub fn switch(value: &str) -> ParseResult<bool> {
    match value.to_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("true, 1, yes or on; or false, 0, no or off"),
    }
}

pub fn duration(value: &str) -> ParseResult<Duration> {
    let parsed = match value.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&value.to_lowercase()).ok(),
    };
    parsed
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or("seconds, or a duration such as 500ms, 5m or 1h, up to a year")
}

pub fn positive_duration(value: &str) -> ParseResult<Duration> {
    duration(value)
        .ok()
        .filter(|duration| *duration >= Duration::from_millis(1))
        .ok_or("seconds, or a duration such as 500ms, 5m or 1h, from 1ms up to a year")
}

pub fn count(value: &str) -> ParseResult<usize> {
    let count = value.parse().ok().filter(|count| *count <= 100_000_000);
    count.ok_or("a whole number from 0 to 100000000")
}

pub fn positive_count(value: &str) -> ParseResult<usize> {
    let count = count(value).ok().filter(|count| *count > 0);
    count.ok_or("a whole number from 1 to 100000000")
}

pub fn fraction(value: &str) -> ParseResult<f32> {
    let fraction = value.parse().ok().filter(|number| (0.0..=1.0).contains(number));
    fraction.ok_or("a number from 0 to 1, such as 0.95")
}

pub fn size(value: &str) -> ParseResult<usize> {
    const ALLOWED: &str = "a positive number of bytes, or a size such as 512KiB, 64MiB or 1GB";
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let unit = match unit.to_lowercase().as_str() {
        "" | "b" => 1.0,
        "kb" => 1e3,
        "mb" => 1e6,
        "gb" => 1e9,
        "k" | "ki" | "kib" => 1024.0,
        "m" | "mi" | "mib" => 1024.0_f64.powi(2),
        "g" | "gi" | "gib" => 1024.0_f64.powi(3),
        _ => return Err(ALLOWED),
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| ALLOWED)? * unit;
    (1.0..1e15).contains(&bytes).then_some(bytes as usize).ok_or(ALLOWED)
}

pub fn listen(value: &str) -> ParseResult<Listen> {
    let parsed = match value.strip_prefix("unix:") {
        Some("") => None,
        Some(path) => Some(Listen::Unix(path.strip_prefix("//").unwrap_or(path).into())),
        None => value
            .to_socket_addrs()
            .ok()
            .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6))
            .map(Listen::Tcp),
    };
    parsed.ok_or("HOST:PORT, such as 127.0.0.1:8101, or unix:PATH")
}

pub fn url(value: &str) -> ParseResult<Uri> {
    let usable = |url: &Uri| {
        let (Some(authority), Some(host)) = (url.authority(), url.host()) else {
            return false;
        };
        let port_is_valid = authority.as_str() == host || url.port_u16().is_some();
        matches!(url.scheme_str(), Some("http" | "https"))
            && !host.is_empty()
            && !authority.as_str().contains('@')
            && port_is_valid
    };
    let url = value.parse().ok().filter(usable);
    url.ok_or("an http:// or https:// URL with no user name or password")
}

/// A server's base URL, with no final slash. People paste the endpoint too, so that is cut off.
pub fn base_url(value: &str) -> ParseResult<String> {
    let url = url(value)?;
    let (Some(scheme), Some(authority), None) = (url.scheme(), url.authority(), url.query()) else {
        return Err("an http:// or https:// URL with no query");
    };
    let path = url.path().trim_end_matches('/');
    let path = path.strip_suffix("/cstp").or(path.strip_suffix("/mcp")).unwrap_or(path);
    Ok(format!("{scheme}://{authority}{path}"))
}

pub fn redis_url(value: &str) -> ParseResult<Secret> {
    let url = redis::IntoConnectionInfo::into_connection_info(value);
    url.map(|_| Secret(value.to_owned())).map_err(|_| "a redis://, rediss:// or unix:// URL")
}

pub fn token(value: &str) -> ParseResult<Secret> {
    let fits_a_header = value.bytes().all(|byte| byte.is_ascii_graphic());
    fits_a_header.then(|| Secret(value.to_owned())).ok_or("printable ASCII with no spaces")
}

pub fn path(value: &str) -> ParseResult<PathBuf> {
    // `~/` is expanded here, because no shell does that for a value in a file.
    Ok(match (value.strip_prefix("~/"), dirs::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => value.into(),
    })
}

pub fn paths(value: &str) -> ParseResult<Vec<PathBuf>> {
    value.split(',').map(tidy).filter(|item| !item.is_empty()).map(path).collect()
}

/// The comma-separated items, in lower case.
pub fn list(value: &str) -> ParseResult<Vec<String>> {
    let items = value.split(',').map(|item| tidy(item).to_lowercase());
    Ok(items.filter(|item| !item.is_empty()).collect())
}
