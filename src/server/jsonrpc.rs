//! The JSON-RPC door at `/cstp`, and the server's two other routes.

use std::sync::Arc;

use axum::{body::Body, extract::State, response::Response};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri, header};
use serde_json::json;

use super::{
    access,
    body::{self, Incoming},
};
use crate::{
    json::Object,
    policy::cstp::reply::INVALID_REQUEST,
    sidecar::{
        Sidecar,
        rpc::{Refusal, Reply, ReplyBody},
    },
    stats::{Outcome, Status, Why},
    upstream::{Content, Outgoing, Sending, headers},
};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// The code of an error for a call that the backend did not answer. It is outside the range that
/// JSON-RPC reserves, so it cannot be taken for one of the server's.
pub const NO_ANSWER: i64 = -31000;

pub async fn call(sidecar: &Arc<Sidecar>, request: Request<Incoming>) -> Response {
    let (head, body) = request.into_parts();
    match body::read(&head.headers, body).await {
        Ok(body) => respond(sidecar.call(&body, &head.headers).await),
        Err(fault) => with_status(
            error(fault.status(), "null", INVALID_REQUEST, &fault),
            Status::bypass(Why::Refused),
        ),
    }
}

pub async fn health(State(sidecar): State<Arc<Sidecar>>, uri: Uri, headers: HeaderMap) -> Response {
    respond(probe(&sidecar, &uri, &headers).await)
}

/// The server's card with the sidecar's URL, so that a client that follows it stays on the sidecar.
pub async fn agent_card(
    State(sidecar): State<Arc<Sidecar>>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let mut reply = probe(&sidecar, &uri, &headers).await;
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

/// A JSON-RPC error of the sidecar's own. `id` is JSON.
pub fn error(status: StatusCode, id: &str, code: i64, cause: &dyn std::error::Error) -> Response {
    let error = json!({"code": code, "message": format!("cstp-cache: {cause}")});
    let mut response = envelope(id, true, [error.to_string().as_bytes(), &[], &[]]);
    *response.status_mut() = status;
    response
}

/// A JSON-RPC response around a result or an error, given in parts. `id` is JSON.
pub fn envelope(id: &str, is_error: bool, [start, middle, end]: [&[u8]; 3]) -> Response {
    let member: &[u8] = if is_error { br#","error":"# } else { br#","result":"# };
    let body =
        [br#"{"jsonrpc":"2.0","id":"#, id.as_bytes(), member, start, middle, end, b"}"].concat();
    let mut response = Response::new(body.into());
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// Adds `Cache-Status`, after that of any cache further upstream, and a hit's `Age`.
pub fn with_status(mut response: Response, status: Status) -> Response {
    let headers = response.headers_mut();
    headers.append(CACHE_STATUS, HeaderValue::from_static(status.outcome.header()));
    if status.outcome.is_hit() {
        headers.insert(header::AGE, status.age.as_secs().into());
    }
    if let (Outcome::Semantic, Some(similarity)) = (status.outcome, status.similarity)
        && let Ok(similarity) = HeaderValue::try_from(format!("{similarity:.4}"))
    {
        headers.insert("cache-similarity", similarity);
    }
    response
}

fn respond(reply: Reply) -> Response {
    let response = match reply.body {
        ReplyBody::Answer { hit, text } => {
            envelope(reply.id, hit.answer.negative, hit.answer.parts(text.as_bytes()))
        }
        ReplyBody::Forwarded(response) => response.map(|content| match content {
            Content::Whole(bytes) => bytes.into(),
            Content::Streamed(stream) => Body::new(stream),
        }),
        ReplyBody::Failed(failure) => error(failure.status(), reply.id, NO_ANSWER, &failure),
        ReplyBody::Refused(refusal) => error(refusal.status(), reply.id, INVALID_REQUEST, &refusal),
    };
    with_status(response, reply.status)
}

/// Forwards a GET of one of the fixed routes.
async fn probe(sidecar: &Sidecar, uri: &Uri, incoming: &HeaderMap) -> Reply<'static> {
    let uri = format!("{}{}", sidecar.settings.upstream, uri.path()).parse();
    let (Ok(uri), false) = (uri, sidecar.upstream.is_own(incoming)) else {
        return sidecar.refuse(Refusal::Loop);
    };
    let call = Outgoing {
        method: Method::GET,
        uri,
        headers: headers::forwarded(incoming),
        body: Bytes::new(),
    };
    let forwarded = sidecar.upstream.send(&call, Sending::Probe, sidecar.upstream.deadline()).await;
    Reply { id: "null", status: Status::bypass(Why::NotCached), body: forwarded.into() }
}
