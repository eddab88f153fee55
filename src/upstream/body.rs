//! Reads a reply into memory if there is room for it, and otherwise leaves it a stream.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody, combinators::UnsyncBoxBody};

use crate::{
    BoxError,
    budget::{MAX_OVERFLOW, Reservation},
};

/// A larger reply is relayed as it arrives, and not stored.
const MAX_BUFFERED: usize = 8 << 20;

pub type StreamedBody = UnsyncBoxBody<Bytes, BoxError>;

/// A reply's body.
pub enum Content {
    Whole(Bytes),
    Streamed(StreamedBody),
}

impl Content {
    pub fn whole(&self) -> Option<&Bytes> {
        match self {
            Self::Whole(bytes) => Some(bytes),
            Self::Streamed(_) => None,
        }
    }

    /// Reads the whole body, or returns `None` if it is larger than [`MAX_OVERFLOW`]. `length` is
    /// its `Content-Length`, if known. This may wait for room in the memory budget.
    pub async fn collect(self, length: Option<usize>) -> Result<Option<Bytes>, BoxError> {
        let Self::Streamed(mut body) = self else { return Ok(self.whole().cloned()) };
        if length.is_some_and(|length| length > MAX_OVERFLOW) {
            return Ok(None);
        }
        let mut reservation = Reservation::for_overflow(length.unwrap_or(MAX_OVERFLOW)).await;
        let mut buffer = Vec::with_capacity(length.unwrap_or_default());
        while let Some(data) = next_data(&mut body).await? {
            if buffer.len() + data.len() > MAX_OVERFLOW {
                return Ok(None);
            }
            buffer.extend_from_slice(&data);
        }
        reservation.shrink_to(buffer.len());
        Ok(Some(reservation.keep_with(buffer.into())))
    }
}

/// Reads a body into memory. If it is too large, or the memory budget is used up, it is returned as
/// a stream from its first byte.
pub async fn read(mut body: StreamedBody) -> Result<Content, BoxError> {
    let expected = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let mut reservation = Reservation::for_reply();
    let mut fits = |size| size <= MAX_BUFFERED && reservation.cover(size).is_ok();
    if !fits(expected) {
        return Ok(Content::Streamed(body));
    }
    let mut buffer = Vec::with_capacity(expected);
    while let Some(data) = next_data(&mut body).await? {
        if !fits(buffer.len() + data.len()) {
            let start = vec![reservation.keep_with(buffer.into()), data];
            return Ok(Content::Streamed(put_back(start, body)));
        }
        buffer.extend_from_slice(&data);
    }
    Ok(Content::Whole(reservation.keep_with(buffer.into())))
}

/// Returns the next piece of the body, or `None` at its end.
pub async fn next_data(body: &mut StreamedBody) -> Result<Option<Bytes>, BoxError> {
    Ok(body.frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
}

/// Puts pieces that were read from a body back in front of the rest of it.
pub fn put_back(start: Vec<Bytes>, rest: StreamedBody) -> StreamedBody {
    let start = stream::iter(start).map(|data| Ok(Frame::data(data)));
    StreamBody::new(start.chain(BodyStream::new(rest))).boxed_unsync()
}
