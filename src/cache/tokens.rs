//! Records which tokens the backend has accepted or refused, and when. Only a token that was
//! accepted recently gets hits.
//!
//! One acceptance normally counts for every method. But a backend may refuse a token for some
//! methods only. So once a token has been refused, it must be accepted anew for each method, by a
//! call that was sent after its last refusal arrived.

use std::time::Duration;

use lru::LruCache;

use super::{Key, Time};

/// How many acceptances are remembered, and how many refusals. A token whose acceptance is evicted
/// just makes one more backend call.
const CAPACITY: usize = 16_384;

/// A hash that stands for a token, so that no table holds the token itself.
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
    /// `door` names the endpoint that the token was sent to. Endpoints may check tokens
    /// differently, or not at all, so an acceptance at one must not count at another.
    pub fn new(door: &str, token: &[u8]) -> Self {
        Self(Key::of(&[b"credential", door.as_bytes(), token]))
    }

    /// Derives the credential that stands for this token's calls of one method or tool.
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
    /// Records an acceptance, unless the token has ever been refused. `asked` is when the call was
    /// sent, not when it was answered, because the token may have been revoked in between.
    ///
    /// Returns whether the tiers should be told. For a busy token that is true about once a second.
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

    /// Like [`Self::accept`], but a token that has been refused before is accepted for `method`
    /// alone.
    pub fn accept_for(&mut self, credential: Credential, method: &str, asked: Time) -> bool {
        if self.refused.get(&credential).is_some() {
            self.accept(credential.for_method(method), asked);
        }
        self.accept(credential, asked)
    }

    /// Records a refusal. `at` is when it arrived, which is the latest that the backend can have
    /// made it.
    pub fn refuse(&mut self, credential: Credential, at: Time) {
        self.accepted.pop(&credential);
        let latest = self.refused.get_or_insert_mut(credential, Time::default);
        *latest = at.max(*latest);
    }

    /// Drops an acceptance without recording a refusal. It is used when the shared tier cannot
    /// confirm the acceptance.
    pub fn forget(&mut self, credential: &Credential) {
        self.accepted.pop(credential);
    }

    pub fn accepted(&self, credential: &Credential) -> Option<Time> {
        self.accepted.peek(credential).copied()
    }

    pub fn refused(&self, credential: &Credential) -> Option<Time> {
        self.refused.peek(credential).copied()
    }

    /// Whether the token may get hits on `method`: it was accepted within `ttl`, and not refused
    /// since.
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
