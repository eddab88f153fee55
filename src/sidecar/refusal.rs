//! The requests that the sidecar turns away itself, whichever door they come through.

use http::StatusCode;

use crate::json;

/// The largest request body.
pub const MAX_BODY: usize = 4 << 20;

/// Why a request is not forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the request is larger than the limit of 4 MiB ({MAX_BODY} bytes)")]
    TooLarge,
    #[error("the request is nested deeper than the limit of {} levels", json::MAX_DEPTH)]
    TooDeep,
    #[error(
        "the sidecar is pointed at itself, in a loop; set CSTP_QUERY_CACHE_UPSTREAM to the server's URL"
    )]
    Loop,
}

impl Refusal {
    /// Checks a request body against the limits.
    pub fn check(body: &[u8]) -> Result<(), Self> {
        match body {
            _ if body.len() > MAX_BODY => Err(Self::TooLarge),
            _ if json::is_too_deep(body) => Err(Self::TooDeep),
            _ => Ok(()),
        }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooDeep => StatusCode::BAD_REQUEST,
            Self::Loop => StatusCode::LOOP_DETECTED,
        }
    }
}
