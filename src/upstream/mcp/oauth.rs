//! Finds an MCP server's OAuth metadata. It sends requests to that server only, whatever other
//! hosts the metadata names.
//!
//! There are two documents. The resource metadata (RFC 9728) names the server and its authorization
//! servers. An authorization server's metadata (RFC 8414) names the endpoints for logging in.

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, Uri, header};
use serde_json::{Map, Value};

use super::endpoint::Endpoint;
use crate::upstream::{
    Content, Outgoing, RetryPolicy, Upstream, UpstreamResult,
    proxy::{is_local, port},
};

pub const RESOURCE: &str = "/.well-known/oauth-protected-resource";
pub const AUTHORIZATION_SERVER: &str = "/.well-known/oauth-authorization-server";
pub const OPENID: &str = "/.well-known/openid-configuration";

/// One of the endpoints that a client uses to log in.
pub struct LoginEndpoint {
    /// Its name in an authorization server's metadata.
    pub name: &'static str,
    /// The path that clients try if there is no metadata.
    pub default_path: &'static str,
}

pub const ENDPOINTS: [LoginEndpoint; 4] = [
    LoginEndpoint { name: "authorization_endpoint", default_path: "/authorize" },
    LoginEndpoint { name: "token_endpoint", default_path: "/token" },
    LoginEndpoint { name: "registration_endpoint", default_path: "/register" },
    LoginEndpoint { name: "revocation_endpoint", default_path: "/revoke" },
];

/// A metadata document of either kind.
pub struct Document(pub Map<String, Value>);

pub struct Discovery<'a> {
    pub upstream: &'a Upstream,
    pub endpoint: &'a Endpoint,
    /// The host and port by which the client reached the sidecar. The server may be configured to
    /// call these its public address, and then its metadata names them.
    pub sidecar: &'a str,
    /// The URL of the resource metadata, if one of the server's refusals has named it.
    pub hint: Option<Uri>,
    pub headers: HeaderMap,
}

impl Document {
    pub fn of(reply: &UpstreamResult) -> Option<Self> {
        let reply = reply.as_ref().ok().filter(|reply| reply.status() == StatusCode::OK)?;
        serde_json::from_slice(reply.body().whole()?).ok().map(Self)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str()
    }

    /// The first authorization server that resource metadata lists, which is the one that clients
    /// use.
    pub fn first_issuer(&self) -> Option<&str> {
        self.0.get("authorization_servers")?.get(0)?.as_str()
    }

    /// Makes this document the body of `reply`. Its signature and the reply's `ETag` are removed,
    /// because they were for the document before it was changed.
    pub fn replace(mut self, reply: &mut Response<Content>) {
        self.0.remove("signed_metadata");
        reply.headers_mut().remove(header::CONTENT_LENGTH);
        reply.headers_mut().remove(header::ETAG);
        *reply.body_mut() = Content::Whole(Value::from(self.0).to_string().into());
    }
}

impl Discovery<'_> {
    pub fn names_sidecar(&self, url: &Uri) -> bool {
        url.authority().is_some_and(|authority| *authority == *self.sidecar)
    }

    /// Parses a URL, and returns it if it points at the MCP server, by either the server's address
    /// or the sidecar's.
    pub fn on_server(&self, url: &str) -> Option<Uri> {
        let (url, server) = (url.parse::<Uri>().ok()?, &self.endpoint.uri);
        let (host, own) = (url.host()?, server.host()?);
        let same_host = host.eq_ignore_ascii_case(own) || is_local(host) && is_local(own);
        (same_host && port(&url) == port(server) || self.names_sidecar(&url)).then_some(url)
    }

    /// Returns the `resource` that the metadata names, if that is this very server. Clients make
    /// the same check, so that a server cannot obtain a token meant for another. The sidecar
    /// rewrites that name, so it must make the check for them.
    pub fn own_resource(&self, resource: &Document) -> Option<Uri> {
        let url = self.on_server(resource.text("resource")?)?;
        (self.names_sidecar(&url) || covers(&url, self.endpoint.uri.path())).then_some(url)
    }

    /// Whether a login at this authorization server can go through the sidecar's address.
    pub fn can_relay(&self, server: &Document) -> bool {
        let is_here = |name| server.text(name).and_then(|url| self.on_server(url)).is_some();
        // With this option, the server names itself in the redirect that ends a login. The client
        // would reject that name, having been shown the sidecar's.
        let names_itself = server.0.get("authorization_response_iss_parameter_supported");
        is_here("authorization_endpoint")
            && is_here("token_endpoint")
            && names_itself != Some(&Value::Bool(true))
    }

    /// Fetches the resource metadata, from the hinted URL or else from the standard paths.
    pub async fn resource(&self) -> UpstreamResult {
        let own = format!("{RESOURCE}{}", self.endpoint.uri.path());
        let hint = self.hint.as_ref().map(|url| (url.path(), url.query()));
        let usual = [(own.trim_end_matches('/'), None), (RESOURCE, None)];
        self.first_found(hint.into_iter().chain(usual).collect()).await
    }

    /// The metadata of the resource's authorization server, if that is on the MCP server.
    pub async fn authorization_server(&self, resource: Option<&Document>) -> Option<Document> {
        let issuer = match resource.and_then(Document::first_issuer) {
            Some(issuer) => self.on_server(issuer)?,
            None => Uri::default(),
        };
        let path = issuer.path().trim_end_matches('/');
        let paths =
            [[AUTHORIZATION_SERVER, path], [OPENID, path], [path, OPENID]].map(|it| it.concat());
        Document::of(&self.first_found(paths.iter().map(|path| (&**path, None)).collect()).await)
    }

    pub async fn send(
        &self,
        method: Method,
        path: &str,
        query: Option<&str>,
        body: Bytes,
    ) -> UpstreamResult {
        let uri = self.endpoint.at(path, query).ok_or_else(|| self.endpoint.bad_path())?;
        let call = Outgoing { method, uri, headers: self.headers.clone(), body, circuit: None };
        self.upstream.send(&call, RetryPolicy::Never, self.upstream.deadline()).await
    }

    /// Tries each path and query in turn. It returns the first reply that is not a 3xx or a 4xx, or
    /// else the last.
    async fn first_found(&self, mut places: Vec<(&str, Option<&str>)>) -> UpstreamResult {
        places.dedup();
        loop {
            let (path, query) = places.remove(0);
            let reply = self.send(Method::GET, path, query, Bytes::new()).await?;
            if places.is_empty() || !matches!(reply.status().as_u16(), 300..500) {
                return Ok(reply);
            }
        }
    }
}

/// Whether a token for this resource is good at this path.
pub fn covers(resource: &Uri, path: &str) -> bool {
    let rest = path.strip_prefix(resource.path().trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
