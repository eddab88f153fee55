//! Support for vector searches, whose answers are patched after a write instead of being dropped.

use std::sync::{Arc, atomic::AtomicUsize};

use super::{Engine, Hit, Lease};
use crate::cache::{Answer, Key};

impl Engine {
    /// Replaces a hit's answer, or with `None` removes its entry. It does nothing if that answer
    /// has been replaced meanwhile. The entry keeps its stamp and expires when it would have.
    pub fn revise(&self, hit: &Hit, answer: Option<Answer>) {
        let (serial, answer) = (hit.answer.serial(), answer.map(Arc::new));
        self.state.lock().store.revise(&hit.key, serial, answer, self.clock.now());
    }

    /// Returns the live answer in memory under `key`. This does not count as a use of it.
    pub fn stored(&self, key: &Key) -> Option<Arc<Answer>> {
        Some(self.state.lock().store.peek_own(key, self.clock.now()).ok()?.answer)
    }

    /// The entry under `key`, if it is as fresh as an answer fetched under `lease` would have to be.
    /// The entry must have the same tags as the lease. It does not count as a use.
    pub fn stored_beside(&self, lease: &Lease, key: &Key) -> Option<Hit> {
        let found = self.state.lock().store.peek_own(key, self.clock.now()).ok()?;
        let stamp = lease.stamp();
        (stamp.is_current() && stamp.versions().confirms(&found.versions)).then(|| Hit::new(found))
    }

    /// Counts a use of each entry, which puts off its eviction.
    pub fn mark_used(&self, hits: &[Hit]) {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        for hit in hits {
            let _ = state.store.get_own(&hit.key, now);
        }
    }

    /// Whether a lookup of this key may have to wait for another caller.
    pub fn is_in_flight(&self, key: Key) -> bool {
        self.state.lock().flights.contains(key)
    }

    /// The count to which an [`Answer::value`] adds the bytes that it holds.
    pub fn shared_bytes(&self) -> Arc<AtomicUsize> {
        self.state.lock().store.shared_bytes()
    }

    /// Counts `bytes` that are held outside the store against its limit, in place of the last count.
    pub fn reserve(&self, bytes: usize) {
        self.state.lock().store.reserve(bytes, self.clock.now());
    }
}
