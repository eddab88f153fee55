//! The MCP door: streamable HTTP at `/mcp`, and the OAuth metadata that goes with it.

mod caller;

use std::{error::Error, sync::Arc};

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode, header, request::Parts};

use super::{
    access,
    body::{self, Incoming},
    reply::{self, with_status},
};
use crate::{
    sidecar::{
        cstp::Refusal,
        mcp::http::{HttpProxy, Reply},
    },
    stats::{Status, Why},
    upstream::{Outgoing, RetryPolicy, mcp::SESSION},
};

const METADATA: [&str; 3] =
    ["oauth-protected-resource", "oauth-authorization-server", "openid-configuration"];

pub struct Door(pub Arc<HttpProxy>);

/// Whether a client looks for the server's OAuth metadata at this path.
pub fn is_metadata(path: &str) -> bool {
    let name = path.strip_prefix("/.well-known/").unwrap_or_default().trim_end_matches('/');
    METADATA.contains(&name.strip_suffix("/mcp").unwrap_or(name))
}

impl Door {
    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        let body = body::read(&head.headers, body).await;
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
        let unkeyed = &self.0.mcp.sidecar.settings.mcp_unkeyed;
        let sender = caller::identify(&head.headers, head.uri.query(), unkeyed);
        let outgoing = |body| {
            let headers = caller::forwarded(&head.headers);
            self.0.endpoint.request(head.method.clone(), head.uri.query(), headers, body)
        };
        match head.method {
            Method::POST => match self.0.post(&body, sender, outgoing).await {
                (id, Reply::Forwarded(sent, status)) => {
                    with_reason(reply::forwarded(sent, &id, status), status)
                }
                (id, Reply::Hit { hit, echo }) => {
                    let mut response = reply::answer(&id, false, hit.answer.parts(echo.as_bytes()));
                    add_hit_headers(&head.headers, response.headers_mut());
                    with_status(response, hit.status)
                }
            },
            Method::GET | Method::DELETE | Method::OPTIONS => {
                let sent = Box::pin(self.0.pass(outgoing(Bytes::new()), sender)).await;
                reply::forwarded(sent, "null", Status::bypass(Why::NotCached))
            }
            // Never forwarded: another method could write without invalidating.
            _ => {
                let allow = [(header::ALLOW, "GET, POST, DELETE, OPTIONS")];
                let response = (StatusCode::METHOD_NOT_ALLOWED, allow).into_response();
                with_status(response, Status::bypass(Why::Refused))
            }
        }
    }

    /// Relays a request for OAuth metadata to the same path on the MCP server.
    pub async fn metadata(&self, request: Request<Incoming>) -> Response {
        let (head, upstream) = (request.into_parts().0, &self.0.upstream);
        if let Some(refusal) = self.check(&head) {
            return refusal;
        }
        let Parts { method, uri, headers, .. } = head;
        let Some(uri) = self.0.endpoint.at(uri.path(), uri.query()) else {
            return StatusCode::NOT_FOUND.into_response();
        };
        let call = Outgoing {
            method,
            uri,
            headers: caller::forwarded(&headers),
            body: Bytes::new(),
            circuit: None,
        };
        let sent = upstream.send(&call, RetryPolicy::Never, upstream.deadline()).await;
        reply::forwarded(sent, "null", Status::bypass(Why::NotCached))
    }

    /// The refusal of a request from a foreign page, or from this very process.
    fn check(&self, head: &Parts) -> Option<Response> {
        let sidecar = &self.0.mcp.sidecar;
        if let Err(denied) = access::not_cross_site(&sidecar.settings, &head.uri, &head.headers) {
            return Some(self.refuse(denied.status(), &denied));
        }
        let looped = sidecar.upstream.is_own(&head.headers);
        looped.then(|| self.refuse(Refusal::Loop.status(), &Refusal::Loop))
    }

    /// MCP leaves out an id that is not known, where JSON-RPC has `null`.
    fn refuse(&self, status: StatusCode, cause: &dyn Error) -> Response {
        self.0.mcp.sidecar.count_refusal();
        reply::refusal(status, "", cause)
    }
}

/// Says in the last `Cache-Status`, which is ours, why a call was forwarded uncached.
fn with_reason(mut response: Response, status: Status) -> Response {
    if let (Why::Mcp(why), header::Entry::Occupied(mut values)) =
        (status.why, response.headers_mut().entry("cache-status"))
        && let Some(own) = values.iter_mut().last()
    {
        *own = http::HeaderValue::from_static(why.header());
    }
    response
}

/// What the server would have added. The origin is in the key, so it has answered this one.
fn add_hit_headers(request: &HeaderMap, response: &mut HeaderMap) {
    if let Some(session) = request.get(SESSION) {
        response.insert(SESSION, session.clone());
    }
    if let Some(origin) = request.get(header::ORIGIN) {
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    }
}
