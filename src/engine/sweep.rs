//! Frees what is dead, in steps so short that no hit notices. Freshness does not depend on it.

use std::sync::Arc;

use tokio::task::yield_now;

use super::Engine;
use crate::{
    cache::{EntryUsage, Tag},
    tier::sqlite::Change,
};

const VISITS_A_STEP: usize = 64;
/// Up to this many visits, a report of the metrics sweeps first, and so counts no dead entry.
const SMALL: usize = 512;

impl Engine {
    /// Sweeps, saves which entries were used, and prunes the file.
    pub async fn tidy(&self) {
        let Some(sqlite) = &self.sqlite else { return self.sweep(None).await };
        let mut used = Vec::new();
        self.sweep(Some(&mut used)).await;
        sqlite.queue_optional(Change::Tidy(used));
    }

    /// Keeps the metrics of a cache that is too large to be swept for each report up to date.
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

    /// Like [`Self::invalidate`], but sweeps before and after, to count what is dropped from memory.
    pub async fn invalidate_and_count(self: &Arc<Self>, tags: &[Tag]) -> u64 {
        let (engine, tags) = (self.clone(), tags.to_vec());
        // A task, so that a caller who hangs up during the first sweep still invalidates.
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
