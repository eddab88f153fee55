//! Notices a tool whose answer changes with no write, from the fetches that are made anyway.

use std::{sync::Arc, time::Duration};

use lru::LruCache;

use crate::cache::{Key, ReadStamp, Time, lru};

/// How long such a tool is forwarded after the last change that was seen. An answer is compared
/// for as long after its TTL: given more time, most things change.
const PAUSE: Duration = Duration::from_secs(300);
const MAX_ANSWERS: usize = 1024;
const MAX_TOOLS: usize = 4096;

pub struct Drift {
    answers: LruCache<Key, Fetched>,
    paused: LruCache<Key, Time>,
}

/// The latest answer to a question.
pub struct Fetched {
    pub digest: Key,
    pub stamp: Arc<ReadStamp>,
    pub ttl: Duration,
}

impl Default for Drift {
    fn default() -> Self {
        Self { answers: lru(MAX_ANSWERS), paused: lru(MAX_TOOLS) }
    }
}

impl Drift {
    pub fn is_paused(&self, tool: &str, now: Time) -> bool {
        self.paused.peek(&Key::of(&[tool.as_bytes()])).is_some_and(|until| now < *until)
    }

    /// Notes an answer, and returns whether it differs from the last with no write between them.
    /// A fetch within the TTL does not count: its caller may know of a write that was not seen.
    pub fn note(&mut self, question: Key, fetched: Fetched, is_paused: bool) -> bool {
        let differs = self.answers.peek(&question).is_some_and(|last| {
            let (asked, expired) = (fetched.stamp.started(), last.stamp.started() + last.ttl);
            last.digest != fetched.digest
                && last.stamp.is_current()
                && fetched.stamp.is_current()
                && !fetched.stamp.versions().contradicts(last.stamp.versions())
                && (is_paused || asked >= expired)
                && asked < expired + PAUSE
        });
        self.answers.put(question, fetched);
        differs
    }

    pub fn pause(&mut self, tool: &str, now: Time) {
        self.paused.put(Key::of(&[tool.as_bytes()]), now + PAUSE);
    }
}
