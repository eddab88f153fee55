//! Calls an MCP server's HTTP endpoint. Redirects are followed here, because a client that was
//! given one would go around the sidecar.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, Uri, header};

use super::{
    headers::is_event_stream,
    old_sse,
    sse::{Event, Parser},
};
use crate::upstream::{
    ConnectError, Content, Failure, Outgoing, RetryPolicy, StreamedBody, Upstream, UpstreamError,
    body, root_cause,
};
use crate::{BoxError, cache::Deadline, config::Settings, jsonrpc::Message};

const MAX_REDIRECTS: usize = 3;

pub struct Endpoint {
    pub uri: Uri,
    /// Set once the server has redirected to the same path with a final slash added or removed.
    /// Later calls then go straight there.
    other_slash: AtomicBool,
}

impl Endpoint {
    pub fn new(settings: &Settings) -> Result<Self, http::uri::InvalidUri> {
        let uri = match &settings.mcp_upstream {
            Some(uri) => uri.clone(),
            None => format!("{}/mcp", settings.upstream).parse()?,
        };
        Ok(Self { uri, other_slash: AtomicBool::new(false) })
    }

    /// Builds a request to the endpoint. `query` is the query of the caller's URL, and is appended
    /// to the endpoint's own.
    pub fn request(
        &self,
        method: Method,
        query: Option<&str>,
        headers: HeaderMap,
        body: Bytes,
    ) -> Outgoing {
        let path = match (self.uri.path(), self.other_slash.load(Relaxed)) {
            (path, false) => path.to_owned(),
            (path, true) => path.strip_suffix('/').map_or(format!("{path}/"), str::to_owned),
        };
        let query = self.uri.query().into_iter().chain(query).collect::<Vec<_>>().join("&");
        let uri = self.at(&path, Some(&query)).unwrap_or_else(|| self.uri.clone());
        Outgoing { method, uri, headers, body, circuit: None }
    }

    /// Builds the URL of another path on the same server.
    pub fn at(&self, path: &str, query: Option<&str>) -> Option<Uri> {
        let query = query.filter(|query| !query.is_empty()).map(|query| format!("?{query}"));
        let mut parts = self.uri.clone().into_parts();
        parts.path_and_query = Some(format!("{path}{}", query.unwrap_or_default()).parse().ok()?);
        Uri::from_parts(parts).ok()
    }

    /// The error to report when [`Self::at`] returns `None`.
    pub fn bad_path(&self) -> UpstreamError {
        self.error(Failure::Unreachable(ConnectError::Network(
            "the URL to ask is not valid".into(),
        )))
    }

    /// Makes a call, following redirects, and returns once the reply's headers have come.
    pub async fn open(
        &self,
        upstream: &Upstream,
        mut call: Outgoing,
        retry: RetryPolicy,
        deadline: Deadline,
    ) -> Result<Response<StreamedBody>, UpstreamError> {
        let mut redirects = 0;
        let response = loop {
            let response = upstream.open(&call, retry, deadline).await?;
            let location = response.headers().get(header::LOCATION);
            let location = location.and_then(|value| value.to_str().ok()).unwrap_or_default();
            match (response.status().as_u16(), self.target(&call.uri, location)) {
                // Only 307 and 308 promise that the call was not run. Following any other redirect
                // could send a write twice.
                (307 | 308, Some(target)) if redirects < MAX_REDIRECTS => call.uri = target,
                (307 | 308, _) => {
                    return Err(self.error(Failure::Unreachable(ConnectError::Network(
                        unfollowed_redirect(location),
                    ))));
                }
                (301..=303, _) => {
                    return Err(self.error(Failure::Broken(unfollowed_redirect(location))));
                }
                _ => break response,
            }
            redirects += 1;
        };
        // Remember which spelling of the path worked. After a 404, go back to the configured one,
        // because the server may have been replaced by one that wants that.
        let (own, used) = (self.uri.path(), call.uri.path());
        let found = response.status() != StatusCode::NOT_FOUND;
        self.other_slash.store(found && own != used && same_but_slash(own, used), Relaxed);
        match old_sse::needs_check(&call) {
            true => Box::pin(old_sse::unless_old_server(upstream, &call, response))
                .await
                .ok_or_else(|| self.error(Failure::Unreachable(ConnectError::OldTransport))),
            false => Ok(response),
        }
    }

    /// Reads the body of a reply that is not an event stream.
    pub async fn read(
        &self,
        upstream: &Upstream,
        body: StreamedBody,
        deadline: Deadline,
    ) -> Result<Content, UpstreamError> {
        self.within(upstream, deadline, body::read(body)).await
    }

    /// Makes a call on the sidecar's own behalf, and returns the JSON-RPC response. If the server
    /// answers with an event stream, its other messages are skipped.
    pub async fn ask(
        &self,
        upstream: &Upstream,
        call: Outgoing,
        deadline: Deadline,
    ) -> Result<Response<Bytes>, UpstreamError> {
        let (head, body) =
            self.open(upstream, call, RetryPolicy::Never, deadline).await?.into_parts();
        let response = match is_event_stream(&head.headers) {
            true => self.within(upstream, deadline, first_response(body)).await?,
            false => {
                self.read(upstream, body, deadline).await?.whole().cloned().unwrap_or_default()
            }
        };
        Ok(Response::from_parts(head, response))
    }

    /// Returns where a redirect leads, but only on this same server, so that the caller's token is
    /// never sent to another.
    fn target(&self, from: &Uri, location: &str) -> Option<Uri> {
        let to: Uri = location.parse().ok().filter(|_| !location.starts_with("//"))?;
        // A server behind a proxy may redirect to an internal name of its own. If only the final
        // slash of the path changes, ignore that name and keep ours.
        let stays = to.authority().is_none_or(|other| Some(other) == self.uri.authority())
            || to.path() != from.path() && same_but_slash(to.path(), from.path());
        self.at(to.path(), to.query().or(from.query()))
            .filter(|_| stays && to.path().starts_with('/'))
    }

    async fn within<T>(
        &self,
        upstream: &Upstream,
        deadline: Deadline,
        reading: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, UpstreamError> {
        match deadline.run(reading).await {
            Some(read) => read.map_err(|error| self.error(Failure::Broken(root_cause(&*error)))),
            None => Err(self.error(Failure::TimedOut(upstream.timeout))),
        }
    }

    fn error(&self, failure: Failure) -> UpstreamError {
        UpstreamError::new(&self.uri, failure)
    }
}

/// Returns the first JSON-RPC response in an event stream, or no bytes if the stream ends without
/// one.
async fn first_response(mut stream: StreamedBody) -> Result<Bytes, BoxError> {
    let mut parser = Parser::default();
    while let Some(data) = body::next_data(&mut stream).await? {
        for event in parser.feed(&data) {
            if let Event::Message(data) = event
                && matches!(Message::parse(&data), Message::Response { .. })
            {
                return Ok(data.into());
            }
        }
    }
    Ok(Bytes::new())
}

fn same_but_slash(a: &str, b: &str) -> bool {
    a.strip_suffix('/').unwrap_or(a) == b.strip_suffix('/').unwrap_or(b)
}

fn unfollowed_redirect(location: &str) -> String {
    // Leave the query out of the message, because it may hold an API key.
    let location = location.split('?').next().unwrap_or_default();
    format!(
        "it redirects to {location:?}, which is not followed; \
         set CSTP_QUERY_CACHE_MCP_UPSTREAM to the endpoint's final URL"
    )
}
