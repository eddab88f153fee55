//! A write to a collection. Its caller reports its beginning before the index is sent it, and its
//! end afterwards. Between the two, the collection's searches are not served.

use std::sync::Arc;

use super::collections::WriteId;
use crate::{
    cache::Effect,
    policy::aside::{
        Invalid,
        vector::{Collection, check_changes, check_dimensions},
    },
    sidecar::{Sidecar, aside::ID_BYTES},
    vector::Changes,
};

pub enum WriteEffect {
    Changed(Changes),
    /// It is over, but what it changed is not known.
    Unlisted,
    /// It may yet take effect.
    Unanswered,
}

impl Sidecar {
    /// Returns whether any search is cached that the write's rows could patch.
    pub async fn begin_vector_write(
        self: &Arc<Self>,
        collection: Collection<'_>,
        id: &str,
    ) -> Result<bool, Invalid> {
        if !ID_BYTES.contains(&id.len()) {
            return Err(Invalid::new("write_id", "must have 16 to 64 bytes"));
        }
        self.catch_up().await;
        let (sidecar, key, tags) = (self.clone(), collection.log, collection.written_tags());
        let write = WriteId { log: key, id: id.to_owned() };
        self.detached(async move {
            let guard = sidecar.engine.begin_write(&tags).await;
            // A write whose caller dies stays open for as long as the shared tier would keep it.
            let life = sidecar.settings.timeout.max(sidecar.settings.quarantine);
            let begun = sidecar.change_collections(|collections, now| {
                let wants_rows = collections.can_patch(key, now);
                collections.begin(write, guard, now, now + life).map(|()| wants_rows)
            });
            let guard = match begun {
                Ok(wants_rows) => return Ok(wants_rows),
                Err(guard) => guard,
            };
            guard.finish(Effect::None).await;
            Err(Invalid::new("write_id", "is not new, or too many writes are in flight"))
        })
        .await
    }

    /// The write ends even if its report is refused.
    pub async fn end_vector_write(
        self: &Arc<Self>,
        collection: Collection<'_>,
        id: &str,
        report: Result<WriteEffect, Invalid>,
    ) -> Result<(), Invalid> {
        let (sidecar, key, tags) = (self.clone(), collection.log, collection.written_tags());
        // An id of the wrong size cannot have begun, so any short stand-in for it has the same effect.
        let id = if ID_BYTES.contains(&id.len()) { id } else { "invalid" };
        let write = WriteId { log: key, id: id.to_owned() };
        let known = self.vectors.collections.lock().dimensions(key, self.clock.now());
        let (effect, verdict) = match report.and_then(|effect| effect.checked(known)) {
            Ok(effect) => (effect, Ok(())),
            Err(invalid) => (WriteEffect::Unlisted, Err(invalid)),
        };
        self.detached(async move {
            sidecar.catch_up().await;
            let (guard, effect) = sidecar.change_collections(|collections, now| match effect {
                WriteEffect::Changed(rows) => (collections.end(&write, Some(rows)), Effect::Done),
                WriteEffect::Unlisted => (collections.end(&write, None), Effect::Done),
                WriteEffect::Unanswered => {
                    let ends = now + sidecar.settings.quarantine;
                    (collections.quarantine(&write, ends), Effect::Unknown)
                }
            });
            match guard {
                Some(guard) => guard.finish(effect).await,
                // The write's beginning was never seen, so the other logs have yet to hear of it.
                None => sidecar.engine.begin_write(&tags).await.finish(effect).await,
            }
        })
        .await;
        verdict
    }
}

impl WriteEffect {
    fn checked(self, dimensions: Option<usize>) -> Result<Self, Invalid> {
        if let Self::Changed(Changes { changes, .. }) = &self {
            check_changes(changes)?;
            let mut rows = changes.iter().filter_map(|change| change.row.as_ref());
            rows.try_for_each(|row| check_dimensions(row.vector.dimensions(), dimensions))?;
        }
        Ok(self)
    }
}
