//! Decompresses requests before anything else reads them, so that the limits apply to their real
//! size.

use std::io::Read;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderValue, header};

use super::{
    BodyError,
    messages::{PREFIX, Prefix, prefix},
    reserve,
};
use crate::{budget::Reservation, sidecar::refusal::MAX_BODY, upstream::Coding};

/// How many bytes are decompressed between two checks of the limits.
const STEP: usize = 16 << 10;

/// Turns a stream of gRPC messages into the same stream with none compressed.
pub struct Decompressor {
    /// It is `None` if the request names a coding that is not supported. That is an error only if a
    /// message is in fact compressed.
    coding: Option<Coding>,
    pending: BytesMut,
    /// How many more decompressed bytes the request may have.
    left: usize,
    reservation: Reservation,
}

impl Decompressor {
    /// Returns a decompressor if the request names a coding. It removes the `grpc-encoding` header,
    /// so that tonic does not try to decompress the messages again.
    pub fn of(headers: &mut HeaderMap) -> Option<Box<Self>> {
        let name = headers.remove("grpc-encoding").filter(|name| !is_identity(name))?;
        let (pending, reservation) = Default::default();
        Some(Box::new(Self { coding: Coding::named(&name), pending, left: MAX_BODY, reservation }))
    }

    /// Takes the request's next bytes, and returns the messages that they complete, decompressed.
    pub fn feed(&mut self, data: &[u8]) -> Result<Bytes, BodyError> {
        self.pending.extend_from_slice(data);
        let mut plain = Vec::new();
        while let Some(Prefix { flag, length }) = prefix(&self.pending) {
            reserve(&mut self.reservation, length)?;
            if self.pending.len() < PREFIX + length {
                break;
            }
            let message = self.pending.split_to(PREFIX + length).freeze().slice(PREFIX..);
            let (flag, message) = match flag {
                1 => (0, decompress(self.coding, &message)?),
                _ => (flag, message),
            };
            self.left = self.left.checked_sub(message.len()).ok_or(BodyError::TooLarge)?;
            plain.push(flag);
            plain.extend((message.len() as u32).to_be_bytes());
            plain.extend_from_slice(&message);
        }
        Ok(plain.into())
    }

    pub fn is_within_message(&self) -> bool {
        !self.pending.is_empty()
    }
}

/// Decompresses the body of a request that is not gRPC, and removes its `Content-Encoding` header.
pub fn decode(headers: &mut HeaderMap, body: Bytes) -> Result<Bytes, BodyError> {
    match headers.remove(header::CONTENT_ENCODING) {
        Some(name) if !is_identity(&name) && !body.is_empty() => {
            decompress(Coding::named(&name), &body)
        }
        _ => Ok(body),
    }
}

fn decompress(coding: Option<Coding>, compressed: &[u8]) -> Result<Bytes, BodyError> {
    let mut decoder = coding.ok_or(BodyError::UnknownCoding)?.decoder(compressed);
    let (mut plain, mut reservation) = (Vec::new(), Reservation::default());
    loop {
        match decoder.by_ref().take(STEP as u64).read_to_end(&mut plain) {
            Ok(0) => return Ok(reservation.keep_with(plain.into())),
            Ok(_) => reserve(&mut reservation, plain.len())?,
            Err(_) => return Err(BodyError::Corrupt),
        }
    }
}

fn is_identity(name: &HeaderValue) -> bool {
    name.is_empty() || name.as_bytes().eq_ignore_ascii_case(b"identity")
}
