//! An MCP server's HTTP endpoint. Its redirects are followed here, and never reach a client.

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
    /// The server wants the path with its final slash added or taken away.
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

    /// A request to the endpoint. `query` is the caller's, and follows the endpoint's own.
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

    /// Another path on the same server.
    pub fn at(&self, path: &str, query: Option<&str>) -> Option<Uri> {
        let query = query.filter(|query| !query.is_empty()).map(|query| format!("?{query}"));
        let mut parts = self.uri.clone().into_parts();
        parts.path_and_query = Some(format!("{path}{}", query.unwrap_or_default()).parse().ok()?);
        Uri::from_parts(parts).ok()
    }

    /// The error for a path that [`Self::at`] does not take.
    pub fn bad_path(&self) -> UpstreamError {
        self.error(Failure::Unreachable(ConnectError::Network(
            "the URL to ask is not valid".into(),
        )))
    }

    /// Makes a call, and returns at the head of its reply.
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
                // Only these two say that the call was not run, so a write is still sent once.
                (307 | 308, Some(target)) if redirects < MAX_REDIRECTS => call.uri = target,
                (307 | 308, _) => {
                    return Err(
                        self.error(Failure::Unreachable(ConnectError::Network(astray(location))))
                    );
                }
                (301..=303, _) => return Err(self.error(Failure::Broken(astray(location)))),
                _ => break response,
            }
            redirects += 1;
        };
        // A 404 may come from a new server with another idea of the path, so it is learnt anew.
        let (own, used) = (self.uri.path(), call.uri.path());
        let found = response.status() != StatusCode::NOT_FOUND;
        self.other_slash.store(found && own != used && same_but_slash(own, used), Relaxed);
        match old_sse::is_possible(&call) {
            true => Box::pin(old_sse::screen(upstream, &call, response))
                .await
                .ok_or_else(|| self.error(Failure::Unreachable(ConnectError::OldTransport))),
            false => Ok(response),
        }
    }

    /// Reads the body of a reply that is no stream.
    pub async fn read(
        &self,
        upstream: &Upstream,
        body: StreamedBody,
        deadline: Deadline,
    ) -> Result<Content, UpstreamError> {
        self.within(upstream, deadline, body::read(body)).await
    }

    /// Makes a call of the sidecar's own, and returns the response among what the server sends.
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

    /// Where a redirect leads, if it stays on this server. A token is sent nowhere else.
    fn target(&self, from: &Uri, location: &str) -> Option<Uri> {
        let to: Uri = location.parse().ok().filter(|_| !location.starts_with("//"))?;
        // Behind a proxy, a server may build the URL from a name or scheme that only it can use.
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

/// Empty if the stream ends without one.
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

fn astray(location: &str) -> String {
    // The query may hold a key.
    let location = location.split('?').next().unwrap_or_default();
    format!(
        "it redirects to {location:?}, which is not followed; \
         set CSTP_QUERY_CACHE_MCP_UPSTREAM to the endpoint's final URL"
    )
}
