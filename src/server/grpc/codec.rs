//! A tonic codec for messages that are encoded already, so a stored reply is never decoded.

use bytes::{Buf, BufMut, Bytes};
use tonic::{
    Status,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

#[derive(Clone, Copy)]
pub struct RawCodec;

/// One message in pieces. Protobuf fields can be joined end to end.
pub type Pieces = [Bytes; 2];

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
        pieces.iter().for_each(|piece| out.put_slice(piece));
        Ok(())
    }
}

impl Decoder for RawCodec {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}
