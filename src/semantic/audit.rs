//! Checks semantic matches against what the backend really answers.
//!
//! An audited call is simply forwarded, and its caller gets the backend's answer. So an audit is
//! the caller's own call, and adds nothing to the deliberation trail.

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

const MAX_DROPPED: usize = 4096;

pub struct Auditor {
    rate: f64,
    min_overlap: f32,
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

    /// Records how far the two answers overlapped. False if the match is dropped for it.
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

fn pair(a: Key, b: Key) -> (Key, Key) {
    if a.0 <= b.0 { (a, b) } else { (b, a) }
}
