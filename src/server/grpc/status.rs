//! Converts the cache's outcomes and the backend's errors to gRPC messages and status codes.

use http::StatusCode;
use tonic::{Code, Status, metadata::MetadataValue};

use crate::{
    json::{Json, Object},
    jsonrpc::{INVALID_PARAMS, INVALID_REQUEST, METHOD_NOT_FOUND, PARSE_ERROR, Payload},
    policy::cstp::reply,
    proto::{self, CacheInfo},
    server::access::Denied,
    sidecar::refusal::Refusal,
    stats::{self, Outcome},
    upstream::{Failure, UpstreamError},
};

/// The longest message of a status, in bytes. With [`MAX_DETAIL`] it must stay under the 8 KiB of
/// metadata that clients accept, although percent-encoding can triple it.
const MAX_MESSAGE: usize = 1000;
const MAX_DETAIL: usize = 3000;

impl From<stats::Status> for CacheInfo {
    fn from(status: stats::Status) -> Self {
        Self {
            outcome: proto::Outcome::from(status.outcome).into(),
            hit: status.outcome.is_hit(),
            status: status.outcome.header().to_owned(),
            age_ms: status.age.as_secs_f64() * 1e3,
            similarity: status.similarity.map(f64::from),
            saved_ms: status.saved.as_secs_f64() * 1e3,
        }
    }
}

impl From<Outcome> for proto::Outcome {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Exact => Self::Exact,
            Outcome::Semantic => Self::Semantic,
            Outcome::Negative => Self::Negative,
            Outcome::Near => Self::Near,
            Outcome::Miss => Self::Miss,
            Outcome::Collapsed => Self::Collapsed,
            Outcome::Bypass => Self::Bypass,
        }
    }
}

impl From<UpstreamError> for Status {
    fn from(error: UpstreamError) -> Self {
        let code = match error.failure {
            Failure::Unreachable(_) | Failure::BreakerOpen | Failure::Broken(_) => {
                Code::Unavailable
            }
            Failure::Overloaded => Code::ResourceExhausted,
            Failure::TimedOut(_) => Code::DeadlineExceeded,
        };
        Self::new(code, error.to_string())
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::TooLarge => Code::ResourceExhausted,
            Refusal::TooDeep => Code::InvalidArgument,
            Refusal::Loop => Code::FailedPrecondition,
        };
        Self::new(code, refusal.to_string())
    }
}

impl From<Denied> for Status {
    fn from(denied: Denied) -> Self {
        let code =
            if denied == Denied::Token { Code::Unauthenticated } else { Code::PermissionDenied };
        Self::new(code, denied.to_string())
    }
}

/// Converts a JSON-RPC error object from the backend.
pub fn from_rpc_error(error: Json) -> Status {
    let message =
        error.object().and_then(|error| error.string("message")).unwrap_or(error.raw().into());
    let code = match Payload::Error(error).error_code() {
        // The server has no error code of its own for an unknown id, and uses two others for it.
        // Only the message tells.
        _ if reply::is_not_found(&message) => Code::NotFound,
        Some(METHOD_NOT_FOUND) => Code::Unimplemented,
        Some(PARSE_ERROR | INVALID_REQUEST | INVALID_PARAMS) => Code::InvalidArgument,
        _ => Code::Internal,
    };
    detailed(code, &message, error.raw().as_bytes())
}

/// Converts a reply from the backend that is not a JSON-RPC response.
pub fn from_http(status: StatusCode, body: &[u8]) -> Status {
    let code = match status.as_u16() {
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 | 405 => Code::Unimplemented,
        413 | 429 => Code::ResourceExhausted,
        502..=504 => Code::Unavailable,
        508 => Code::FailedPrecondition,
        _ => Code::Internal,
    };
    let detail = Object::parse(body).and_then(|body| body.string("detail"));
    let detail =
        detail.unwrap_or_else(|| String::from_utf8_lossy(&body[..body.len().min(MAX_MESSAGE)]));
    detailed(
        code,
        &format!("the backend answered {status} with no JSON-RPC result: {detail}"),
        body,
    )
}

fn detailed(code: Code, message: &str, detail: &[u8]) -> Status {
    let mut status = Status::new(code, &message[..message.floor_char_boundary(MAX_MESSAGE)]);
    if detail.len() <= MAX_DETAIL {
        status.metadata_mut().insert_bin("cstp-error-bin", MetadataValue::from_bytes(detail));
    }
    status
}
