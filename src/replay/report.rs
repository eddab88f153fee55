//! Compares the two runs of a trace, without the cache and with it, as text or JSON.

use std::{collections::HashMap, fmt, time::Duration};

use serde::Serialize;

use super::player::CallRecord;
use crate::stats::{Counter, Outcome, Snapshot};

#[derive(Debug, Serialize)]
pub struct Report {
    calls: usize,
    reads: usize,
    hits: u64,
    semantic_hits: u64,
    collapsed: u64,
    hit_rate: f64,
    /// The fraction of reads that, without the cache, got the same answer as the last time that
    /// their question was asked. That is the hit rate of an ideal exact cache: one with no limits
    /// of size or age, which drops an entry only when its answer really changes.
    repeat_rate: f64,
    replays: u64,
    guardrail_checks: u64,
    without_cache: Run,
    with_cache: Run,
}

#[derive(Debug, Serialize)]
struct Run {
    backend_calls: u64,
    failures: usize,
    reads: Latency,
    others: Latency,
    total_ms: f64,
}

#[derive(Debug, Serialize)]
struct Latency {
    p50_ms: f64,
    p95_ms: f64,
}

impl Report {
    pub fn new(direct: &[CallRecord], cached: &[CallRecord], metrics: &Snapshot) -> Self {
        let (mut last, reads) = (HashMap::new(), direct.iter().filter_map(|call| call.read));
        let repeats = reads
            .clone()
            .filter(|read| read.answer.is_some())
            .filter(|read| last.insert(read.question, read.answer) == Some(read.answer))
            .count();
        let reads = reads.count();
        let fraction = |count: f64| count / reads.max(1) as f64;
        Self {
            calls: direct.len(),
            reads,
            hits: metrics.hits(),
            semantic_hits: metrics.total(Outcome::Semantic),
            collapsed: metrics.total(Outcome::Collapsed),
            hit_rate: fraction(metrics.hits() as f64),
            repeat_rate: fraction(repeats as f64),
            replays: metrics.counter(Counter::Replays),
            guardrail_checks: metrics.counter(Counter::GuardrailChecks),
            without_cache: Run::new(direct, direct.len() as u64),
            with_cache: Run::new(cached, metrics.counter(Counter::BackendCalls)),
        }
    }
}

impl Run {
    fn new(calls: &[CallRecord], backend_calls: u64) -> Self {
        let latency =
            |reads: bool| Latency::of(calls.iter().filter(|call| call.read.is_some() == reads));
        Self {
            backend_calls,
            failures: calls.iter().filter(|call| call.failed).count(),
            reads: latency(true),
            others: latency(false),
            total_ms: millis(calls.iter().map(|call| call.took).sum()),
        }
    }
}

impl Latency {
    fn of<'a>(calls: impl Iterator<Item = &'a CallRecord>) -> Self {
        let mut times: Vec<Duration> = calls.map(|call| call.took).collect();
        times.sort_unstable();
        let percentile =
            |percent: usize| times.get(times.len() * percent / 100).copied().map_or(0.0, millis);
        Self { p50_ms: percentile(50), p95_ms: percentile(95) }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (without, with) = (&self.without_cache, &self.with_cache);
        let saved = without.backend_calls as f64 - with.backend_calls as f64;
        writeln!(f, "{} calls, of which {} are cacheable reads", self.calls, self.reads)?;
        writeln!(
            f,
            "hit rate:             {:.1}% ({} hits, {} of them semantic); {} more shared a call in flight",
            self.hit_rate * 100.0,
            self.hits,
            self.semantic_hits,
            self.collapsed,
        )?;
        writeln!(
            f,
            "repeat rate:          {:.1}% of reads got the answer that the same question last got",
            self.repeat_rate * 100.0
        )?;
        writeln!(
            f,
            "backend calls saved:  {saved} ({:.1}%), after {} trail replays and {} live guardrail checks",
            saved * 100.0 / without.backend_calls.max(1) as f64,
            self.replays,
            self.guardrail_checks,
        )?;
        writeln!(f, "\n{:<22}{:>14}{:>14}", "", "without cache", "with cache")?;
        let mut row = |name: &str, decimals: usize, value: fn(&Run) -> f64| {
            writeln!(f, "{name:<22}{:>14.decimals$}{:>14.decimals$}", value(without), value(with))
        };
        row("backend calls", 0, |run| run.backend_calls as f64)?;
        row("failed calls", 0, |run| run.failures as f64)?;
        row("reads p50, ms", 2, |run| run.reads.p50_ms)?;
        row("reads p95, ms", 2, |run| run.reads.p95_ms)?;
        row("other calls p50, ms", 2, |run| run.others.p50_ms)?;
        row("other calls p95, ms", 2, |run| run.others.p95_ms)?;
        row("all calls, s", 2, |run| run.total_ms / 1e3)
    }
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
