//! Nearest-neighbour searches, for a caller who does the searching and the writing itself.
//!
//! The entries are kept in the engine's store. A write does not visit them. It is appended to its
//! collection's log, and an entry is patched from that log when it is next looked up.
//!
//! Two rules keep answers fresh. A lookup is not served until the writes that were in flight at its
//! start are logged, because their writers may have been answered already. And a search that
//! overlapped a write is stored only if the log can put it right.

mod collections;
mod explain;
mod lookup;
mod near;
mod store;
mod write;

use std::{
    sync::{Arc, Once, Weak},
    time::Duration,
};

use parking_lot::Mutex;

use self::{collections::Collections, near::NearIndex};
pub use self::{
    lookup::{SearchLookup, SearchResult},
    store::SearchLease,
    write::WriteEffect,
};
use super::Sidecar;
use crate::{
    cache::{Answer, Clock, Effect, Time},
    engine::Engine,
    vector::{Entry, SharedRows},
};

/// The logs may take one part in this many of the cache's bytes.
const LOG_SHARE: usize = 4;
/// How often a task notes that the process is running. A gap of twice this counts as a stall.
const HEARTBEAT: Duration = Duration::from_millis(100);

pub struct VectorState {
    /// The engine's lock may be taken while this one is held. The other order could deadlock.
    collections: Mutex<Collections>,
    rows: SharedRows,
    near: NearIndex,
    /// When this process was last seen to run, by the system's clock.
    last_running: Mutex<Time>,
    heartbeat_started: Once,
}

impl VectorState {
    pub fn new(engine: &Engine) -> Self {
        Self {
            collections: Mutex::new(Collections::new(engine.settings.max_bytes / LOG_SHARE)),
            rows: SharedRows::new(engine.shared_bytes()),
            near: NearIndex::default(),
            last_running: Mutex::new(Clock::default().now()),
            heartbeat_started: Once::new(),
        }
    }

    /// Notes it if the process has stood still, as writers may then have gone on without it.
    fn detect_stall(&self) {
        // The lock is held to the end. Otherwise another call could see the new time, find no stall
        // noted yet, and serve a search that missed a write.
        let mut last_running = self.last_running.lock();
        let now = Clock::default().now();
        let gap = now.since(std::mem::replace(&mut last_running, now));
        if gap >= HEARTBEAT * 2 {
            self.collections.lock().note_stall(gap);
        }
    }
}

impl Sidecar {
    /// Frees the logged changes that no entry can need, and what is left of evicted entries.
    pub(super) fn sweep_vectors(&self) {
        self.change_collections(|collections, now| collections.sweep(now));
        self.vectors.near.sweep();
    }

    /// Notes any stall, and ends the writes whose callers have been silent for too long. Every
    /// lookup and write starts with this.
    async fn catch_up(self: &Arc<Self>) {
        self.vectors.detect_stall();
        let start = || drop(tokio::spawn(heartbeat(Arc::downgrade(self))));
        self.vectors.heartbeat_started.call_once(start);
        let lapsed = self.change_collections(|collections, now| collections.lapse(now));
        if !lapsed.is_empty() {
            let finished = lapsed.into_iter().map(|guard| guard.finish(Effect::Done));
            self.detached(futures_util::future::join_all(finished)).await;
        }
    }

    /// Makes a change that can alter the size of the logs, which counts against the byte limit.
    fn change_collections<T>(&self, change: impl FnOnce(&mut Collections, Time) -> T) -> T {
        let mut collections = self.vectors.collections.lock();
        let before = collections.bytes();
        let result = change(&mut collections, self.clock.now());
        if collections.bytes() != before {
            self.engine.reserve(collections.bytes());
        }
        result
    }
}

/// The engine's form of an entry. It has no body, because an entry counts its own bytes.
fn to_answer(entry: Entry, cost: Duration) -> Answer {
    let mut answer = Answer::new(&[], cost);
    answer.value = Some(Arc::new(entry));
    answer
}

fn to_entry(answer: &Answer) -> Option<Arc<Entry>> {
    answer.value.clone()?.downcast().ok()
}

async fn heartbeat(sidecar: Weak<Sidecar>) {
    while sidecar.upgrade().map(|sidecar| sidecar.vectors.detect_stall()).is_some() {
        tokio::time::sleep(HEARTBEAT).await;
    }
}
