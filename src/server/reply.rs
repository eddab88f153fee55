//! The HTTP replies of the JSON-RPC and MCP doors.

use std::error::Error;

use axum::{body::Body, response::Response};
use http::{HeaderName, HeaderValue, StatusCode, header};

use crate::{
    jsonrpc::{self, INVALID_REQUEST, NO_ANSWER},
    stats::{Outcome, Status, Why},
    upstream::{Content, Forwarded},
};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// A stored result or error, given in parts.
pub fn answer(id: &str, is_error: bool, parts: [&[u8]; 3]) -> Response {
    json(StatusCode::OK, jsonrpc::response(id, is_error, parts))
}

/// The backend's reply, or why there is none.
pub fn forwarded(sent: Forwarded, id: &str, status: Status) -> Response {
    let response = match sent {
        Ok(response) => response.map(|content| match content {
            Content::Whole(bytes) => bytes.into(),
            Content::Streamed(stream) => Body::new(stream),
        }),
        Err(failure) => json(failure.status(), jsonrpc::error(id, NO_ANSWER, &failure)),
    };
    with_status(response, status)
}

/// For a request that a door does not forward.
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
