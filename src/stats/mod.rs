//! Counts what the sidecar does. Every form of the metrics is made from a [`Snapshot`], so they all
//! agree.

mod bypass;
mod counter;
mod prometheus;
mod snapshot;
mod status;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use self::prometheus::Exporter;
pub use self::{
    bypass::Bypass,
    counter::Counter,
    snapshot::{Gauges, Snapshot},
    status::{Outcome, Status, Why},
};
use crate::cache::{Label, Time};

/// How many methods, how many tools and how many namespaces are counted by name. Callers choose
/// those names, so the table needs a limit. Any further names are counted together as "other".
const MAX_LABELS_PER_FAMILY: usize = 100;
const MAX_RECENT: usize = 50;
const MAX_RECENT_TEXT: usize = 200;

/// The calls of one method, tool or namespace.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// In the order of [`Outcome::ALL`].
    by_outcome: [u64; Outcome::ALL.len()],
    /// What the answers of its hits took to fetch.
    saved: Duration,
}

#[derive(Default)]
pub struct Stats {
    counters: [AtomicU64; Counter::ALL.len()],
    calls: Mutex<Calls>,
    exporter: Exporter,
}

#[derive(Default)]
struct Calls {
    tallies: BTreeMap<Label, Tally>,
    /// The sum of the overlaps that [`Stats::audited`] was given.
    overlap_sum: f64,
    recent: VecDeque<Recent>,
}

/// The sums over all calls since the start.
pub struct Totals {
    pub hits: u64,
    pub misses: u64,
    /// The backend time that the hits have saved.
    pub saved: Duration,
}

/// One of the latest calls, for the status page.
#[derive(Clone, Debug)]
pub struct Recent {
    pub at: Time,
    pub label: Label,
    pub status: Status,
    /// The start of the call's free text, such as a search's query.
    pub text: String,
}

impl Stats {
    pub fn count(&self, counter: Counter) {
        self.add(counter, 1);
    }

    pub fn add(&self, counter: Counter, amount: usize) {
        self.counters[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    /// Counts a finished call. `text` is its free text, if any.
    pub fn call(&self, label: &Label, status: Status, text: &str, now: Time) {
        tracing::debug!(call = ?label.name, outcome = status.outcome.name(), why = status.why.describe());
        let mut calls = self.calls.lock();
        calls.tally(label, status);

        let oldest = (calls.recent.len() == MAX_RECENT).then(|| calls.recent.pop_front());
        let mut kept = oldest.flatten().map(|oldest| oldest.text).unwrap_or_default();
        text[..text.floor_char_boundary(MAX_RECENT_TEXT)].clone_into(&mut kept);
        calls.recent.push_back(Recent { at: now, label: label.clone(), status, text: kept });
    }

    /// Counts a semantic match that was compared with the backend's answer. `overlap` is how much
    /// the two had in common, from 0 to 1.
    pub fn audited(&self, overlap: f32) {
        let mut calls = self.calls.lock();
        calls.overlap_sum += f64::from(overlap);
        self.count(Counter::Audits);
    }

    pub fn backend_answered(&self, after: Duration) {
        self.exporter.backend_answered(after);
    }

    /// The latest calls, newest first.
    pub fn recent(&self) -> Vec<Recent> {
        self.calls.lock().recent.iter().rev().cloned().collect()
    }

    /// This is cheaper than a snapshot, whose gauges may need a sweep of the store.
    pub fn totals(&self) -> Totals {
        let calls = self.calls.lock();
        let sum = |part: fn(&Tally) -> u64| calls.tallies.values().map(part).sum();
        Totals { hits: sum(Tally::hits), misses: sum(Tally::misses), saved: calls.saved() }
    }

    pub fn snapshot(&self, gauges: Gauges) -> Snapshot {
        let calls = self.calls.lock();
        Snapshot {
            gauges,
            tallies: calls.tallies.clone(),
            saved: calls.saved(),
            overlap_sum: calls.overlap_sum,
            counters: self.counters.each_ref().map(|counter| counter.load(Relaxed)),
        }
    }

    /// A snapshot in Prometheus's text format.
    pub fn render(&self, snapshot: &Snapshot) -> String {
        self.exporter.render(snapshot)
    }
}

impl Tally {
    fn add(&mut self, status: Status) {
        self.by_outcome[status.outcome as usize] += 1;
        self.saved = self.saved.saturating_add(status.saved);
    }

    fn of(&self, outcome: Outcome) -> u64 {
        self.by_outcome[outcome as usize]
    }

    fn hits(&self) -> u64 {
        Outcome::HITS.into_iter().map(|hit| self.of(hit)).sum()
    }

    fn misses(&self) -> u64 {
        self.of(Outcome::Miss) + self.of(Outcome::Collapsed)
    }
}

impl Calls {
    fn saved(&self) -> Duration {
        self.tallies.values().fold(Duration::ZERO, |sum, tally| sum.saturating_add(tally.saved))
    }

    fn tally(&mut self, label: &Label, status: Status) {
        if let Some(tally) = self.tallies.get_mut(label) {
            return tally.add(status);
        }
        let siblings = self.tallies.keys().filter(|known| known.family == label.family).count();
        let fits = siblings < MAX_LABELS_PER_FAMILY && is_plain_name(&label.name);
        let label = if fits { label.clone() } else { Label::new(label.family, "other") };
        self.tallies.entry(label).or_default().add(status);
    }
}

fn is_plain_name(name: &str) -> bool {
    let plain = |c: char| c.is_alphanumeric() || "_-./: ".contains(c);
    (1..=128).contains(&name.len()) && name.chars().all(plain)
}
