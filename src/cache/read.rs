//! What the engine needs to know of a call to cache it. Each policy makes these from its protocol.

use std::{borrow::Cow, sync::Arc, time::Duration};

use super::key::{Key, Tag};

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
