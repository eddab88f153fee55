//! Serves JSON-RPC at `/cstp`, and forwards the CSTP server's health check and agent card.

use std::sync::Arc;

use axum::{extract::State, response::Response};
use bytes::Bytes;
use http::{HeaderMap, Method, Request, Uri, header};
use serde_json::json;

use super::{
    access,
    body::{self, Incoming},
    reply::{self, with_status},
};
use crate::{
    json::Object,
    sidecar::{
        Sidecar,
        cstp::{Reply, ReplyBody},
        refusal::Refusal,
    },
    stats::{Status, Why},
    upstream::{Content, Outgoing, RetryPolicy, headers},
};

pub async fn call(sidecar: &Arc<Sidecar>, request: Request<Incoming>) -> Response {
    let (mut head, body) = request.into_parts();
    match body::read(&mut head.headers, body).await {
        Ok(body) => respond(sidecar.call(&body, &head.headers).await),
        Err(fault) => reply::refusal(fault.status(), "null", &fault),
    }
}

pub async fn health(State(sidecar): State<Arc<Sidecar>>, uri: Uri, headers: HeaderMap) -> Response {
    respond(forward_without_body(&sidecar, Method::GET, &uri, &headers).await)
}

/// Forwards a CORS preflight, because the backend decides which web pages may call it.
pub async fn preflight(
    State(sidecar): State<Arc<Sidecar>>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    respond(forward_without_body(&sidecar, Method::OPTIONS, &uri, &headers).await)
}

/// Returns the server's agent card with the sidecar's URL in place of the server's. Otherwise a
/// client that follows the card would go around the cache.
pub async fn agent_card(
    State(sidecar): State<Arc<Sidecar>>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let mut reply = forward_without_body(&sidecar, Method::GET, &uri, &headers).await;
    if let ReplyBody::Forwarded(response) = &mut reply.body
        && let Some(card) = response.body().whole()
        && let Some(url) = Object::parse(card).and_then(|members| members.get("url")?.span(card))
    {
        let scheme = if sidecar.settings.tls_cert.is_some() { "https" } else { "http" };
        let own = json!(format!(
            "{scheme}://{}",
            access::authority(&uri, &headers).unwrap_or("localhost")
        ));
        let card = [&card[..url.start], own.to_string().as_bytes(), &card[url.end..]].concat();
        response.headers_mut().remove(header::CONTENT_LENGTH);
        *response.body_mut() = Content::Whole(card.into());
    }
    respond(reply)
}

fn respond(Reply { id, status, body }: Reply) -> Response {
    match body {
        ReplyBody::Answer { hit, text } => {
            with_status(reply::answer(id, hit.answer.negative, &hit.answer, text), status)
        }
        ReplyBody::Forwarded(response) => reply::forwarded(Ok(response), id, status),
        ReplyBody::Failed(failure) => reply::forwarded(Err(failure), id, status),
        ReplyBody::Refused(refusal) => reply::refusal(refusal.status(), id, &refusal),
    }
}

/// Forwards a request with no body to one of the fixed routes.
async fn forward_without_body(
    sidecar: &Sidecar,
    method: Method,
    uri: &Uri,
    incoming: &HeaderMap,
) -> Reply<'static> {
    let uri = format!("{}{}", sidecar.settings.upstream, uri.path().trim_end_matches('/')).parse();
    let (Ok(uri), false) = (uri, sidecar.upstream.is_own(incoming)) else {
        return sidecar.refuse(Refusal::Loop);
    };
    let call = Outgoing {
        method,
        uri,
        headers: headers::forwarded(incoming),
        body: Bytes::new(),
        circuit: None,
    };
    let forwarded =
        sidecar.upstream.send(&call, RetryPolicy::Never, sidecar.upstream.deadline()).await;
    Reply { id: "null", status: Status::bypass(Why::NotCached), body: forwarded.into() }
}
