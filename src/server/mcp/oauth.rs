//! Lets a client log in to the MCP server with OAuth through the sidecar's address.
//!
//! A client accepts only metadata that names the URL which it called, and that is the sidecar's.
//! The server accepts only tokens issued for its own URL. So the sidecar translates between the
//! two:
//!
//! 1. The server refuses a call, and names its metadata in `WWW-Authenticate`. The sidecar points
//!    that at itself.
//! 2. The client fetches the metadata. The sidecar puts its own URL in place of the server's.
//! 3. The client logs in. If the login endpoints are on the MCP server, the sidecar relays those
//!    requests, and puts the server's URL back in their `resource` parameter.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri, header, request::Parts};
use parking_lot::Mutex;
use serde_json::json;

use super::caller;
use crate::{
    server::access,
    sidecar::mcp::http::HttpProxy,
    upstream::{
        Content, UpstreamResult,
        mcp::oauth::{
            AUTHORIZATION_SERVER, Discovery, Document, ENDPOINTS, LoginEndpoint, OPENID, RESOURCE,
            covers,
        },
    },
};

const DOOR: &str = "/mcp";

/// The URL of the server's resource metadata, as named in its latest `WWW-Authenticate` header.
#[derive(Default)]
pub struct Hint(Mutex<Option<Uri>>);

/// Handles one request that is part of a login.
pub struct Login<'a> {
    head: &'a Parts,
    hint: &'a Hint,
    discovery: Discovery<'a>,
    /// The sidecar's scheme, host and port, as the client knows them.
    origin: String,
}

/// Whether this is one of the requests that a client makes to log in.
pub fn is_login(method: &Method, path: &str) -> bool {
    let is_below =
        |base| path.strip_prefix(base).is_some_and(|it| it.is_empty() || it.starts_with('/'));
    let is_metadata = [RESOURCE, AUTHORIZATION_SERVER, OPENID].into_iter().any(is_below)
        || path.ends_with(OPENID);
    // Refuse dots and escapes in the path. The server might resolve them, and so be led to a route
    // that is not metadata.
    let is_plain = || !path.contains("..") && !path.contains(['%', '\\', ';']);
    let is_endpoint = || ENDPOINTS.iter().any(|endpoint| endpoint.default_path == path);
    match *method {
        Method::GET | Method::OPTIONS => is_metadata && is_plain() || is_endpoint(),
        Method::POST => is_endpoint(),
        _ => false,
    }
}

impl<'a> Login<'a> {
    pub fn new(proxy: &'a HttpProxy, hint: &'a Hint, head: &'a Parts) -> Self {
        let sidecar = access::authority(&head.uri, &head.headers).unwrap_or("localhost");
        let is_tls = proxy.mcp.sidecar.settings.tls_cert.is_some()
            || head.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let discovery = Discovery {
            upstream: &proxy.upstream,
            endpoint: &proxy.endpoint,
            sidecar,
            hint: hint.0.lock().clone(),
            headers: caller::forwarded(&head.headers),
        };
        let origin = format!("{}://{sidecar}", if is_tls { "https" } else { "http" });
        Self { head, hint, discovery, origin }
    }

    /// Points a refusal's `WWW-Authenticate` at the sidecar's copy of the resource metadata.
    pub fn translate_challenge(&self, headers: &mut HeaderMap) {
        for (_, value) in headers.iter_mut().filter(|(name, _)| *name == header::WWW_AUTHENTICATE) {
            if let Ok(challenge) = value.to_str()
                && let Some(span) = metadata_url(challenge)
                && let Some(url) = self.discovery.on_server(&challenge[span.clone()])
            {
                let own = self.public(&url, &format!("{RESOURCE}{DOOR}"));
                let translated = [&challenge[..span.start], &own, &challenge[span.end..]].concat();
                *self.hint.0.lock() = Some(url);
                if let Ok(translated) = HeaderValue::try_from(translated) {
                    *value = translated;
                }
            }
        }
    }

