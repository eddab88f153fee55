//! Serves MCP's streamable HTTP transport at `/mcp`, and the OAuth login that goes with it.

mod caller;
mod oauth;

use std::{error::Error, sync::Arc};

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode, header, request::Parts};

pub use self::oauth::is_login;
use self::oauth::{Hint, Login};
use super::{
    access,
    body::{self, Incoming},
    reply::{self, with_status},
};
use crate::{
    sidecar::{
        mcp::http::{HttpProxy, Reply, ReplyBody},
        refusal::Refusal,
    },
    stats::{Status, Why},
    upstream::{UpstreamResult, mcp::SESSION},
};

pub struct Door {
    proxy: Arc<HttpProxy>,
    hint: Hint,
}

impl Door {
    pub fn new(proxy: Arc<HttpProxy>) -> Self {
        Self { proxy, hint: Hint::default() }
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        let (mut head, body) = request.into_parts();
        let body = body::read(&mut head.headers, body).await;
        if let Some(refusal) = self.check(&head) {
            return refusal;
        }
        let body = match body {
            Ok(body) => body,
            Err(fault) => return self.refuse(fault.status(), &fault),
        };
        if let Err(refusal) = Refusal::check(&body) {
            return self.refuse(refusal.status(), &refusal);
        }
        let unkeyed = &self.proxy.mcp.sidecar.settings.mcp_unkeyed;
        let sender = caller::identify(&head.headers, head.uri.query(), unkeyed);
        let outgoing = |body| {
            let headers = caller::forwarded(&head.headers);
            self.proxy.endpoint.request(head.method.clone(), head.uri.query(), headers, body)
        };
        match head.method {
            Method::POST => match self.proxy.post(&body, sender, outgoing).await {
                Reply { id, body: ReplyBody::Forwarded(sent, status) } => {
                    with_reason(self.forwarded(&head, sent, &id, status), status)
                }
                Reply { id, body: ReplyBody::Hit { hit, echo } } => {
                    let mut response = reply::answer(&id, false, &hit.answer, &echo);
                    add_hit_headers(&head.headers, response.headers_mut());
                    with_status(response, hit.status)
                }
            },
            Method::GET | Method::DELETE | Method::OPTIONS => {
                let sent = Box::pin(self.proxy.pass(outgoing(Bytes::new()), sender)).await;
                self.forwarded(&head, sent, "null", Status::bypass(Why::NotCached))
            }
            // Any other HTTP method is not forwarded, because it might write without the cache
            // knowing.
            _ => {
                let allow = [(header::ALLOW, "GET, POST, DELETE, OPTIONS")];
                let response = (StatusCode::METHOD_NOT_ALLOWED, allow).into_response();
                with_status(response, Status::bypass(Why::Refused))
            }
        }
    }

    /// Answers a request that [`is_login`].
    pub async fn login(&self, request: Request<Incoming>) -> Response {
        let (mut head, body) = request.into_parts();
        let body = body::read(&mut head.headers, body).await;
        let sent = match (self.check(&head), body) {
            (Some(refusal), _) => return refusal,
            (None, Err(fault)) => return self.refuse(fault.status(), &fault),
            (None, Ok(body)) => Login::new(&self.proxy, &self.hint, &head).answer(body).await,
        };
        reply::forwarded(sent, "null", Status::bypass(Why::NotCached))
    }

    fn forwarded(&self, head: &Parts, sent: UpstreamResult, id: &str, status: Status) -> Response {
        let mut response = reply::forwarded(sent, id, status);
        if response.headers().contains_key(header::WWW_AUTHENTICATE) {
            Login::new(&self.proxy, &self.hint, head).translate_challenge(response.headers_mut());
        }
        response
    }

    /// Returns a refusal if the request comes from a web page that is not allowed, or has looped
    /// back from this same process.
    fn check(&self, head: &Parts) -> Option<Response> {
        let sidecar = &self.proxy.mcp.sidecar;
        if let Err(denied) = access::not_cross_site(&sidecar.settings, &head.uri, &head.headers) {
            return Some(self.refuse(denied.status(), &denied));
        }
        let looped = sidecar.upstream.is_own(&head.headers);
        looped.then(|| self.refuse(Refusal::Loop.status(), &Refusal::Loop))
    }

    /// Builds a refusal with no id. Where plain JSON-RPC would send `null` for an unknown id, MCP
    /// leaves the member out.
    fn refuse(&self, status: StatusCode, cause: &dyn Error) -> Response {
        self.proxy.mcp.sidecar.count_refusal();
        reply::refusal(status, "", cause)
    }
}

/// Adds to `Cache-Status` the reason for which a call was not cached. The header's last value is
/// the sidecar's own.
fn with_reason(mut response: Response, status: Status) -> Response {
    if let (Why::Mcp(why), header::Entry::Occupied(mut values)) =
        (status.why, response.headers_mut().entry("cache-status"))
        && let Some(own) = values.iter_mut().last()
    {
        *own = http::HeaderValue::from_static(why.header());
    }
    response
}

/// Repeats the request's session id in a hit's headers, as the server would have done.
fn add_hit_headers(request: &HeaderMap, response: &mut HeaderMap) {
    if let Some(session) = request.get(SESSION) {
        response.insert(SESSION, session.clone());
    }
}
