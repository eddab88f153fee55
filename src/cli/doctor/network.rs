//! Checks what lies between the sidecar and its servers, and what web pages and logins need.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, Uri, header};

use super::Finding;
use crate::{
    BoxError,
    config::Settings,
    upstream::{
        Coding, ConnectError, Failure, Outgoing, RetryPolicy, Upstream, UpstreamError,
        mcp::{
            Endpoint,
            oauth::{Discovery, Document},
        },
        proxy::Route,
        servers,
        trust::TlsError,
    },
};

const MEND_PROXY: &str = "correct the proxy's URL or password, or list the server in NO_PROXY";
const MEND_CERTIFICATE: &str = "set SSL_CERT_FILE to a PEM file with the server's certificate or \
                                its authority's; it must be in date and name the URL's host";

pub fn proxy(settings: &Settings) -> Finding {
    let (mut used, mut exempt) = (Vec::new(), false);
    for server in servers(settings) {
        let host = server.host().unwrap_or_default();
        match Route::to(&server) {
            Route::Direct => {}
            Route::Exempt => exempt = true,
            Route::Through(proxy) => used.push(format!("{host} is reached through {proxy}")),
            Route::Unusable(variable) => {
                let what = format!("{variable} is no proxy's URL, so {host} is reached directly");
                return Finding::warning(what, "give it as http://HOST:PORT, or unset it");
            }
        }
    }
    used.dedup();
    match (used.is_empty(), exempt) {
        (false, _) => Finding::fine(used.join("; ")),
        (true, true) => Finding::skipped("not used: the server is on loopback or in NO_PROXY"),
        (true, false) => Finding::skipped("not used"),
    }
}

/// A failed call, with the remedy for what stood in its way, or else with `mend`.
pub fn failure(error: BoxError, mend: &str) -> Finding {
    let mend = match error.downcast_ref::<UpstreamError>().map(|error| &error.failure) {
        Some(Failure::Unreachable(ConnectError::Proxy(_))) => MEND_PROXY,
        Some(Failure::Unreachable(ConnectError::Certificate(_))) => MEND_CERTIFICATE,
        Some(Failure::Unreachable(ConnectError::OldTransport)) => {
            "switch the server to streamable HTTP (often at /mcp), or run it with `cstp-cache mcp`"
        }
        _ if error.is::<TlsError>() => MEND_CERTIFICATE,
        _ => mend,
    };
    Finding::fault(error, mend)
}

/// Says that a server is well, and what its reply shows of compression.
pub fn reached<B>(well: &str, reply: &Response<B>) -> Finding {
    match reply.headers().get(header::CONTENT_ENCODING) {
        Some(coding) if coding != "identity" && Coding::named(coding).is_none() => {
            Finding::warning(
                format!("{well}, but compresses with {coding:?} unasked, so nothing is cached"),
                "make it obey `Accept-Encoding: identity`, or use gzip",
            )
        }
        _ if reply.extensions().get::<Coding>().is_some() => {
            Finding::fine(format!("{well}; it compresses unasked, which the sidecar undoes"))
        }
        _ => Finding::fine(well),
    }
}

/// Sends each allowed origin's preflight, as a browser would before a call.
pub async fn cors(upstream: Option<&Upstream>, settings: &Settings) -> Finding {
    let (Some(upstream), Ok(endpoint), false) =
        (upstream, Endpoint::new(settings), settings.allowed_origins.is_empty())
    else {
        return Finding::skipped("not checked: it needs the server, and allowed_origins");
    };
    for origin in settings.allowed_origins.iter().map(|origin| origin.trim_end_matches('/')) {
        if !allows(upstream, &endpoint.uri, origin).await {
            return Finding::warning(
                format!("the server's CORS headers do not let pages of {origin} call it"),
                "allow that origin on the server, unless it only opens the sidecar's admin routes",
            );
        }
    }
    Finding::fine("the server lets pages of the allowed origins call it")
}

async fn allows(upstream: &Upstream, uri: &Uri, origin: &str) -> bool {
    let Ok(origin) = HeaderValue::from_str(origin) else { return false };
    let headers = HeaderMap::from_iter([
        (header::ORIGIN, origin.clone()),
        (header::ACCESS_CONTROL_REQUEST_METHOD, HeaderValue::from_static("POST")),
    ]);
    let (method, uri) = (Method::OPTIONS, uri.clone());
    let call = Outgoing { method, uri, headers, body: Bytes::new(), circuit: None };
    upstream.send(&call, RetryPolicy::Never, upstream.deadline()).await.is_ok_and(|reply| {
        let allowed = reply.headers().get(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        allowed.is_some_and(|allowed| allowed == origin || allowed == "*")
    })
}

pub async fn oauth(upstream: Option<&Upstream>, settings: &Settings) -> Finding {
    let (Some(upstream), Ok(endpoint)) = (upstream, &Endpoint::new(settings)) else {
        return Finding::skipped("not checked: it needs an MCP endpoint");
    };
    let sidecar = &settings.listen.to_string();
    let discovery =
        Discovery { upstream, endpoint, sidecar, hint: None, headers: HeaderMap::new() };
    let resource = Document::of(&discovery.resource().await);
    let server = discovery.authorization_server(resource.as_ref()).await;
    let own = resource.as_ref().map(|resource| discovery.own_resource(resource));
    let is_relayed = server.as_ref().is_some_and(|server| discovery.can_relay(server));
    match own {
        None if server.is_none() => Finding::skipped("the server has no OAuth metadata"),
        Some(None) => Finding::warning(
            format!(
                "the server calls itself {}, so clients can log in only at that URL",
                resource.as_ref().and_then(|it| it.text("resource")).unwrap_or("nothing"),
            ),
            "set the server's public URL to the sidecar's, or CSTP_QUERY_CACHE_MCP_UPSTREAM to that URL",
        ),
        Some(Some(url)) if discovery.names_sidecar(&url) => {
            Finding::fine("the server has the sidecar's URL as its own")
        }
        _ if is_relayed => Finding::fine("clients log in through the sidecar"),
        _ => Finding::warning(
            "clients log in past the sidecar, and ask for a token for the sidecar's URL",
            "if that is refused, make the sidecar's /mcp a resource that both servers accept",
        ),
    }
}
