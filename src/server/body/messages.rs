//! Measures gRPC messages on their way to tonic, which allocates whatever length a prefix
//! announces, and to decoders that can turn four bytes into a kilobyte.

use std::sync::LazyLock;

use http::Uri;
use prost::encoding::{WireType, decode_key, decode_varint};
use prost_reflect::{DescriptorPool, MessageDescriptor};
use tonic::Status;

use super::error::{BodyError, MAX_VALUES};
use crate::{budget::Reservation, proto, sidecar::refusal::MAX_BODY};

/// A message starts with a flag and four bytes of length.
pub const PREFIX: usize = 5;
/// The decoders refuse anything deeper.
const MAX_DEPTH: usize = 101;

/// The messages of one request.
pub struct Messages {
    uri: Uri,
    prefix: [u8; PREFIX],
    in_prefix: usize,
    to_come: usize,
    announced: usize,
    reservation: Reservation,
    /// The message so far, if it is long enough to hold too many values.
    copy: Option<Vec<u8>>,
}

impl Messages {
    pub fn new(uri: Uri) -> Self {
        let (prefix, reservation) = ([0; PREFIX], Reservation::default());
        Self { uri, prefix, in_prefix: 0, to_come: 0, announced: 0, reservation, copy: None }
    }

    /// Takes the request's next bytes, and fails before a decoder could act on too much.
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

    /// A value too large even to be read gets the same code as any other value over the limit.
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

/// The flag and the length of the message that these bytes start with.
pub fn prefix(framed: &[u8]) -> Option<(u8, usize)> {
    let [flag, length @ ..] = *framed.first_chunk::<PREFIX>()?;
    Some((flag, u32::from_be_bytes(length) as usize))
}

fn request_type(path: &str) -> Option<MessageDescriptor> {
    static API: LazyLock<Option<DescriptorPool>> =
        LazyLock::new(|| DescriptorPool::decode(proto::DESCRIPTOR).ok());
    let (service, name) = path.strip_prefix('/')?.split_once('/')?;
    let service = API.as_ref()?.get_service_by_name(service)?;
    service.methods().find(|method| method.name() == name).map(|method| method.input())
}

/// Counts values until it is past the limit. What is malformed is left for the decoder to name.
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
