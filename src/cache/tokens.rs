//! Which credentials the backend has accepted, and when.

use std::time::Duration;

use lru::LruCache;

use super::{Key, Time};

/// A caller that is forgotten only makes one more backend call.
const CAPACITY: usize = 16_384;

/// A digest that stands for a token, so that no table holds the token itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Credential(pub Key);

pub struct AcceptedTokens {
    accepted: LruCache<Credential, Time>,
}

impl Credential {
    /// `door` keeps apart endpoints that check tokens differently, or not at all.
    pub fn new(door: &str, token: &[u8]) -> Self {
        Self(Key::of(&[b"credential", door.as_bytes(), token]))
    }
}

impl Default for AcceptedTokens {
    fn default() -> Self {
        Self { accepted: super::lru(CAPACITY) }
    }
}

impl AcceptedTokens {
    /// `asked` is when the call was sent: the token may have been revoked since. Returns true
    /// about once a second for a busy credential, which is often enough to tell others of it.
    pub fn accept(&mut self, credential: Credential, asked: Time) -> bool {
        let latest = self.accepted.get_or_insert_mut(credential, Time::default);
        let second = |time: Time| time.since(Time::default()).as_secs();
        let is_news = second(asked) > second(*latest);
        *latest = asked.max(*latest);
        is_news
    }

    pub fn accepted(&self, credential: &Credential) -> Option<Time> {
        self.accepted.peek(credential).copied()
    }

    pub fn revoke(&mut self, credential: &Credential) {
        self.accepted.pop(credential);
    }

    pub fn is_accepted(&self, credential: &Credential, ttl: Duration, now: Time) -> bool {
        self.accepted(credential).is_some_and(|accepted| now < accepted + ttl)
    }
}
