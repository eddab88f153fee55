//! Tells a server on MCP's HTTP+SSE transport of 2024-11-05, whose clients would wait for ever.
//!
//! Such a server opens a stream whose first event names another URL to post messages to.

use std::time::Duration;

use futures_util::stream;
use http::{HeaderValue, Method, Response, header};
use http_body_util::{BodyExt, StreamBody};
use tokio::time::timeout;

use super::{
    headers::{SESSION, VERSION, is_event_stream},
    sse::Parser,
};
use crate::{
    cache::Deadline,
    json::Object,
    upstream::{
        Outgoing, RetryPolicy, Upstream,
        body::{StreamedBody, next_data, put_back},
    },
};

/// That event follows the head at once. Another server's stream may stay silent.
const FIRST_EVENT_TIMEOUT: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PEEKED: usize = 4 << 10;

/// Whether nothing in the call shows that its client has been through a newer handshake.
pub fn is_possible(call: &Outgoing) -> bool {
    let has = |name| call.headers.contains_key(name);
    !has(SESSION) && (call.method == Method::POST || call.method == Method::GET && !has(VERSION))
}

/// Gives the reply back whole, unless it comes from such a server.
pub async fn screen(
    upstream: &Upstream,
    call: &Outgoing,
    response: Response<StreamedBody>,
) -> Option<Response<StreamedBody>> {
    if call.method == Method::POST && leaves_unanswered(call, &response) {
        let (probe, deadline) = (probe(call), Deadline::after(upstream.timeout.min(PROBE_TIMEOUT)));
        if let Ok(stream) = upstream.open(&probe, RetryPolicy::Never, deadline).await {
            peek(stream).await?;
        }
    }
    peek(response).await
}

/// Whether this is what such a server makes of a POST. Newer ones explain a 400 or 404 in JSON.
fn leaves_unanswered<B>(call: &Outgoing, response: &Response<B>) -> bool {
    let kind = response.headers().get(header::CONTENT_TYPE);
    match response.status().as_u16() {
        405 => true,
        400 | 404 => !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/json")),
        // Only a handshake: any other call may be running, and must not pass for one never sent.
        202 => Object::parse(&call.body)
            .and_then(|it| it.string("method"))
            .is_some_and(|it| it == "initialize"),
        _ => false,
    }
}

/// The GET with which a client of that transport would start.
fn probe(call: &Outgoing) -> Outgoing {
    let mut headers = call.headers.clone();
    headers.remove(header::CONTENT_TYPE);
    headers.insert(header::ACCEPT, HeaderValue::from_static("text/event-stream"));
    let uri = call.uri.clone();
    Outgoing { method: Method::GET, uri, headers, body: Default::default(), circuit: None }
}

async fn peek(response: Response<StreamedBody>) -> Option<Response<StreamedBody>> {
    if !is_event_stream(response.headers()) {
        return Some(response);
    }
    let (head, mut body) = response.into_parts();
    let (mut parser, mut peeked, mut size) = (Parser::default(), Vec::new(), 0);
    // Gives `Some` if the stream ends, with its error if it broke.
    let peeking = async {
        while let Some(data) = next_data(&mut body).await.transpose() {
            let Ok(data) = data else { return Some(data.err()) };
            size += data.len();
            let has_event = size > MAX_PEEKED || !parser.feed(&data).is_empty();
            peeked.push(data);
            if has_event || parser.resumable || parser.names_endpoint {
                return None;
            }
        }
        Some(None)
    };
    if let Ok(Some(end)) = timeout(FIRST_EVENT_TIMEOUT, peeking).await {
        body = StreamBody::new(stream::iter(end.map(Err))).boxed_unsync();
    }
    (!parser.names_endpoint).then(|| Response::from_parts(head, put_back(peeked, body)))
}
