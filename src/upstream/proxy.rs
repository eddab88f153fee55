//! Works out from `HTTPS_PROXY`, `NO_PROXY` and the like whether a server is reached through a
//! proxy.

use std::{env, fmt, net::IpAddr};

use http::Uri;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};

#[derive(Clone)]
pub struct Proxy {
    /// The variable that names it.
    variable: &'static str,
    pub intercept: Intercept,
}

pub enum Route {
    /// No proxy is set for the URL's scheme.
    Direct,
    /// A proxy is set, but it is not used, because the server is on loopback or is listed in
    /// `NO_PROXY`.
    Exempt,
    /// The named variable is set, but not to a usable proxy. It is ignored, as other clients do.
    Unusable(&'static str),
    Through(Proxy),
}

impl Route {
    pub fn to(server: &Uri) -> Self {
        Self::by(server, |name| env::var(name).ok())
    }

    fn by(server: &Uri, environment: impl Fn(&str) -> Option<String>) -> Self {
        let first = |names: &[&'static str]| {
            let set = |name: &&'static str| Some((*name, environment(name)?.trim().to_owned()));
            names.iter().filter_map(set).find(|(_, value)| !value.is_empty())
        };
        let named = match is_https(server) {
            true => first(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]),
            false => first(&["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"]),
        };
        let Some((variable, url)) = named else { return Self::Direct };
        let exempt = first(&["no_proxy", "NO_PROXY"]).map(|(_, list)| list).unwrap_or_default();
        let intercept = |no: String| Matcher::builder().all(&url).no(no).build().intercept(server);
        match intercept(exemptions(&exempt, server)) {
            // Never use a proxy for a loopback address: there it would mean the proxy's own
            // machine.
            _ if is_local(server.host().unwrap_or_default()) => Self::Exempt,
            Some(intercept) => Self::Through(Proxy { variable, intercept }),
            None if intercept(String::new()).is_some() => Self::Exempt,
            None => Self::Unusable(variable),
        }
    }
}

/// Describes the proxy for messages, leaving out any password in its URL.
impl fmt::Display for Proxy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let uri = self.intercept.uri();
        let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
        write!(out, "the proxy {}{port} ({})", uri.host().unwrap_or_default(), self.variable)
    }
}

pub fn is_https(url: &Uri) -> bool {
    url.scheme_str() == Some("https")
}

pub fn port(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if is_https(url) { 443 } else { 80 })
}

pub fn is_local(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse().map(|ip: IpAddr| ip.to_canonical());
    let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    last_label.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.is_loopback() || address.is_unspecified())
}

/// Rewrites `NO_PROXY` into the syntax that hyper's matcher knows. Other clients also accept spaces
/// between entries, `*.name` and `name:port`, so users' lists have those.
fn exemptions(list: &str, server: &Uri) -> String {
    let port = format!(":{}", port(server));
    let entries = list.split([',', ' ']).map(|entry| match entry {
        "*" => "*,0.0.0.0/0,::/0",
        _ => entry.strip_suffix(&port).unwrap_or(entry).trim_matches(['*', '[', ']']),
    });
    entries.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(server: &str, variables: &[(&str, &str)]) -> String {
        let value = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
        match Route::by(&server.parse().unwrap(), value) {
            Route::Direct => "direct".to_owned(),
            Route::Exempt => "exempt".to_owned(),
            Route::Unusable(variable) => format!("unusable {variable}"),
            Route::Through(proxy) => proxy.to_string(),
        }
    }

    #[test]
    fn the_scheme_picks_the_variable() {
        let set = [("https_proxy", ""), ("HTTPS_PROXY", "me:secret@p.test:1")];
        assert_eq!(route("https://a.test", &set), "the proxy p.test:1 (HTTPS_PROXY)");
        assert_eq!(route("http://a.test", &set), "direct");
        let all = [("ALL_PROXY", "socks5h://p.test:2")];
        assert_eq!(route("http://a.test", &all), "the proxy p.test:2 (ALL_PROXY)");
        assert_eq!(route("http://a.test", &[("http_proxy", "ftp://p")]), "unusable http_proxy");
    }

    #[test]
    fn loopback_and_what_no_proxy_lists_are_exempt() {
        let is_exempt = |host: &str, list| {
            route(&format!("http://{host}:81"), &[("HTTP_PROXY", "p.test"), ("NO_PROXY", list)])
                == "exempt"
        };
        for host in ["localhost", "a.LOCALHOST.", "127.0.0.2", "[::1]", "0.0.0.0"] {
            assert!(is_exempt(host, ""), "{host}");
        }
        for list in ["*", "a.b.test", "b.test", ".b.test", "*.b.test", "x, B.test:81", "x b.test"] {
            assert!(is_exempt("a.b.test", list), "{list}");
        }
        for list in ["", "test.b", "b.test:82", "ab.test", "est"] {
            assert!(!is_exempt("a.b.test", list), "{list}");
        }
        for list in ["*", "192.0.2.0/24", "192.0.2.1:81"] {
            assert!(is_exempt("192.0.2.1", list), "{list}");
        }
        assert!(is_exempt("[2001:db8::1]", "[2001:db8::1]") && !is_exempt("localhost.test", ""));
    }
}
