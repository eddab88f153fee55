//! The write side: holding tags while a write runs, and dropping what it touched.

use std::sync::Arc;

use tokio::{runtime::Handle, task::JoinHandle};

use super::Engine;
use crate::{
    cache::{Effect, Tag, WriteMark},
    tier::sqlite::Change,
};

/// A write in flight. What it touches is neither served nor stored until it is finished.
/// Dropped unfinished, it counts as a write whose effect is unknown.
#[must_use]
pub struct WriteGuard {
    engine: Arc<Engine>,
    mark: Option<WriteMark>,
    /// How the tiers know this write.
    id: u64,
    tags: Vec<Tag>,
}

impl Engine {
    /// Call this before the write is sent.
    pub async fn begin_write(self: &Arc<Self>, tags: &[Tag]) -> WriteGuard {
        let mark = self.state.lock().generations.begin_write(tags);
        let guard = WriteGuard {
            engine: self.clone(),
            mark: Some(mark),
            id: fastrand::u64(1..),
            tags: tags.to_vec(),
        };
        if let Some(sqlite) = &self.sqlite {
            sqlite.commit(Change::BeginWrite { id: guard.id, tags: tags.to_vec() }).await;
        }
        if let Some(shared) = self.shared.as_ref().filter(|_| !tags.is_empty()) {
            shared.begin_write(guard.id, tags).await;
        }
        guard
    }

    /// Drops what depends on any of `tags`, at a cost that does not grow with the cache.
    pub async fn invalidate(self: &Arc<Self>, tags: &[Tag]) {
        let (engine, tags) = (self.clone(), tags.to_vec());
        // A task, so that a caller who hangs up half-way leaves no tag in quarantine.
        let _ = self
            .tasks
            .spawn(async move { engine.begin_write(&tags).await.finish(Effect::Done).await })
            .await;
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

impl WriteGuard {
    /// Call this before the write's caller is answered.
    pub async fn finish(mut self, effect: Effect) {
        if let Some(reported) = self.release(effect) {
            let _ = reported.await;
        }
    }

    /// Ends the write here at once, and returns the task that tells the shared tier.
    fn release(&mut self, effect: Effect) -> Option<JoinHandle<()>> {
        let (mark, engine, id) = (self.mark.take()?, &self.engine, self.id);
        if let Some(sqlite) = &engine.sqlite {
            sqlite.insist(Change::FinishWrite { id, happened: effect != Effect::None });
        }
        let quarantine_ends = engine.clock.now() + engine.settings.quarantine;
        engine.state.lock().generations.end_write(mark, effect, quarantine_ends);

        let (shared, tags) = (engine.shared.clone()?, std::mem::take(&mut self.tags));
        let runtime = Handle::try_current().ok().filter(|_| !tags.is_empty())?;
        Some(
            engine
                .tasks
                .spawn_on(async move { shared.finish_write(id, &tags, effect).await }, &runtime),
        )
    }
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        self.release(Effect::Unknown);
    }
}
