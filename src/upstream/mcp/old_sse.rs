//! Detects a server that speaks the HTTP+SSE transport of MCP 2024-11-05. The sidecar does not
//! support that transport, and without this check a client would wait for ever instead of getting
//! an error.
//!
//! Such a server answers a GET with an event stream whose first event, `endpoint`, names another
//! URL to post messages to.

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

/// How long to wait for a stream's first event. An old server sends `endpoint` at once, but a newer
/// server's stream may stay silent.
const FIRST_EVENT_TIMEOUT: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PEEKED: usize = 4 << 10;

/// Whether the check is needed for this call. It is not if the call's headers show that its client
/// has already completed a handshake on the newer transport.
pub fn needs_check(call: &Outgoing) -> bool {
    let has = |name| call.headers.contains_key(name);
    !has(SESSION) && (call.method == Method::POST || call.method == Method::GET && !has(VERSION))
}

/// Returns `None` if the server speaks the old transport, and otherwise the reply, unchanged. If a
/// POST was not answered properly, it makes a GET of its own to find out.
pub async fn unless_old_server(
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

/// Whether this is how an old server would answer a POST. Newer servers send a 400 or a 404 too,
/// but with a JSON body.
fn leaves_unanswered<B>(call: &Outgoing, response: &Response<B>) -> bool {
    let kind = response.headers().get(header::CONTENT_TYPE);
    match response.status().as_u16() {
        405 => true,
        400 | 404 => !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/json")),
        // An old server may accept a POST with 202. Act on that only for `initialize`: any other
        // call may now be running, and the error would wrongly say that it was never sent.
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

/// Reads the start of an event stream. Returns `None` if it has an `endpoint` event, and otherwise
/// the response with what was read put back.
async fn peek(response: Response<StreamedBody>) -> Option<Response<StreamedBody>> {
    if !is_event_stream(response.headers()) {
        return Some(response);
    }
    let (head, mut body) = response.into_parts();
    let (mut parser, mut peeked, mut size) = (Parser::default(), Vec::new(), 0);
    // This yields `None` once it has seen enough, `Some(None)` if the stream ends first, and
    // `Some(Some(error))` if the stream breaks.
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
