//! What the server has said of itself and its tools.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::{cstp, tags};
use crate::{
    cache::{Key, Tag},
    json::{self, Json, Object},
    policy::tool_tag,
};

/// A tool that is forgotten is judged by its name alone.
const MAX_TOOLS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
pub const MAX_NAME: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Unknown,
    Cstp,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Listing {
    pub definition: Key,
    /// The `readOnlyHint`, if it is given.
    pub read_only: Option<bool>,
}

pub struct Catalog {
    pub identity: Identity,
    /// A digest of the server's name and version.
    pub version: Option<Key>,
    tools: LruCache<Box<str>, Listing>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self { identity: Identity::Unknown, version: None, tools: LruCache::sparse(MAX_TOOLS) }
    }
}

impl Catalog {
    pub fn tool(&self, name: &str) -> Option<Listing> {
        self.tools.peek(name).copied()
    }

    /// Notes a `serverInfo`. Returns whether another server or version has taken over.
    pub fn learn_server(&mut self, info: &Object) -> bool {
        let [name, version] = ["name", "version"].map(|key| info.string(key).unwrap_or_default());
        let version = Key::of(&[name.as_bytes(), version.as_bytes()]);
        let changed = self.version.is_some_and(|known| known != version);
        if changed {
            *self = Self::default();
        }
        self.version = Some(version);
        self.identify(name == cstp::SERVER_NAME);
        changed
    }

    /// Notes a page of `tools/list`. Returns the tags of what it shows to have changed.
    pub fn learn_tools(&mut self, tools: &[(Box<str>, Listing)]) -> Vec<Tag> {
        let mut changed = Vec::new();
        for (name, listing) in tools {
            let known = self.tools.put(name.clone(), *listing);
            if known.is_some_and(|known| known.definition != listing.definition) {
                changed.push(tool_tag(name));
            }
        }
        if !changed.is_empty() {
            changed.push(tags::method("tools/list"));
        }
        self.identify(cstp::SIGNATURE.iter().all(|name| self.tools.contains(*name)));
        changed
    }

    /// One sign of a CSTP server is enough, as a gateway may rename it or hide some tools.
    fn identify(&mut self, is_cstp: bool) {
        if self.identity != Identity::Cstp {
            self.identity = if is_cstp { Identity::Cstp } else { Identity::Other };
        }
    }
}

/// The name and listing of one member of `tools`.
pub fn listing(tool: Json) -> Option<(Box<str>, Listing)> {
    let (members, raw) = (tool.object()?, tool.raw().as_bytes());
    let name = members.string("name").filter(|name| name.len() <= MAX_NAME)?;
    let mut canonical = Vec::new();
    let is_canonical = !json::is_too_deep(raw) && tool.write_canonical(&mut canonical).is_some();
    let hint = members.object("annotations").and_then(|hints| hints.get("readOnlyHint"));
    let listing = Listing {
        definition: Key::of(&[if is_canonical { &canonical } else { raw }]),
        read_only: hint.and_then(|hint| hint.raw().parse().ok()),
    };
    Some((name.into(), listing))
}
