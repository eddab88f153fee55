//! The names of the keys in Redis. `docs/tiers.md` lists what each holds.
//!
//! All of one backend's keys have the same text in braces, which a cluster takes as an order to
//! keep them on one shard. A script can therefore use them together.
//!
//! The names of entries, claims, groups and acceptances include the format version and a hash of
//! the settings. The names of tags do not. So replicas with other settings, or of another format,
//! share no entries, but still see each other's writes.

use crate::{
    cache::{Credential, Key, Tag},
    config::Settings,
    tier::fingerprint,
};

const FORMAT: u32 = 1;

pub struct Names {
    /// The start of every key.
    backend: String,
    /// The start of the keys that only replicas with the same format and settings share.
    entries: String,
    /// Stands for this replica's settings, in 16 hex digits.
    pub settings: String,
}

impl Names {
    pub fn new(settings: &Settings) -> Self {
        let short = |key: Key| hex(&key)[..16].to_owned();
        let id = short(Key::of(&[settings.upstream.as_bytes(), settings.redis_prefix.as_bytes()]));
        let backend = format!("{}:{{{id}}}", settings.redis_prefix);
        let settings = short(fingerprint(settings));
        Self { entries: format!("{backend}:v{FORMAT}:{settings}"), backend, settings }
    }

    /// The hash that all of the backend's replicas share, with the epoch, refusals and quarantines.
    pub fn fleet(&self) -> String {
        format!("{}:fleet", self.backend)
    }

    pub fn tag(&self, tag: Tag) -> String {
        format!("{}:tag:{:016x}", self.backend, tag.0)
    }

    pub fn entry(&self, key: &Key) -> String {
        self.name("entry", Some(key))
    }

    pub fn claim(&self, key: &Key) -> String {
        self.name("claim", Some(key))
    }

    /// The two keys that say when a token was last accepted. Older releases know only the first.
    pub fn acceptance(&self, credential: Option<&Credential>) -> [String; 2] {
        ["admitted", "verified"].map(|kind| self.name(kind, credential.map(|token| &token.0)))
    }

    pub fn group(&self, group: Option<&Key>) -> String {
        self.name("group", group)
    }

    /// With no `key`, this gives a placeholder name. Scripts take their keys by position, so one
    /// that will not be used must still be passed.
    fn name(&self, kind: &str, key: Option<&Key>) -> String {
        format!("{}:{kind}:{}", self.entries, key.map(hex).unwrap_or_default())
    }
}

pub fn hex(key: &Key) -> String {
    format!("{:032x}", u128::from_be_bytes(key.0))
}
