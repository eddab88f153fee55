//! A tonic codec for messages that are encoded already, so a stored reply is never decoded.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use tonic::{
    Status,
    codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use crate::cache::Answer;

#[derive(Clone, Copy)]
pub struct RawCodec;

/// One message in pieces, which are copied once, into the frame. Fields can be joined end to end.
pub struct Pieces {
    /// The fields that are this caller's own. The last may be left open, for `shared` to finish.
    pub own: Vec<u8>,
    pub shared: Shared,
}

/// What follows a caller's own fields.
pub enum Shared {
    Encoded(Bytes),
    /// A stored body, with the caller's text for its echo.
    Answer(Arc<Answer>, Vec<u8>),
}

/// Requests are short and replies reserve what they need, so tonic's 8 KiB would be wasted.
const BUFFER: usize = 256;
const YIELD_AFTER: usize = 32 << 10;

impl Codec for RawCodec {
    type Encode = Pieces;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for RawCodec {
    type Item = Pieces;
    type Error = Status;

    fn encode(&mut self, pieces: Pieces, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        let [start, middle, end] = match &pieces.shared {
            Shared::Encoded(bytes) => [bytes, &[][..], &[]],
            Shared::Answer(answer, text) => answer.parts(text),
        };
        let parts = [&pieces.own, start, middle, end];
        out.reserve(parts.iter().map(|part| part.len()).sum());
        parts.iter().for_each(|part| out.put_slice(part));
        Ok(())
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER, YIELD_AFTER)
    }
}

impl Decoder for RawCodec {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(BUFFER, YIELD_AFTER)
    }
}
