//! Builds the HTTP replies to JSON-RPC and MCP calls.

use std::{convert::Infallible, error::Error, sync::LazyLock};

use axum::{body::Body, response::Response};
use bytes::Bytes;
use futures_util::stream;
use http::{HeaderName, HeaderValue, StatusCode, header};

use crate::{
    cache::Answer,
    jsonrpc::{self, INVALID_REQUEST, NO_ANSWER},
    stats::{Outcome, Status, Why},
    upstream::{Content, UpstreamResult},
};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
/// Building a header's value checks each of its bytes, so that is done once for each outcome.
static CACHE_STATUSES: LazyLock<[HeaderValue; Outcome::ALL.len()]> =
    LazyLock::new(|| Outcome::ALL.map(|outcome| HeaderValue::from_static(outcome.header())));

/// An entry up to this size is copied into its reply. A larger one is sent straight from the cache,
/// so that many slow readers of it do not each hold a copy.
pub const MAX_COPIED: usize = 64 << 10;

/// Builds the reply for a stored result or error. If the answer repeats the text of its question,
/// this caller's `text` is put there.
pub fn answer(id: &str, is_error: bool, answer: &Answer, text: &str) -> Response {
    let [start, middle, end] = answer.parts(text.as_bytes());
    if answer.body.len() <= MAX_COPIED {
        return json(StatusCode::OK, jsonrpc::response(id, is_error, [start, middle, end]));
    }
    let envelope = jsonrpc::response(id, is_error, [&[]; 3]);
    let (open, close) = envelope.split_at(envelope.len() - 1);
    let parts = [open, start, middle, end, close];
    let mut response = json(StatusCode::OK, Vec::new()).map(|_| uncopied(&parts, &answer.body));
    let length: usize = parts.iter().map(|part| part.len()).sum();
    response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    response
}

/// Builds a body from `parts`. The parts that are slices of `source` share its memory, and the
/// others are copied.
pub fn uncopied(parts: &[&[u8]], source: &Bytes) -> Body {
    let pieces = parts.iter().filter(|part| !part.is_empty()).map(|part| {
        Ok::<_, Infallible>(match source.as_ptr_range().contains(&part.as_ptr()) {
            true => source.slice_ref(part),
            false => Bytes::copy_from_slice(part),
        })
    });
    Body::from_stream(stream::iter(pieces.collect::<Vec<_>>()))
}

/// Passes on the backend's reply, or a JSON-RPC error that says why there is none.
pub fn forwarded(sent: UpstreamResult, id: &str, status: Status) -> Response {
    let response = match sent {
        Ok(response) => response.map(|content| match content {
            Content::Whole(bytes) => bytes.into(),
            Content::Streamed(stream) => Body::new(stream),
        }),
        Err(failure) => json(failure.status(), jsonrpc::error(id, NO_ANSWER, &failure)),
    };
    with_status(response, status)
}

/// Builds the error for a request that the sidecar refuses without forwarding it.
pub fn refusal(status: StatusCode, id: &str, cause: &dyn Error) -> Response {
    with_status(
        json(status, jsonrpc::error(id, INVALID_REQUEST, cause)),
        Status::bypass(Why::Refused),
    )
}

pub fn json(status: StatusCode, body: Vec<u8>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
    response
}

/// Adds the `Cache-Status` header, after any from caches nearer the backend. A hit also gets `Age`,
/// and a semantic hit `Cache-Similarity`.
pub fn with_status(mut response: Response, status: Status) -> Response {
    let headers = response.headers_mut();
    headers.append(CACHE_STATUS, CACHE_STATUSES[status.outcome as usize].clone());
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
