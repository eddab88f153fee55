//! The made-up decisions a seeded backend starts with.

use serde_json::json;

use super::store::{Caller, Store};
use super::{TOKENS, writes};

/// Category, decision, pattern and tag.
#[rustfmt::skip]
const DECISIONS: [[&str; 4]; 24] = [
    ["architecture", "Partition the events table by month", "Split data by age", "postgres"],
    ["architecture", "Pool database connections", "Reuse what is costly", "postgres"],
    ["architecture", "Cache product lookups to speed up database reads", "Reuse what is costly", "caching"],
    ["architecture", "Move slow exports to a job queue", "Buffer between parts", "queue"],
    ["architecture", "Serve reports from a database read replica", "Buffer between parts", "postgres"],
    ["process", "Deploy config changes to a canary first", "Keep changes small", "deploy"],
    ["process", "Freeze deploys on Friday afternoons", "Keep changes small", "deploy"],
    ["process", "Release new features behind flags", "Keep changes small", "release"],
    ["process", "Write a postmortem for every outage", "Learn from failure", "incident"],
    ["process", "Have two people review each schema migration", "Slow down where undo is hard", "review"],
    ["process", "Rehearse a backup restore every quarter", "Learn from failure", "backup"],
    ["integration", "Retry failed webhooks with backoff and jitter", "Make retries safe", "retry"],
    ["integration", "Send idempotency keys to the payment provider", "Make retries safe", "payments"],
    ["integration", "Time out calls to the tax service after two seconds", "Fail fast", "timeout"],
    ["integration", "Version the public API in the URL", "Keep old callers working", "api"],
    ["tooling", "Alert on error budget burn instead of CPU", "Measure what users feel", "alerting"],
    ["tooling", "Cache dependencies between CI builds", "Reuse what is costly", "ci"],
    ["tooling", "Put trace ids in structured logs", "Learn from failure", "logging"],
    ["tooling", "Quarantine flaky tests automatically", "Fail fast", "ci"],
    ["security", "Rotate signing keys every thirty days", "Keep secrets short-lived", "secrets"],
    ["security", "Give each service its own database role", "Grant the least", "auth"],
    ["security", "Require mutual TLS between services", "Grant the least", "tls"],
    ["security", "Rate limit login attempts by account", "Make abuse costly", "auth"],
    ["security", "Redact personal data from logs", "Grant the least", "privacy"],
];

/// Builds a store with those decisions, of which every second one is reviewed. They get the same
/// ids on every start.
pub fn store() -> Store {
    let mut store = Store { ids: fastrand::Rng::with_seed(1), ..Store::default() };
    for (n, [category, decision, pattern, tag]) in DECISIONS.into_iter().enumerate() {
        let caller = Caller { agent: TOKENS[n % TOKENS.len()].0.to_owned(), trail: String::new() };
        let record = json!({
            "decision": decision, "category": category, "pattern": pattern, "tags": [tag], "project": "acme/shop",
            "confidence": (60 + n * 7 % 36) as f64 / 100.0, "stakes": writes::STAKES[n % 3],
            "reasons": [{"type": "pattern", "text": pattern}], "context": format!("Came up in {tag} work"), "pr": 100 + n,
        });
        let recorded = writes::record_decision(&mut store, &caller, &record)
            .expect("seed decisions are valid");
        if n % 2 == 0 {
            let outcome = ["success", "success", "partial", "success", "failure"][n / 2 % 5];
            let review = json!({
                "id": recorded["id"], "outcome": outcome, "lessons": "Take a baseline first",
                "actualResult": format!("Two weeks on: {outcome}"),
            });
            writes::review_decision(&mut store, &caller, &review).expect("seed reviews are valid");
        }
    }
    store.ids = fastrand::Rng::new();
    store
}
