//! Checks the size of gRPC messages before they reach the decoders, which could otherwise be made
//! to use much memory.
//!
//! tonic allocates whatever length a message's prefix announces. And an empty nested message, which
//! takes a few bytes to send, can take a kilobyte once decoded, so the fields are counted too.

use std::sync::LazyLock;

use http::Uri;
use prost::encoding::{WireType, decode_key, decode_varint};
use prost_reflect::{DescriptorPool, MessageDescriptor};
use tonic::Status;

use super::error::{BodyError, MAX_VALUES};
use crate::{budget::Reservation, proto, sidecar::refusal::MAX_BODY};

/// The length of the prefix before each gRPC message: a flag for compression, and four bytes of
/// length.
pub const PREFIX: usize = 5;
/// Fields nested deeper than this are not counted, because the decoders refuse such a message
/// anyway.
const MAX_DEPTH: usize = 101;

/// Follows the messages of one request as their bytes arrive.
pub struct Messages {
    uri: Uri,
    prefix: [u8; PREFIX],
    /// How many bytes of the next prefix have come.
    in_prefix: usize,
    /// How many bytes of the current message are still to come.
    to_come: usize,
    /// The sum of the lengths in all prefixes so far.
    announced: usize,
    reservation: Reservation,
    /// A copy of the current message, kept in order to count its fields. A message that is too
    /// short to exceed the limit is not copied.
    copy: Option<Vec<u8>>,
}

impl Messages {
    pub fn new(uri: Uri) -> Self {
        let (prefix, reservation) = ([0; PREFIX], Reservation::default());
        Self { uri, prefix, in_prefix: 0, to_come: 0, announced: 0, reservation, copy: None }
    }

    /// Takes the request's next bytes. If they break a limit, it fails before any decoder has seen
    /// them.
    pub fn follow(&mut self, mut data: &[u8]) -> Result<(), BodyError> {
        loop {
            let (part, rest) = data.split_at(self.to_come.min(data.len()));
            self.to_come -= part.len();
            self.copy.iter_mut().for_each(|copy| copy.extend_from_slice(part));
            if let Some(whole) = self.copy.take_if(|_| self.to_come == 0)
                && count(&whole, request_type(self.uri.path()).as_ref(), 0) > MAX_VALUES
            {
                return Err(BodyError::TooManyValues);
            }

            let Some((byte, rest)) = rest.split_first() else { return Ok(()) };
            data = rest;
            self.prefix[self.in_prefix] = *byte;
            self.in_prefix = (self.in_prefix + 1) % PREFIX;
            if self.in_prefix == 0 {
                self.begin_message()?;
            }
        }
    }

    /// Converts an error for the caller. `Store` refuses an oversized value with
    /// `INVALID_ARGUMENT`, so a value that is too large even to be read gets that code too.
    pub fn status(&self, error: BodyError) -> Status {
        match (error, self.uri.path()) {
            (BodyError::TooLarge, "/cstp.cache.v1.Cache/Store") => {
                Status::invalid_argument(error.to_string())
            }
            _ => error.into(),
        }
    }

    fn begin_message(&mut self) -> Result<(), BodyError> {
        let [_, length @ ..] = self.prefix;
        self.to_come = u32::from_be_bytes(length) as usize;
        self.announced = self.announced.saturating_add(self.to_come);
        if self.announced > MAX_BODY {
            return Err(BodyError::TooLarge);
        }
        self.reservation.cover(self.announced)?;
        self.copy = (self.to_come > MAX_VALUES).then(|| Vec::with_capacity(self.to_come));
        Ok(())
    }
}

/// What the prefix of a gRPC message says.
pub struct Prefix {
    /// It is 1 if the message is compressed, and 0 if not.
    pub flag: u8,
    pub length: usize,
}

/// Reads the prefix that these bytes start with, or returns `None` if it has not all arrived.
pub fn prefix(framed: &[u8]) -> Option<Prefix> {
    let [flag, length @ ..] = *framed.first_chunk::<PREFIX>()?;
    Some(Prefix { flag, length: u32::from_be_bytes(length) as usize })
}

fn request_type(path: &str) -> Option<MessageDescriptor> {
    static API: LazyLock<Option<DescriptorPool>> =
        LazyLock::new(|| DescriptorPool::decode(proto::DESCRIPTOR).ok());
    let (service, name) = path.strip_prefix('/')?.split_once('/')?;
    let service = API.as_ref()?.get_service_by_name(service)?;
    service.methods().find(|method| method.name() == name).map(|method| method.input())
}

/// Counts a message's fields and list items, and stops once it is past the limit. It also stops at
/// malformed bytes, and leaves it to the decoder to report those.
fn count(mut message: &[u8], kind: Option<&MessageDescriptor>, depth: usize) -> usize {
    let mut values = 0;
    while values <= MAX_VALUES
        && let Some((number, content)) = next_field(&mut message)
    {
        values += 1;
        let field = kind.and_then(|kind| kind.get_field(number)).map(|field| field.kind());
        if let Some(inner) = field.as_ref().and_then(|field| field.as_message())
            && depth < MAX_DEPTH
        {
            values += count(content, Some(inner), depth + 1);
        }
    }
    values
}

fn next_field<'a>(message: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (number, wire_type) = decode_key(message).ok()?;
    let length = match wire_type {
        WireType::LengthDelimited => decode_varint(message).ok()?.try_into().ok()?,
        WireType::Varint => decode_varint(message).map(|_| 0).ok()?,
        WireType::ThirtyTwoBit => 4,
        WireType::SixtyFourBit => 8,
        WireType::StartGroup | WireType::EndGroup => 0,
    };
    Some((number, message.split_off(..length)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_measured_however_its_prefix_is_cut() {
        let too_long = u32::try_from(MAX_BODY).unwrap().to_be_bytes();
        let stream = [&[0, 0, 0, 0, 2, 255, 255][..], &[0; PREFIX], &[0], &too_long].concat();
        for size in 1..=stream.len() {
            let mut messages = Messages::new(Uri::default());
            let outcomes: Vec<_> = stream.chunks(size).map(|data| messages.follow(data)).collect();
            let (last, earlier) = outcomes.split_last().unwrap();
            assert!(earlier.iter().all(Result::is_ok));
            assert_eq!(*last, Err(BodyError::TooLarge));
        }
    }
}
