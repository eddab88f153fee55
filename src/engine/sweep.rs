//! Sweeps free the memory of entries that have expired or were invalidated.
//!
//! Freshness does not depend on them, because every read checks its entry. A sweep releases the
//! engine's lock after every few entries, so that it does not delay hits.

use std::sync::Arc;

use tokio::task::yield_now;

use super::Engine;
use crate::{
    cache::{EntryUsage, Tag},
    tier::sqlite::Change,
};

const VISITS_A_STEP: usize = 64;
/// A store that takes no more visits than this is swept whenever the metrics are read, so that they
/// count no dead entry. A larger one would hold the lock for too long.
const SMALL: usize = 512;

impl Engine {
    /// The periodic upkeep. It sweeps memory and, if there is a SQLite file, saves which entries
    /// were used and deletes the file's expired rows.
    pub async fn tidy(&self) {
        let Some(sqlite) = &self.sqlite else { return self.sweep(None).await };
        let mut used = Vec::new();
        self.sweep(Some(&mut used)).await;
        sqlite.queue_optional(Change::Tidy(used));
    }

    /// Sweeps a store that is too large to be swept whenever the metrics are read. Calling this
    /// often keeps those metrics nearly up to date.
    pub async fn sweep_if_large(&self) {
        if self.state.lock().store.sweep_len() > SMALL {
            self.sweep(None).await;
        }
    }

    pub(super) fn sweep_if_small(&self) {
        let store = &mut self.state.lock().store;
        if store.sweep_len() <= SMALL {
            store.sweep(SMALL, self.clock.now(), None);
        }
    }

    /// Like [`Self::invalidate`], but returns how many entries it dropped from memory. It must
    /// sweep before and after to count them, so its cost grows with the cache.
    pub async fn invalidate_and_count(self: &Arc<Self>, tags: &[Tag]) -> u64 {
        let (engine, tags) = (self.clone(), tags.to_vec());
        // This runs as a task, so that the invalidation still happens if the caller hangs up during
        // the first sweep.
        let counted = self.tasks.spawn(async move {
            let invalidated = async || {
                engine.sweep(None).await;
                engine.state.lock().store.removals().invalidated
            };
            let before = invalidated().await;
            engine.invalidate(&tags).await;
            invalidated().await - before
        });
        counted.await.unwrap_or_default()
    }

    /// Visits every entry and tag once. `used` receives the entries that were used since it was
    /// last filled.
    pub(super) async fn sweep(&self, mut used: Option<&mut Vec<EntryUsage>>) {
        let entries = self.state.lock().store.sweep_len();
        for _ in 0..entries.div_ceil(VISITS_A_STEP) {
            self.state.lock().store.sweep(VISITS_A_STEP, self.clock.now(), used.as_deref_mut());
            yield_now().await;
        }
        let tags = self.state.lock().generations.len();
        for _ in 0..tags.div_ceil(VISITS_A_STEP) {
            self.state.lock().generations.sweep(VISITS_A_STEP);
            yield_now().await;
        }
        self.state.lock().generations.end_quarantines(self.clock.now());
    }
}
