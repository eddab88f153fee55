//! Notices a tool whose answers change with no write, such as a clock behind an innocent name.
//!
//! It makes no call of its own. When a question is fetched again after its TTL, the new answer is
//! compared with the old. If they differ, the tool is paused: its calls are forwarded for a while.

use std::{sync::Arc, time::Duration};

use lru::LruCache;

use crate::cache::{Key, ReadStamp, Time, lru};

/// How long a tool stays paused after the last change that was seen. It is also how long after its
/// TTL an answer is still compared, since given more time most answers change.
const PAUSE: Duration = Duration::from_secs(300);
const MAX_ANSWERS: usize = 1024;
const MAX_TOOLS: usize = 4096;

pub struct Drift {
    answers: LruCache<Key, LatestAnswer>,
    /// When the pause of each tool ends.
    paused: LruCache<Key, Time>,
}

/// What is remembered of the latest answer to a question.
pub struct LatestAnswer {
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
    /// Unless the tool is paused, a fetch within the TTL does not count. Its caller has asked for a
    /// refresh, perhaps because it knows of a write that the sidecar did not see.
    pub fn note(&mut self, question: Key, new: LatestAnswer, is_paused: bool) -> bool {
        let differs = self.answers.peek(&question).is_some_and(|last| {
            let (asked, expired) = (new.stamp.started(), last.stamp.started() + last.ttl);
            last.digest != new.digest
                && last.stamp.is_current()
                && new.stamp.is_current()
                && !new.stamp.versions().contradicts(last.stamp.versions())
                && (is_paused || asked >= expired)
                && asked < expired + PAUSE
        });
        self.answers.put(question, new);
        differs
    }

    pub fn pause(&mut self, tool: &str, now: Time) {
        self.paused.put(Key::of(&[tool.as_bytes()]), now + PAUSE);
    }
}
