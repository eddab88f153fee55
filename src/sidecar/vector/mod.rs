//! Nearest-neighbour searches, whose caller does the work. Their entries are the engine's, and
//! are patched from their collection's log when they are looked up.
//!
//! Two rules keep them fresh. A lookup is not served until the writes that were in flight at its
//! start are logged. A search that overlapped a write is stored only if the log can put it right.

mod collections;
mod search;
mod write;

use std::{
    sync::{Arc, Once, Weak},
    time::Duration,
};

use parking_lot::Mutex;

use self::collections::Collections;
pub use self::{search::SearchResult, write::WriteEffect};
use super::Sidecar;
use crate::{
    cache::{Clock, Effect, Time},
    config::Settings,
};

/// The logs may take one part in this many of the cache's bytes.
const LOG_SHARE: usize = 4;
const PULSE: Duration = Duration::from_millis(100);

pub struct Vectors {
    /// The engine's lock is taken under this one, and never the other way round.
    collections: Mutex<Collections>,
    /// When this process was last seen to run, by the system's clock.
    pulse: Mutex<Time>,
    pulse_started: Once,
}

impl Vectors {
    pub fn new(settings: &Settings) -> Self {
        Self {
            collections: Mutex::new(Collections::new(settings.max_bytes / LOG_SHARE)),
            pulse: Mutex::new(Clock::default().now()),
            pulse_started: Once::new(),
        }
    }

    /// Notes it if the process has stood still, as writers may then have gone on without it.
    fn take_pulse(&self) {
        // Held to the end, so that nobody sees the new pulse before the stall is noted.
        let mut pulse = self.pulse.lock();
        let now = Clock::default().now();
        let gap = now.since(std::mem::replace(&mut pulse, now));
        if gap >= PULSE * 2 {
            self.collections.lock().note_stall(gap);
        }
    }
}

impl Sidecar {
    /// Frees the changes that no entry can need.
    pub(super) fn sweep_logs(&self) {
        self.change_collections(|collections, now| collections.sweep(now));
    }

    /// Every vector call starts with this.
    async fn catch_up(self: &Arc<Self>) {
        self.vectors.take_pulse();
        self.vectors.pulse_started.call_once(|| drop(tokio::spawn(pulse(Arc::downgrade(self)))));
        let lapsed = self.vectors.collections.lock().lapse(self.clock.now());
        if !lapsed.is_empty() {
            self.sweep_logs();
            let finished = lapsed.into_iter().map(|guard| guard.finish(Effect::Done));
            self.detached(futures_util::future::join_all(finished)).await;
        }
    }

    /// For a change that can alter the size of the logs, which counts against the byte limit.
    fn change_collections<T>(&self, change: impl FnOnce(&mut Collections, Time) -> T) -> T {
        let mut collections = self.vectors.collections.lock();
        let result = change(&mut collections, self.clock.now());
        self.engine.reserve(collections.bytes());
        result
    }
}

async fn pulse(sidecar: Weak<Sidecar>) {
    while sidecar.upgrade().map(|sidecar| sidecar.vectors.take_pulse()).is_some() {
        tokio::time::sleep(PULSE).await;
    }
}
