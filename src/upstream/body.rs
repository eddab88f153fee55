//! Reads a reply into memory if it is small enough, and otherwise leaves it a stream.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::{Body, Frame};
use http_body_util::{
    BodyExt, BodyStream, LengthLimitError, Limited, StreamBody, combinators::UnsyncBoxBody,
};
use hyper::body::Incoming;

use crate::BoxError;

/// A larger reply is relayed as it arrives, and not stored.
const MAX_BUFFERED: usize = 8 << 20;

pub type Streamed = UnsyncBoxBody<Bytes, BoxError>;

/// A reply's body.
pub enum Content {
    Whole(Bytes),
    Streamed(Streamed),
}

impl Content {
    pub fn whole(&self) -> Option<&Bytes> {
        match self {
            Self::Whole(bytes) => Some(bytes),
            Self::Streamed(_) => None,
        }
    }

    /// The whole body, or `None` if it is larger than `limit`.
    pub async fn collect(self, limit: usize) -> Result<Option<Bytes>, BoxError> {
        let Self::Streamed(stream) = self else { return Ok(self.whole().cloned()) };
        match Limited::new(axum::body::Body::new(stream), limit).collect().await {
            Err(error) if error.is::<LengthLimitError>() => Ok(None),
            collected => Ok(Some(collected?.to_bytes())),
        }
    }
}

pub async fn read(mut body: Incoming) -> Result<Content, hyper::Error> {
    let expected = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let mut buffer = Vec::with_capacity(if expected <= MAX_BUFFERED { expected } else { 0 });
    while expected.max(buffer.len()) <= MAX_BUFFERED {
        match body.frame().await.transpose()? {
            Some(frame) => buffer.extend_from_slice(&frame.into_data().unwrap_or_default()),
            None => return Ok(Content::Whole(buffer.into())),
        }
    }
    let frames = stream::iter([Ok(Frame::data(Bytes::from(buffer)))]).chain(BodyStream::new(body));
    Ok(Content::Streamed(StreamBody::new(frames).map_err(BoxError::from).boxed_unsync()))
}
