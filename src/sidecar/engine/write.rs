//! The write side: holding tags while a write runs, and dropping what it touched.

use std::sync::Arc;

use super::Engine;
use crate::cache::{Effect, Hold, Tag};

/// A write in flight. What it touches is neither served nor stored until it is finished.
/// Dropped unfinished, it counts as a write whose effect is unknown.
#[must_use]
pub struct Writing {
    engine: Arc<Engine>,
    hold: Option<Hold>,
}

impl Engine {
    /// Call this before the write is sent.
    pub async fn begin_write(self: &Arc<Self>, tags: &[Tag]) -> Writing {
        let hold = self.state.lock().generations.hold(tags);
        Writing { engine: self.clone(), hold: Some(hold) }
    }

    /// Drops what depends on any of `tags`, at a cost that does not grow with the cache.
    pub async fn invalidate(self: &Arc<Self>, tags: &[Tag]) {
        self.begin_write(tags).await.finish(Effect::Done).await;
    }

    /// Like [`Self::invalidate`], but visits every entry to count those dropped from memory.
    pub async fn invalidate_and_count(self: &Arc<Self>, tags: &[Tag]) -> u64 {
        let invalidated = || {
            self.sweep();
            self.state.lock().store.removals().invalidated
        };
        let before = invalidated();
        self.invalidate(tags).await;
        invalidated() - before
    }
}

impl Writing {
    /// Call this before the write's caller is answered.
    pub async fn finish(mut self, effect: Effect) {
        self.release(effect);
    }

    fn release(&mut self, effect: Effect) {
        if let Some(hold) = self.hold.take() {
            let quarantine_ends = self.engine.clock.now() + self.engine.settings.quarantine;
            self.engine.state.lock().generations.release(hold, effect, quarantine_ends);
        }
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.release(Effect::Unknown);
    }
}
