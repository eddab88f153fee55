//! The layout of the keys in Redis.
//!
//! All of one backend's keys share a hash tag, so a script can check and store atomically in a
//! cluster too. Tags are named by the backend alone: replicas with other settings, or another
//! format version, share no entries, but still hear of each other's writes.

use crate::{
    cache::{Credential, Key, Tag},
    config::Settings,
    tier::fingerprint,
};

const FORMAT: u32 = 1;

pub struct Names {
    backend: String,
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

    pub fn acceptance(&self, credential: Option<&Credential>) -> [String; 2] {
        ["admitted", "verified"].map(|kind| self.name(kind, credential.map(|token| &token.0)))
    }

    pub fn group(&self, group: Option<&Key>) -> String {
        self.name("group", group)
    }

    /// With no key, it is a placeholder that a script is given and does not use.
    fn name(&self, kind: &str, key: Option<&Key>) -> String {
        format!("{}:{kind}:{}", self.entries, key.map(hex).unwrap_or_default())
    }
}

pub fn hex(key: &Key) -> String {
    format!("{:032x}", u128::from_be_bytes(key.0))
}
