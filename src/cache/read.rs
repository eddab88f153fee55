//! What the engine needs to know of a call in order to cache it. Each protocol's policy builds
//! these types from its own requests.

use std::{borrow::Cow, sync::Arc, time::Duration};

use super::key::{Key, Tag};

/// A call whose answer may be cached.
#[derive(Clone, Debug)]
pub struct Read {
    pub key: Key,
    pub label: Label,
    /// What the answer depends on: a write to any of these tags invalidates it. Reads with equal
    /// keys must have equal tags.
    pub tags: Vec<Tag>,
    /// The further tags that the answer depends on if it is a "not found".
    pub negative_tags: Vec<Tag>,
    pub ttl: Duration,
    /// The TTL of a "not found".
    pub negative_ttl: Duration,
    /// Set if the question has free text that may be matched by meaning.
    pub free_text: Option<FreeText>,
}

/// The free text of a read.
#[derive(Clone, Debug)]
pub struct FreeText {
    /// A hash of everything in the question except this text. Two texts are compared only if they
    /// have the same bucket, so a match never crosses other parameters.
    pub bucket: Key,
    /// The text as the caller wrote it.
    pub text: String,
    /// The caller's own embedding of the text, of unit length. If it is given, the bucket must
    /// include its model and its size, so that only comparable vectors meet.
    pub vector: Option<Arc<[f32]>>,
    /// Compares two answers to such a question, when a semantic match is audited.
    pub overlap: Overlap,
}

/// Returns how much two answers have in common, from 0 to 1, or `None` if they cannot be compared.
pub type Overlap = fn(&[u8], &[u8]) -> Option<f32>;

/// Who may have an answer, apart from the caller that fetched it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// Any later read, until the entry expires.
    Store,
    /// Only the equal reads that are waiting for it now.
    FollowersOnly,
    Nobody,
}

/// The name under which a call is counted in the metrics.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label {
    pub family: Family,
    pub name: Cow<'static, str>,
}

/// What a label names: a CSTP method, an MCP tool, or the namespace of a caller that does its own
/// work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    Method,
    Tool,
    Namespace,
}

impl Read {
    /// Returns `tags` followed by `negative_tags`. The shared tier relies on that order.
    pub fn all_tags(&self) -> Vec<Tag> {
        [&self.tags[..], &self.negative_tags].concat()
    }
}

impl Label {
    pub fn new(family: Family, name: impl Into<Cow<'static, str>>) -> Self {
        Self { family, name: name.into() }
    }

    pub fn method(name: &'static str) -> Self {
        Self::new(Family::Method, name)
    }
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Tool => "tool",
            Self::Namespace => "namespace",
        }
    }
}
