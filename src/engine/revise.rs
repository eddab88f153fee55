//! For answers that are patched after a write instead of dropped.

use std::sync::Arc;

use super::{Engine, Hit};
use crate::cache::{Answer, Key};

impl Engine {
    /// Replaces a hit's answer, or with `None` removes it, if it is still the stored one. The
    /// entry keeps its stamp and its deadline.
    pub fn revise(&self, hit: &Hit, answer: Option<Answer>) {
        let (serial, answer) = (hit.answer.serial(), answer.map(Arc::new));
        self.state.lock().store.revise(&hit.key, serial, answer, self.clock.now());
    }

    /// The answer in memory. It does not count as a use.
    pub fn stored(&self, key: &Key) -> Option<Arc<Answer>> {
        Some(self.state.lock().store.peek_own(key, self.clock.now()).ok()?.answer)
    }

    /// Counts `bytes` that are held outside the store against its limit, in place of the last count.
    pub fn reserve(&self, bytes: usize) {
        self.state.lock().store.reserve(bytes, self.clock.now());
    }
}
