//! The write side: holding tags while a write runs, and dropping what it touched.

use std::sync::Arc;

use tokio::{runtime::Handle, task::JoinHandle};

use super::Engine;
use crate::{
    cache::{Effect, Hold, Tag},
    tier::sqlite::Change,
};

/// A write in flight. What it touches is neither served nor stored until it is finished.
/// Dropped unfinished, it counts as a write whose effect is unknown.
#[must_use]
pub struct Writing {
    engine: Arc<Engine>,
    hold: Option<Hold>,
    /// How the tiers know this write.
    id: u64,
    tags: Vec<Tag>,
}

impl Engine {
    /// Call this before the write is sent.
    pub async fn begin_write(self: &Arc<Self>, tags: &[Tag]) -> Writing {
        let hold = self.state.lock().generations.hold(tags);
        let writing = Writing {
            engine: self.clone(),
            hold: Some(hold),
            id: fastrand::u64(1..),
            tags: tags.to_vec(),
        };
        if let Some(sqlite) = &self.sqlite {
            sqlite.commit(Change::BeginWrite { id: writing.id, tags: tags.to_vec() }).await;
        }
        if let Some(redis) = self.redis.as_ref().filter(|_| !tags.is_empty()) {
            redis.begin_write(writing.id, tags).await;
        }
        writing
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

impl Writing {
    /// Call this before the write's caller is answered.
    pub async fn finish(mut self, effect: Effect) {
        if let Some(reported) = self.release(effect) {
            let _ = reported.await;
        }
    }

    /// Ends the write here at once, and returns the task that tells Redis.
    fn release(&mut self, effect: Effect) -> Option<JoinHandle<()>> {
        let (hold, engine, id) = (self.hold.take()?, &self.engine, self.id);
        if let Some(sqlite) = &engine.sqlite {
            sqlite.insist(Change::FinishWrite { id, happened: effect != Effect::None });
        }
        let quarantine_ends = engine.clock.now() + engine.settings.quarantine;
        engine.state.lock().generations.release(hold, effect, quarantine_ends);

        let (redis, tags) = (engine.redis.clone()?, std::mem::take(&mut self.tags));
        let runtime = Handle::try_current().ok().filter(|_| !tags.is_empty())?;
        Some(
            engine
                .tasks
                .spawn_on(async move { redis.finish_write(id, &tags, effect).await }, &runtime),
        )
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.release(Effect::Unknown);
    }
}
