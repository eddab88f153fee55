//! How a write invalidates entries.
//!
//! 1. [`Engine::begin_write`] holds the write's tags, here and in the tiers, before the write is
//!    sent. The backend may apply it at any moment from then on, so nothing that depends on those
//!    tags is served or stored.
//! 2. [`WriteGuard::finish`] invalidates the tags and releases them, before the write's caller is
//!    answered. So no read that the caller makes afterwards can get an older answer.
//! 3. If the write got no clear answer, it may still land. Its tags then stay uncached for the
//!    quarantine.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, task::JoinHandle};

use super::{Engine, tiers::shared_write};
use crate::{
    cache::{Effect, Tag, WriteMark},
    tier::{shared::SharedWrite, sqlite::Change},
};

/// A write in flight. If the guard is dropped without [`Self::finish`], the write counts as one
/// that may still land.
#[must_use]
pub struct WriteGuard {
    engine: Arc<Engine>,
    mark: Option<WriteMark>,
    write: SharedWrite,
}

impl Engine {
    /// Holds `tags` until the guard is finished. Call this before the write is sent.
    pub async fn begin_write(self: &Arc<Self>, tags: &[Tag]) -> WriteGuard {
        let mark = self.state.lock().generations.begin_write(tags);
        let guard =
            WriteGuard { engine: self.clone(), mark: Some(mark), write: shared_write(tags) };
        if let Some(sqlite) = &self.sqlite {
            sqlite.commit(Change::BeginWrite { id: guard.write.id, tags: tags.to_vec() }).await;
        }
        if let Some(shared) = self.shared.as_ref().filter(|_| !tags.is_empty()) {
            shared.begin_write(&guard.write).await;
        }
        guard
    }

    /// Invalidates every entry that depends on any of `tags`. The cost does not grow with the size
    /// of the cache.
    pub async fn invalidate(self: &Arc<Self>, tags: &[Tag]) {
        let (engine, tags) = (self.clone(), tags.to_vec());
        // This runs as a task because, if the caller hung up half-way, the dropped guard would put
        // the tags in quarantine.
        let _ = self
            .tasks
            .spawn(async move { engine.begin_write(&tags).await.finish(Effect::Done).await })
            .await;
    }
}

impl WriteGuard {
    /// Ends the write. Call this before the write's caller is answered.
    pub async fn finish(mut self, effect: Effect) {
        if let Some(reported) = self.release(effect) {
            let _ = reported.await;
        }
    }

    /// Ends the write in this process at once, and returns the task that tells the shared tier. A
    /// second call does nothing.
    fn release(&mut self, effect: Effect) -> Option<JoinHandle<()>> {
        let (mark, engine, id) = (self.mark.take()?, &self.engine, self.write.id);
        let (happened, is_unknown) = (effect != Effect::None, effect == Effect::Unknown);
        let quarantine = if is_unknown { engine.settings.quarantine } else { Duration::ZERO };
        let ends = engine.clock.now() + quarantine;
        if let Some(sqlite) = &engine.sqlite {
            let quarantine_ends = is_unknown.then_some(ends);
            sqlite.queue_required(Change::FinishWrite { id, happened, quarantine_ends });
        }
        engine.state.lock().generations.end_write(mark, effect, ends);

        let (shared, write) = (engine.shared.clone()?, self.write.clone());
        let runtime = Handle::try_current().ok().filter(|_| !write.tags.is_empty())?;
        let report = async move { shared.finish_write(write, happened, quarantine).await };
        Some(engine.tasks.spawn_on(report, &runtime))
    }
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        self.release(Effect::Unknown);
    }
}
