//! Policies say what a call is: a read (its key, free text, TTL and tags), a write (the tags it
//! touches), or neither. They do no I/O.

pub mod aside;
pub mod cstp;
pub mod mcp;

use std::{borrow::Cow, sync::Arc, time::Duration};

use crate::cache::{Key, Tag};

/// Larger read-through requests are forwarded, which bounds the work of keying and the trail.
const MAX_KEYED_BYTES: usize = 128 << 10;

/// A call whose answer may be cached.
#[derive(Clone, Debug)]
pub struct Read {
    pub key: Key,
    pub label: Label,
    /// What its answer depends on. Equal keys must have equal tags.
    pub tags: Vec<Tag>,
    /// What a "not found" depends on as well.
    pub negative_tags: Vec<Tag>,
    pub ttl: Duration,
    pub negative_ttl: Duration,
    /// Set if the question has free text that may be matched by meaning.
    pub free_text: Option<FreeText>,
}

/// The free text of a read.
#[derive(Clone, Debug)]
pub struct FreeText {
    /// The key of all else in the question. Only texts in one bucket are compared.
    pub bucket: Key,
    /// As the caller wrote it.
    pub text: String,
    /// The caller's own embedding, of unit length. The bucket must then cover its model and size.
    pub vector: Option<Arc<[f32]>>,
    pub overlap: Overlap,
}

/// How much two answers have in common, from 0 to 1, or `None` if that cannot be told.
pub type Overlap = fn(&[u8], &[u8]) -> Option<f32>;

/// Who may have an answer beside the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Store,
    /// Only the equal reads that are waiting for it now.
    FollowersOnly,
    Nobody,
}

/// What a call is counted under.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label {
    pub family: Family,
    pub name: Cow<'static, str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    Method,
    Tool,
    Namespace,
}

impl Read {
    /// Its tags, and then those of a "not found".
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

/// The tag of one MCP tool's entries.
pub fn tool_tag(name: &str) -> Tag {
    Tag::named("tool").child(name.as_bytes())
}

/// The fraction of the longer list that is in both.
pub fn common_fraction<T: PartialEq>(a: &[T], b: &[T]) -> Option<f32> {
    let longer = a.len().max(b.len());
    let shared = a.iter().filter(|item| b.contains(item)).count();
    (longer > 0).then(|| shared as f32 / longer as f32)
}
