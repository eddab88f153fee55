//! Generates a synthetic trace of four agents in a team, who mostly work on one topic at a time.
//!
//! The mix of calls is a guess at such work, not a measurement. It has not been tuned to the
//! cache's results.

use fastrand::Rng;
use serde_json::{Value, json, value::to_raw_value};

use super::trace::Step;

pub const AGENTS: [&str; 4] = ["planner", "coder", "reviewer", "operator"];

/// The time between two turns. In each turn the team makes one call, or the same search three
/// times.
const SECONDS_APART: f64 = 0.25;
const CALLS_PER_TOPIC: usize = 60;
/// The fraction of turns on the team's current topic. The others pick a topic at random.
const ON_TOPIC: f64 = 0.8;
/// The fraction of turns that use the topic's second wording.
const REWORDED: f64 = 0.2;
/// The fraction of searches that are filtered to the topic's category.
const FILTERED: f64 = 0.3;
/// The fraction of searches that three agents make at once.
const IN_PARALLEL: f64 = 0.1;

/// A category, a wording, and a rewording.
const TOPICS: [[&str; 3]; 10] = [
    ["process", "deploy config change", "deploying config changes"],
    ["security", "rotate the signing keys", "signing key rotation"],
    ["architecture", "partition the events table", "how to partition the events table"],
    ["integration", "retry failed webhooks", "retrying failed webhooks"],
    ["tooling", "speed up the test suite", "make the test suite faster"],
    ["process", "roll back a failed release", "rolling back failed releases"],
    ["architecture", "cache search results in Redis", "use Redis to cache search results"],
    ["security", "store secrets for the billing service", "storing billing service secrets"],
    ["integration", "rate limit the public API", "rate limiting for the public API"],
    ["tooling", "upgrade the database driver", "please upgrade the db driver"],
];

struct Generator {
    rng: Rng,
    records: usize,
}

/// `writes` is the fraction of calls that change a decision.
pub fn generate(calls: usize, writes: f64, seed: u64) -> impl Iterator<Item = Step> {
    let mut generator = Generator { rng: Rng::with_seed(seed), records: 0 };
    (0..).flat_map(move |turn| generator.turn(turn, writes)).take(calls)
}

impl Generator {
    fn turn(&mut self, turn: usize, writes: f64) -> Vec<Step> {
        let topic = if self.chance(ON_TOPIC) {
            turn / CALLS_PER_TOPIC % TOPICS.len()
        } else {
            self.rng.usize(..TOPICS.len())
        };
        let [category, wording, rewording] = TOPICS[topic];
        let text = if self.chance(REWORDED) { rewording } else { wording };
        let (method, params) = if self.chance(writes) {
            self.write(category, text)
        } else {
            self.other(category, text)
        };

        let callers = if method == "queryDecisions" && self.chance(IN_PARALLEL) { 3 } else { 1 };
        let first = self.rng.usize(..AGENTS.len());
        let step = |agent: usize| Step {
            at: Some(turn as f64 * SECONDS_APART),
            agent: AGENTS[agent % AGENTS.len()].to_owned(),
            method: format!("cstp.{method}"),
            params: to_raw_value(&params).ok(),
        };
        (first..first + callers).map(step).collect()
    }

    fn write(&mut self, category: &str, text: &str) -> (&'static str, Value) {
        match (self.rng.u8(..100), self.recent_id()) {
            (0..15, Some(id)) => ("reviewDecision", json!({"id": id, "outcome": "success"})),
            (15..25, Some(id)) => {
                ("updateDecision", json!({"id": id, "updates": {"confidence": 0.9}}))
            }
            (kind, _) => {
                self.records += 1;
                match kind {
                    25..65 => ("preAction", json!({"action": action(category, text)})),
                    _ => (
                        "recordDecision",
                        json!({"decision": format!("Synthetic: {text}"), "category": category, "stakes": "low", "confidence": 0.8}),
                    ),
                }
            }
        }
    }

    fn other(&mut self, category: &str, text: &str) -> (&'static str, Value) {
        match (self.rng.u8(..100), self.recent_id()) {
            (0..20, _) => ("getSessionContext", json!({"taskDescription": text})),
            (20..30, _) => (
                "preAction",
                json!({"action": action(category, text), "options": {"autoRecord": false}}),
            ),
            (30..37, _) => ("getCalibration", json!({})),
            (37..40, _) => ("listDecisions", json!({})),
            (40..45, Some(id)) => ("getDecision", json!({"id": id})),
            (45..55, _) => ("recordThought", json!({"text": format!("Weighing how to {text}")})),
            (55..60, _) => ("checkGuardrails", json!({"action": action(category, text)})),
            _ if self.chance(FILTERED) => {
                ("queryDecisions", json!({"query": text, "filters": {"category": category}}))
            }
            _ => ("queryDecisions", json!({"query": text})),
        }
    }

    /// Returns a placeholder, such as `$7`, for the id of one of the last three decisions recorded.
    fn recent_id(&mut self) -> Option<String> {
        (self.records > 0)
            .then(|| format!("${}", self.rng.usize(self.records.saturating_sub(3)..self.records)))
    }

    fn chance(&mut self, fraction: f64) -> bool {
        self.rng.f64() < fraction
    }
}

/// Builds an action that claims the reviews which the server's default guardrails demand, so that
/// they do not block it.
fn action(category: &str, text: &str) -> Value {
    let context = json!({"code_review": true, "architecture_review": true});
    json!({"description": text, "category": category, "stakes": "low", "confidence": 0.8, "context": context})
}
