//! The bytes in which Redis and SQLite store an entry: a version byte, a protobuf message, and a
//! checksum of both.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use prost::Message;

use crate::{
    cache::{Answer, Key, Tag, Time, Versions},
    semantic::{Embedding, SavedText},
};

/// Raise this for a change that an older release would misread. Adding a field to [`Wire`] is no
/// such change, because protobuf readers skip the fields that they do not know.
const VERSION: u8 = 1;

/// An entry without its times. Each tier stores those beside the record, on its own clock.
#[derive(Clone, Debug)]
pub struct Record {
    pub key: Key,
    pub answer: Arc<Answer>,
    pub tags: Vec<Tag>,
    /// The versions that `tags` had in Redis when the answer was read. Empty without Redis.
    pub versions: Versions,
    /// The question's free text, if the entry may also answer rewordings of it.
    pub free_text: Option<SavedText>,
}

/// A record with its times on this process's clock.
#[derive(Clone, Debug)]
pub struct TimedRecord {
    pub record: Record,
    /// When the read was sent to the backend. The entry's age counts from here.
    pub born: Time,
    pub expires: Time,
}

/// The protobuf message. Its field numbers are part of the stored format.
#[derive(Message)]
struct Wire {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(bytes = "bytes", tag = "2")]
    body: Bytes,
    #[prost(bool, tag = "3")]
    negative: bool,
    /// The start and the end of [`Answer::echo`], or empty if the answer has none.
    #[prost(uint64, repeated, tag = "4")]
    echo: Vec<u64>,
    #[prost(uint64, tag = "5")]
    cost_micros: u64,
    #[prost(fixed64, repeated, tag = "6")]
    tags: Vec<u64>,
    /// A flat list of pairs: a tag, and then that tag's version.
    #[prost(fixed64, repeated, tag = "7")]
    versions: Vec<u64>,
    /// This field and those after it hold the free text. They are empty if the entry has none.
    #[prost(bytes = "vec", tag = "8")]
    bucket: Vec<u8>,
    #[prost(string, tag = "9")]
    text: String,
    #[prost(float, repeated, tag = "10")]
    vector: Vec<f32>,
    #[prost(bytes = "vec", tag = "11")]
    vector_of: Vec<u8>,
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        let (answer, free_text) = (&self.answer, self.free_text.as_ref());
        let embedding = free_text.and_then(|free_text| free_text.embedding.as_ref());
        let wire = Wire {
            key: self.key.0.into(),
            body: answer.body.clone(),
            negative: answer.negative,
            echo: answer
                .echo
                .iter()
                .flat_map(|echo| [echo.start as u64, echo.end as u64])
                .collect(),
            cost_micros: answer.cost.as_micros().try_into().unwrap_or(u64::MAX),
            tags: self.tags.iter().map(|tag| tag.0).collect(),
            versions: self.versions.iter().flat_map(|(tag, version)| [tag.0, version]).collect(),
            bucket: free_text.map(|free_text| free_text.bucket.0.into()).unwrap_or_default(),
            text: free_text.map(|free_text| free_text.text.clone()).unwrap_or_default(),
            vector: embedding.map(|embedding| embedding.vector.to_vec()).unwrap_or_default(),
            vector_of: embedding
                .and_then(|embedding| Some(embedding.of?.0.into()))
                .unwrap_or_default(),
        };
        seal(&wire.encode_to_vec())
    }

    /// Returns `None` if the bytes are damaged, or are of another format version.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (sealed, checksum) = bytes.split_last_chunk()?;
        let message =
            sealed.strip_prefix(&[VERSION]).filter(|_| Key::of(&[sealed]).0 == *checksum)?;
        let wire = Wire::decode(message).ok()?;
        let key = |bytes: Vec<u8>| bytes.try_into().ok().map(Key);

        let echo = match wire.echo[..] {
            [start, end] => Some(usize::try_from(start).ok()?..usize::try_from(end).ok()?),
            _ => None,
        };
        let answer = Answer::new(&wire.body, Duration::from_micros(wire.cost_micros));
        let embedding = (!wire.vector.is_empty())
            .then(|| Embedding { of: key(wire.vector_of), vector: wire.vector.into() });
        Some(Self {
            key: key(wire.key)?,
            answer: Arc::new(answer.negative(wire.negative).echoing(echo)),
            tags: wire.tags.into_iter().map(Tag).collect(),
            versions: wire
                .versions
                .as_chunks()
                .0
                .iter()
                .map(|[tag, version]| (Tag(*tag), *version))
                .collect(),
            free_text: key(wire.bucket).map(|bucket| SavedText {
                bucket,
                text: wire.text,
                embedding,
            }),
        })
    }
}

/// Puts the version byte before a message, and the checksum after it.
pub fn seal(message: &[u8]) -> Vec<u8> {
    let mut bytes = [&[VERSION], message].concat();
    bytes.extend(Key::of(&[&bytes]).0);
    bytes
}