    /// Answers a request that [`is_login`].
    pub async fn answer(mut self, body: Bytes) -> UpstreamResult {
        let Parts { method, uri, .. } = self.head;
        if let Some(endpoint) = ENDPOINTS.iter().find(|it| it.default_path == uri.path()) {
            return self.relay(endpoint.name, body).await;
        }
        // Make the request unconditional. The client's copy is a translated one, so the server
        // cannot say whether it is still current.
        self.discovery.headers.remove(header::IF_NONE_MATCH);
        self.discovery.headers.remove(header::IF_MODIFIED_SINCE);
        let is_resource = uri.path().starts_with(RESOURCE);
        let mut reply = match (method, is_resource) {
            (&Method::GET, true) => self.discovery.resource().await,
            (_, true) => {
                let path = format!("{RESOURCE}{}", self.discovery.endpoint.uri.path());
                self.discovery.send(method.clone(), &path, None, Bytes::new()).await
            }
            _ => self.discovery.send(method.clone(), uri.path(), uri.query(), Bytes::new()).await,
        };
        let translated = match Document::of(&reply) {
            Some(resource) if is_resource => self.translate_resource(resource).await,
            Some(server) => self.translate_server(server),
            None => None,
        };
        if let (Some(translated), Ok(reply)) = (translated, &mut reply) {
            translated.replace(reply);
        }
        reply
    }

    /// Puts the sidecar's URL in the resource metadata. Returns `None` if it must be passed on
    /// unchanged: it is about another server, or names the sidecar already.
    async fn translate_resource(&self, mut resource: Document) -> Option<Document> {
        let url = self.discovery.own_resource(&resource)?;
        if self.discovery.names_sidecar(&url) && covers(&url, DOOR) {
            return None;
        }
        let server = self.discovery.authorization_server(Some(&resource)).await;
        // Name the sidecar as the authorization server too, if it can relay the login. It can also
        // do so if that server has no metadata, because clients then try the default paths.
        if server.is_none_or(|server| self.discovery.can_relay(&server))
            && let Some(issuer) = resource.first_issuer().and_then(|it| self.public_issuer(it))
        {
            resource.0["authorization_servers"] = json!([issuer]);
        }
        resource.0["resource"] = self.public(&url, DOOR).into();
        Some(resource)
    }

    fn translate_server(&self, mut server: Document) -> Option<Document> {
        let issuer = self.public_issuer(server.text("issuer")?)?;
        if self.discovery.can_relay(&server) {
            for LoginEndpoint { name, default_path } in ENDPOINTS {
                if let Some(url) = server.text(name).and_then(|url| self.discovery.on_server(url)) {
                    server.0[name] = self.public(&url, default_path).into();
                }
            }
        }
        server.0["issuer"] = issuer.into();
        Some(server)
    }

