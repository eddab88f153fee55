//! Reads and writes the framing of a gRPC call with one request and one reply.
//!
//! The `Decisions` service uses this instead of tonic's codec, whose buffers take longer to set up
//! than the cache takes to find a hit.

use std::{convert::Infallible, future::ready};

use axum::{body::Body, response::Response};
use bytes::{Buf, Bytes};
use futures_util::stream;
use http::{HeaderMap, HeaderValue, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::Status;

use crate::server::{
    body::{Incoming, PREFIX, Prefix, prefix},
    reply::{MAX_COPIED, uncopied},
};

/// Reads the request's one message. [`Incoming`] itself applies the limits on size and time.
pub async fn read(mut body: Incoming) -> Result<Bytes, Status> {
    let (mut first, mut joined) = (Bytes::new(), Vec::new());
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(Status::from_error)?.into_data().unwrap_or_default();
        if first.is_empty() && joined.is_empty() {
            first = data;
        } else if !data.is_empty() {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&data);
        }
        if let Some(Prefix { length, .. }) =
            prefix(if joined.is_empty() { &first } else { &joined })
            && first.len() + joined.len() > PREFIX + length
        {
            return Err(Status::unimplemented("this method takes one message, and got more"));
        }
    }
    let mut framed = if joined.is_empty() { first } else { joined.into() };
    match prefix(&framed) {
        Some(Prefix { flag: 0, length }) if framed.len() == PREFIX + length => {
            framed.advance(PREFIX);
            Ok(framed)
        }
        Some(Prefix { flag: 1, .. }) => {
            Err(Status::unimplemented("the message is compressed, but no grpc-encoding is named"))
        }
        None if framed.is_empty() => {
            Err(Status::unimplemented("this method takes one message, and got none"))
        }
        _ => Err(Status::internal("the request is not a whole gRPC message")),
    }
}

/// Builds the response whose message is the four parts joined. If `source` is large, the parts that
/// are slices of it are sent without being copied.
///
/// The body must not know its own size. hyper would send that as `Content-Length`, and curl would
/// then stop reading before the trailers, which hold `grpc-status`.
pub fn respond([a, b, c, d]: [&[u8]; 4], source: &Bytes) -> Response {
    let length = (a.len() + b.len() + c.len() + d.len()) as u32;
    let parts = [&[0], &length.to_be_bytes()[..], a, b, c, d];
    let success = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from_static("0"))]);
    let mut response = Response::new(match source.len() <= MAX_COPIED {
        true => {
            let frames = [Frame::data(Bytes::from(parts.concat())), Frame::trailers(success)];
            Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>))))
        }
        false => Body::new(uncopied(&parts, source).with_trailers(ready(Some(Ok(success))))),
    });
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
