//! The metrics at one moment, and their JSON form.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Map, Value, json};

use super::{Counter, Outcome, Tally};
use crate::cache::{Family, Label, Removals};

/// The metrics that describe the sidecar's present state. They are read from its parts for each
/// snapshot, instead of being counted here.
#[derive(Clone, Debug)]
pub struct Gauges {
    pub enabled: bool,
    pub entries: usize,
    pub max_entries: usize,
    pub bytes: usize,
    pub removals: Removals,
    pub breaker_open: bool,
    /// "off", "shadow" or "on".
    pub semantic_mode: &'static str,
    /// "unused", "loading", "ready" or "missing".
    pub model: &'static str,
    /// Whether Redis is working, or `None` if it is not configured.
    pub redis: Option<bool>,
    /// Whether the SQLite file is working, or `None` if it is not configured.
    pub persistence: Option<bool>,
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub gauges: Gauges,
    pub tallies: BTreeMap<Label, Tally>,
    pub saved: Duration,
    pub overlap_sum: f64,
    pub(super) counters: [u64; Counter::ALL.len()],
}

impl Snapshot {
    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    pub fn total(&self, outcome: Outcome) -> u64 {
        self.tallies.values().map(|tally| tally.of(outcome)).sum()
    }

    pub fn hits(&self) -> u64 {
        self.tallies.values().map(Tally::hits).sum()
    }

    pub fn misses(&self) -> u64 {
        self.tallies.values().map(Tally::misses).sum()
    }

    pub fn evictions(&self) -> [(&'static str, u64); 4] {
        let Removals { capacity, bytes, expired, idle, .. } = self.gauges.removals;
        [("capacity", capacity), ("bytes", bytes), ("expired", expired), ("idle", idle)]
    }

    /// The calls that the cache spared the backend, minus those that the cache itself added, such
    /// as replays of hits and guardrail checks for `preAction` hits. It can be negative.
    pub fn backend_calls_saved(&self) -> i64 {
        let added = self.counter(Counter::Replays) + self.counter(Counter::GuardrailChecks);
        (self.hits() + self.total(Outcome::Collapsed)) as i64 - added as i64
    }

    pub fn mean_overlap(&self) -> Option<f64> {
        let audits = self.counter(Counter::Audits);
        (audits > 0).then(|| ratio(self.overlap_sum, audits))
    }

    /// Some near hits, which are vector searches answered from similar searches' rows, are checked
    /// by asking the vector store too. This is the share of the store's results that those hits
    /// had. It is `None` before the first check.
    pub fn near_recall(&self) -> Option<f64> {
        let rows = self.counter(Counter::NearCheckRows);
        (rows > 0).then(|| 1.0 - ratio(self.counter(Counter::NearCheckRowsMissing) as f64, rows))
    }

    /// The `cache` object of `cstp.getMetrics`.
    pub fn to_json(&self) -> Value {
        let (hits, misses, gauges) = (self.hits(), self.misses(), &self.gauges);
        let saved_ms = self.saved.as_secs_f64() * 1e3;
        let tiers = Outcome::HITS;
        let mut cache = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "entries": gauges.entries,
            "max_entries": gauges.max_entries,
            "hits": hits,
            "misses": misses,
            "hit_rate": ratio(hits as f64, hits + misses),
            "evictions": self.evictions().iter().map(|(_, count)| count).sum::<u64>(),
            "invalidations": gauges.removals.invalidated,
            "avg_saved_ms": ratio(saved_ms, hits),
            "total_saved_ms": saved_ms,
            "bytes": gauges.bytes,
            "enabled": gauges.enabled,
            "collapsed": self.total(Outcome::Collapsed),
            "bypassed": self.total(Outcome::Bypass),
            "backend_calls_saved": self.backend_calls_saved(),
            "breaker_open": gauges.breaker_open,
            "redis_up": gauges.redis,
            "persisting": gauges.persistence,
            "hits_by_tier": object(tiers.map(|tier| (tier.name(), self.total(tier)))),
            "evictions_by_cause": object(self.evictions()),
            "by_method": self.by(Family::Method),
            "by_tool": self.by(Family::Tool),
            "by_namespace": self.by(Family::Namespace),
            "near_recall": self.near_recall(),
            "semantic": {
                "mode": gauges.semantic_mode,
                "model": gauges.model,
                "mean_overlap": self.mean_overlap(),
            },
        });
        for family in [Family::Method, Family::Tool, Family::Namespace] {
            let saved =
                self.of(family).map(|(name, tally)| (name, tally.saved.as_secs_f64() * 1e3));
            cache[format!("saved_ms_by_{}", family.name())] = object(saved);
        }
        for counter in Counter::ALL {
            cache[counter.name()] = self.counter(*counter).into();
        }
        cache
    }

    fn by(&self, family: Family) -> Value {
        object(self.of(family).map(|(name, tally)| {
            let bypassed = tally.of(Outcome::Bypass);
            (name, json!({"hits": tally.hits(), "misses": tally.misses(), "bypassed": bypassed}))
        }))
    }

    fn of(&self, family: Family) -> impl Iterator<Item = (&str, &Tally)> {
        let members = self.tallies.iter().filter(move |(label, _)| label.family == family);
        members.map(|(label, tally)| (label.name.as_ref(), tally))
    }
}

fn ratio(part: f64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part / whole as f64 }
}

fn object<'a, V: Into<Value>>(members: impl IntoIterator<Item = (&'a str, V)>) -> Value {
    let members = members.into_iter().map(|(name, value)| (name.to_owned(), value.into()));
    members.collect::<Map<_, _>>().into()
}
