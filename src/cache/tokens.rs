//! Which tokens the backend has accepted or refused, and when.
//!
//! A refusal may be for one method alone. So a token that was ever refused must be accepted anew
//! for each method, by a call that was sent after its last refusal came.

use std::time::Duration;

use lru::LruCache;

use super::{Key, Time};

/// For each table. A caller that is forgotten makes one more backend call.
const CAPACITY: usize = 16_384;

/// A digest that stands for a token, so that no table holds the token itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Credential(pub Key);

/// An acceptance or a refusal of a token by the backend.
#[derive(Clone, Copy, Debug)]
pub struct TokenEvent {
    pub credential: Credential,
    /// For an acceptance, when the call was sent. For a refusal, when the reply came.
    pub at: Time,
}

pub struct AcceptedTokens {
    accepted: LruCache<Credential, Time>,
    refused: LruCache<Credential, Time>,
}

impl Credential {
    /// `door` keeps apart endpoints that check tokens differently, or not at all.
    pub fn new(door: &str, token: &[u8]) -> Self {
        Self(Key::of(&[b"credential", door.as_bytes(), token]))
    }

    /// Stands for this token's calls of one method or tool.
    pub fn for_method(self, method: &str) -> Self {
        Self(Key::of(&[&self.0.0, method.as_bytes()]))
    }
}

impl Default for AcceptedTokens {
    fn default() -> Self {
        Self { accepted: super::lru(CAPACITY), refused: super::lru(CAPACITY) }
    }
}

impl AcceptedTokens {
    /// `asked` is when the call was sent: the token may have been revoked since. Returns true
    /// about once a second for a busy credential, which is often enough to tell others of it.
    pub fn accept(&mut self, credential: Credential, asked: Time) -> bool {
        if self.refused.contains(&credential) {
            return false;
        }
        let latest = self.accepted.get_or_insert_mut(credential, Time::default);
        let second = |time: Time| time.since(Time::default()).as_secs();
        let is_news = second(asked) > second(*latest);
        *latest = asked.max(*latest);
        is_news
    }

    /// Like [`Self::accept`], for a call whose method is known.
    pub fn accept_for(&mut self, credential: Credential, method: &str, asked: Time) -> bool {
        if self.refused.get(&credential).is_some() {
            self.accept(credential.for_method(method), asked);
        }
        self.accept(credential, asked)
    }

    /// `at` is when the refusal came: the backend may have made it at any time before.
    pub fn refuse(&mut self, credential: Credential, at: Time) {
        self.accepted.pop(&credential);
        let latest = self.refused.get_or_insert_mut(credential, Time::default);
        *latest = at.max(*latest);
    }

    /// For an acceptance that the other replicas cannot confirm.
    pub fn forget(&mut self, credential: &Credential) {
        self.accepted.pop(credential);
    }

    pub fn accepted(&self, credential: &Credential) -> Option<Time> {
        self.accepted.peek(credential).copied()
    }

    pub fn refused(&self, credential: &Credential) -> Option<Time> {
        self.refused.peek(credential).copied()
    }

    pub fn is_accepted(
        &self,
        credential: &Credential,
        method: &str,
        ttl: Duration,
        now: Time,
    ) -> bool {
        let accepted = self.accepted(credential).or_else(|| {
            let refused = self.refused(credential)?;
            self.accepted(&credential.for_method(method)).filter(|asked| *asked > refused)
        });
        accepted.is_some_and(|accepted| now < accepted + ttl)
    }
}