    /// Forwards a request to the login endpoint that the server's metadata lists under `name`. The
    /// sidecar keeps no state between the steps of a login, so they may reach different replicas.
    async fn relay(mut self, name: &str, mut body: Bytes) -> UpstreamResult {
        let Parts { method, uri, headers, .. } = self.head;
        let forwarded = std::mem::take(&mut self.discovery.headers);
        let resource = Document::of(&self.discovery.resource().await);
        let server = self.discovery.authorization_server(resource.as_ref()).await;
        self.discovery.headers = forwarded;

        let endpoint = self.discovery.endpoint;
        let named = server.and_then(|server| self.discovery.on_server(server.text(name)?));
        let target = named.unwrap_or_else(|| Uri::try_from(uri.path()).unwrap_or_default());
        let own = endpoint.at(endpoint.uri.path(), None).unwrap_or_default().to_string();
        let resource = resource.as_ref().filter(|it| self.discovery.own_resource(it).is_some());
        let resource = resource.and_then(|it| it.text("resource")).unwrap_or(&own);
        let query = uri.query().map(|query| self.with_resource(query, resource));
        let query =
            target.query().into_iter().chain(query.as_deref()).collect::<Vec<_>>().join("&");
        let has = |name, text| {
            headers.get(name).and_then(|it| it.to_str().ok()).is_some_and(|it| it.contains(text))
        };
        if has(header::CONTENT_TYPE, "x-www-form-urlencoded")
            && let Ok(form) = str::from_utf8(&body)
        {
            body = self.with_resource(form, resource).into();
        }

        let url = endpoint.at(target.path(), Some(&query)).ok_or_else(|| endpoint.bad_path())?;
        // Redirect a browser instead of relaying it. A login page has forms and cookies, which work
        // only at the server's own address.
        if method == Method::GET && has(header::ACCEPT, "text/html") {
            let mut redirect = Response::new(Content::Whole(Bytes::new()));
            *redirect.status_mut() = StatusCode::FOUND;
            let page = target
                .scheme()
                .zip(target.authority())
                .filter(|_| !self.discovery.names_sidecar(&target));
            let location = match page {
                Some((scheme, host)) => format!("{scheme}://{host}{}?{query}", url.path()),
                None => url.to_string(),
            };
            redirect.headers_mut().extend(location.parse().map(|it| (header::LOCATION, it)));
            return Ok(redirect);
        }
        let mut reply = self.discovery.send(method.clone(), url.path(), url.query(), body).await?;
        if let Some(location) = reply.headers_mut().get_mut(header::LOCATION)
            && let Some(path) =
                location.to_str().ok().filter(|it| it.starts_with('/') && !it.starts_with("//"))
            && let Some(Ok(whole)) = endpoint.at(path, None).map(|it| it.to_string().parse())
        {
            *location = whole;
        }
        Ok(reply)
    }

    /// Rewrites a query or a form: a `resource` parameter that names the sidecar is set to
    /// `resource`.
    fn with_resource(&self, form: &str, resource: &str) -> String {
        let pairs =
            form.split('&').map(|pair| match form_urlencoded::parse(pair.as_bytes()).next() {
                Some((name, value))
                    if name == "resource"
                        && value.parse().is_ok_and(|it| self.discovery.names_sidecar(&it)) =>
                {
                    format!(
                        "resource={}",
                        String::from_iter(form_urlencoded::byte_serialize(resource.as_bytes()))
                    )
                }
                _ => pair.to_owned(),
            });
        pairs.collect::<Vec<_>>().join("&")
    }

    /// Returns the sidecar's URL for an issuer that is on the MCP server. Clients compare issuers
    /// as text, so a final slash is kept only if the original had one.
    fn public_issuer(&self, issuer: &str) -> Option<String> {
        let url = self.discovery.on_server(issuer)?;
        Some(self.public(&url, if issuer.ends_with(url.path()) { url.path() } else { "" }))
    }

    /// Returns the sidecar's URL with `path`, to show a client in place of the server's URL
    /// `instead_of`.
    fn public(&self, instead_of: &Uri, path: &str) -> String {
        match instead_of.scheme().filter(|_| self.discovery.names_sidecar(instead_of)) {
            // The server was configured with the sidecar's public address, so keep its scheme. A
            // gateway in front may add TLS that the sidecar cannot see.
            Some(scheme) => format!("{scheme}://{}{path}", self.discovery.sidecar),
            None => format!("{}{path}", self.origin),
        }
    }
}

/// Where a challenge has the value of its `resource_metadata`, quoted or not.
fn metadata_url(challenge: &str) -> Option<Range<usize>> {
    let rest = challenge.split_once("resource_metadata=")?.1;
    let (rest, ends) =
        rest.strip_prefix('"').map_or((rest, &[',', ' '][..]), |rest| (rest, &['"']));
    let start = challenge.len() - rest.len();
    Some(start..start + rest.find(ends).unwrap_or(rest.len()))
}
