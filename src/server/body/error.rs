//! Why a request's body is refused.

use std::{error::Error, iter};

use http::StatusCode;
use tonic::{Code, Status, metadata::MetadataValue};

use crate::{BoxError, budget::NoRoom, sidecar::refusal::Refusal, upstream::Coding};

/// The most fields and list items that a gRPC message may have, counting those of nested messages.
pub const MAX_VALUES: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("{}", Refusal::TooLarge)]
    TooLarge,
    #[error("the request's body broke off")]
    Broken,
    #[error("the request's body did not arrive in time (CSTP_QUERY_CACHE_CLIENT_TIMEOUT)")]
    Slow,
    #[error("other large requests have used up the 32 MiB that they share; try again")]
    NoRoom,
    #[error("the message has more than the limit of {MAX_VALUES} fields and list items")]
    TooManyValues,
    #[error("the request is compressed with something other than gzip or deflate")]
    UnknownCoding,
    #[error("the request cannot be decompressed with the coding that it names")]
    Corrupt,
}

impl BodyError {
    pub fn status(self) -> StatusCode {
        match self {
            Self::TooLarge | Self::TooManyValues => Refusal::TooLarge.status(),
            Self::Broken | Self::Corrupt => StatusCode::BAD_REQUEST,
            Self::UnknownCoding => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::Slow => StatusCode::REQUEST_TIMEOUT,
            Self::NoRoom => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    /// Finds the `BodyError` among an error's causes. Any other error means that the body broke
    /// off.
    pub(super) fn from_cause(error: BoxError) -> Self {
        let error: &(dyn Error + 'static) = &*error;
        let mut causes = iter::successors(Some(error), |&error| error.source());
        causes.find_map(|cause| cause.downcast_ref().copied()).unwrap_or(Self::Broken)
    }
}

impl From<BodyError> for Status {
    fn from(error: BodyError) -> Self {
        let code = match error {
            BodyError::TooLarge | BodyError::TooManyValues | BodyError::NoRoom => {
                Code::ResourceExhausted
            }
            BodyError::Broken | BodyError::Corrupt => Code::Internal,
            BodyError::UnknownCoding => Code::Unimplemented,
            BodyError::Slow => Code::DeadlineExceeded,
        };
        let mut status = Self::new(code, error.to_string());
        if error == BodyError::UnknownCoding {
            let accepted = MetadataValue::from_static(Coding::ACCEPTED);
            status.metadata_mut().insert("grpc-accept-encoding", accepted);
        }
        status
    }
}

impl From<NoRoom> for BodyError {
    fn from(_: NoRoom) -> Self {
        Self::NoRoom
    }
}
