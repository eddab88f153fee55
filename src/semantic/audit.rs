//! Checks semantic matches against what the backend really answers.
//!
//! An audited call is forwarded as if it had missed, and the backend's answer is compared with the
//! one that would have been served. So the backend sees no call that the caller did not make.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use lru::LruCache;
use parking_lot::Mutex;

use crate::{
    cache::{Key, lru},
    stats::{Counter, Stats},
};

/// How many pairs that failed an audit are remembered. The oldest can then match again.
const MAX_DROPPED: usize = 4096;

pub struct Auditor {
    rate: f64,
    min_overlap: f32,
    /// How many matches there have been, audited or not.
    matches: AtomicU64,
    /// Pairs of questions whose answers turned out to differ.
    dropped: Mutex<LruCache<(Key, Key), ()>>,
    stats: Arc<Stats>,
}

impl Auditor {
    pub fn new(rate: f32, min_overlap: f32, stats: Arc<Stats>) -> Self {
        let dropped = Mutex::new(lru(MAX_DROPPED));
        Self { rate: rate.into(), min_overlap, matches: AtomicU64::new(0), dropped, stats }
    }

    /// Whether to audit this match. The picks are evenly spaced, so a run can be repeated.
    pub fn picks(&self) -> bool {
        let before = self.matches.fetch_add(1, Relaxed) as f64;
        ((before + 1.0) * self.rate).floor() > (before * self.rate).floor()
    }

    /// Records how far the two answers overlapped. Returns false if that is too little, in which case
    /// the two questions no longer match.
    pub fn record(&self, asked: Key, source: Key, overlap: f32) -> bool {
        self.stats.audited(overlap);
        if overlap >= self.min_overlap {
            return true;
        }
        self.stats.count(Counter::AuditsFailed);
        self.dropped.lock().put(pair(asked, source), ());
        false
    }

    pub fn has_dropped(&self, asked: Key, source: Key) -> bool {
        self.dropped.lock().contains(&pair(asked, source))
    }
}

/// The two keys in a fixed order, so that it does not matter which question was asked first.
fn pair(a: Key, b: Key) -> (Key, Key) {
    if a.0 <= b.0 { (a, b) } else { (b, a) }
}
