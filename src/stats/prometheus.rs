//! A snapshot in Prometheus's text format, through the `metrics` crate.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use metrics::{
    Histogram, Label, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::{Counter, Outcome, Snapshot};

const SECONDS: [f64; 12] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
/// The recorder keeps every raw sample until it is told to sort them into buckets. Telling it after
/// this many bounds its memory, even if nobody ever reads the metrics.
const MAX_RAW_SAMPLES: usize = 1024;

/// Each sidecar has its own recorder instead of the global one, because a process, such as a test,
/// may run several sidecars.
pub struct Exporter {
    recorder: PrometheusRecorder,
    backend_seconds: Histogram,
    samples: AtomicUsize,
}

impl Default for Exporter {
    fn default() -> Self {
        let builder = PrometheusBuilder::new().set_buckets(&SECONDS).expect("there are buckets");
        let recorder = builder.build_recorder();
        let backend_seconds = metrics::with_local_recorder(&recorder, || {
            describe_histogram!(
                "cstp_cache_backend_seconds",
                "Time until the backend began to answer"
            );
            histogram!("cstp_cache_backend_seconds")
        });
        Self { recorder, backend_seconds, samples: AtomicUsize::new(0) }
    }
}

impl Exporter {
    pub fn backend_answered(&self, after: Duration) {
        self.backend_seconds.record(after);
        if self.samples.fetch_add(1, Relaxed) % MAX_RAW_SAMPLES == MAX_RAW_SAMPLES - 1 {
            self.recorder.handle().run_upkeep();
        }
    }

    pub fn render(&self, snapshot: &Snapshot) -> String {
        metrics::with_local_recorder(&self.recorder, || {
            publish_totals(snapshot);
            publish_gauges(snapshot);
        });
        self.recorder.handle().render()
    }
}

fn publish_totals(snapshot: &Snapshot) {
    total("hits", "Reads answered from the cache", &[], snapshot.hits());
    total("misses", "Cacheable reads that waited for the backend", &[], snapshot.misses());
    total(
        "invalidations",
        "Entries dropped by writes or by hand",
        &[],
        snapshot.gauges.removals.invalidated,
    );
    for (cause, count) in snapshot.evictions() {
        total("evictions", "Entries dropped for room or age", &[("cause", cause)], count);
    }
    for counter in Counter::ALL {
        total(counter.name(), counter.help(), &[], snapshot.counter(*counter));
    }
    for (label, tally) in &snapshot.tallies {
        for outcome in Outcome::ALL {
            let labels =
                [("kind", label.family.name()), ("name", &label.name), ("outcome", outcome.name())];
            total(
                "calls",
                "Calls by method, tool or namespace, and outcome",
                &labels,
                tally.of(outcome),
            );
        }
        // It is a gauge, because the `metrics` crate's counters hold whole numbers only.
        let name = "cstp_cache_saved_by_name_seconds";
        describe_gauge!(name, "Backend time that hits have saved, by method, tool or namespace");
        gauge!(name, "kind" => label.family.name(), "name" => label.name.to_string())
            .set(tally.saved.as_secs_f64());
    }
}

fn publish_gauges(snapshot: &Snapshot) {
    let gauges = &snapshot.gauges;
    let flag = |name, help, set: bool| set_gauge(name, help, f64::from(u8::from(set)));
    set_gauge("entries", "Entries in memory", gauges.entries as f64);
    set_gauge("max_entries", "The most entries that memory may hold", gauges.max_entries as f64);
    set_gauge("bytes", "Size of the entries in memory", gauges.bytes as f64);
    flag("enabled", "1 unless the cache is switched off", gauges.enabled);
    flag("breaker_open", "1 while the backend's circuit breaker is open", gauges.breaker_open);
    flag("model_loaded", "1 while the embedding model is loaded", gauges.model == "ready");
    flag(
        "model_missing",
        "1 if semantic matching is wanted and has no model",
        gauges.model == "missing",
    );
    set_gauge(
        "audit_mean_overlap",
        "Mean share of results that audited matches had in common",
        snapshot.mean_overlap().unwrap_or(f64::NAN),
    );
    set_gauge(
        "near_recall",
        "Share of the index's rows that the checked near hits had",
        snapshot.near_recall().unwrap_or(f64::NAN),
    );
    set_gauge(
        "backend_calls_saved",
        "Calls the backend was spared, less replays and live checks",
        snapshot.backend_calls_saved() as f64,
    );
    if let Some(up) = gauges.redis {
        flag("redis_up", "1 while Redis answers and is trusted", up);
    }
    if let Some(working) = gauges.persistence {
        flag("persisting", "1 while entries are being saved to the file", working);
    }
    // This is a gauge, because the `metrics` crate's counters hold whole numbers only.
    set_gauge(
        "saved_seconds",
        "Backend time that hits have saved since the start",
        snapshot.saved.as_secs_f64(),
    );
}

fn total(name: &str, help: &'static str, labels: &[(&'static str, &str)], count: u64) {
    let name = format!("cstp_cache_{name}_total");
    let labels: Vec<Label> =
        labels.iter().map(|(key, value)| Label::new(*key, (*value).to_owned())).collect();
    describe_counter!(name.clone(), help);
    counter!(name, labels).absolute(count);
}

fn set_gauge(name: &str, help: &'static str, value: f64) {
    let name = format!("cstp_cache_{name}");
    describe_gauge!(name.clone(), help);
    gauge!(name).set(value);
}
