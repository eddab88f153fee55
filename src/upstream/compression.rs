//! Decompresses gzip and deflate. The sidecar asks servers not to compress their replies, but some
//! do so anyway, and clients may compress their requests.

use std::io::{self, Read};

use async_compression::tokio::bufread::{GzipDecoder, ZlibDecoder};
use flate2::read::{MultiGzDecoder, ZlibDecoder as BlockingZlibDecoder};
use futures_util::TryStreamExt;
use http::{HeaderValue, header, response::Parts};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use tokio::io::AsyncRead;
use tokio_util::io::{ReaderStream, StreamReader};

use super::body::StreamedBody;
use crate::BoxError;

const PIECE: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Deflate,
}

impl Coding {
    /// The supported codings, in the form of an `Accept-Encoding` header.
    pub const ACCEPTED: &str = "gzip,deflate,identity";

    pub fn named(name: &HeaderValue) -> Option<Self> {
        match name.as_bytes().to_ascii_lowercase().as_slice() {
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            _ => None,
        }
    }

    pub fn decoder(self, compressed: &[u8]) -> Box<dyn Read + '_> {
        match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(compressed)),
            Self::Deflate => Box::new(BlockingZlibDecoder::new(compressed)),
        }
    }
}

/// Wraps a reply's body so that it is decompressed as it is read. Limits on size then apply to the
/// decompressed bytes. The [`Coding`] that was used is added to `head` as an extension.
///
/// A body in an unknown coding, or in several, is passed on unchanged, with its header.
pub fn decoded(head: &mut Parts, body: Incoming) -> StreamedBody {
    let mut names = head.headers.get_all(header::CONTENT_ENCODING).iter();
    let coding = names.next().and_then(Coding::named).filter(|_| names.next().is_none());
    let Some(coding) = coding.filter(|_| !body.is_end_stream()) else {
        return body.map_err(BoxError::from).boxed_unsync();
    };
    head.headers.remove(header::CONTENT_ENCODING);
    head.headers.remove(header::CONTENT_LENGTH);
    head.extensions.insert(coding);
    let compressed = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
    match coding {
        Coding::Gzip => {
            let mut decoder = GzipDecoder::new(compressed);
            decoder.multiple_members(true);
            pieces(decoder)
        }
        Coding::Deflate => pieces(ZlibDecoder::new(compressed)),
    }
}

fn pieces(decoder: impl AsyncRead + Send + 'static) -> StreamedBody {
    let frames = ReaderStream::with_capacity(decoder, PIECE).map_ok(Frame::data);
    StreamBody::new(frames.err_into()).boxed_unsync()
}
