//! The sample backend's data: its decisions, each held as the JSON row that callers see.

use serde_json::Value;

use super::params::{Answer, Fault, items, text, truthy};
use super::trail::Trails;

const MAX_DECISIONS: usize = 100_000;

#[derive(Default)]
pub struct Store {
    /// Oldest first.
    pub decisions: Vec<Decision>,
    pub trails: Trails,
    pub ids: fastrand::Rng,
}

pub struct Decision {
    /// A JSON object, in the shape `listDecisions` returns.
    pub row: Value,
    /// What the agent had read before deciding, and then the steps of its reasoning. Together they
    /// are the decision's `deliberation`.
    pub inputs: Vec<Value>,
    pub steps: Vec<Value>,
    /// Links to the decisions that the agent's searches had found.
    pub related: Vec<Value>,
}

/// Who is calling. `agent` is the name that its decisions are credited to, and `trail` names the
/// list to which its reads are added.
pub struct Caller {
    pub agent: String,
    pub trail: String,
}

impl Store {
    pub fn find(&mut self, id: &str) -> Option<&mut Decision> {
        self.decisions.iter_mut().find(|decision| decision.text("id") == id)
    }

    pub fn unused_id(&mut self) -> Answer<String> {
        if self.decisions.len() >= MAX_DECISIONS {
            return Err(Fault::Runtime(format!(
                "The sample backend holds at most {MAX_DECISIONS} decisions"
            )));
        }
        loop {
            let id = format!("{:08x}", self.ids.u32(..));
            if self.find(&id).is_none() {
                return Ok(id);
            }
        }
    }
}

impl Decision {
    pub fn text(&self, field: &str) -> &str {
        text(&self.row[field])
    }

    pub fn confidence(&self) -> f64 {
        self.row["confidence"].as_f64().unwrap_or(0.5)
    }

    /// How well the decision turned out, from 0 to 1, or `None` if it has not been reviewed.
    pub fn score(&self) -> Option<f64> {
        self.row["outcome"].as_str().map(|outcome| match outcome {
            "success" => 1.0,
            "partial" => 0.5,
            _ => 0.0,
        })
    }

    /// Whether the decision passes each filter in `names` that `filters` sets. A filter that is a
    /// list is passed by matching any of its items.
    pub fn matches(&self, filters: &Value, names: &[&str]) -> bool {
        names.iter().all(|&name| {
            let wanted = &filters[name];
            let held = &self.row[if name == "agent" { "recorded_by" } else { name }];
            let has = |value: &Value| held == value || items(held).contains(value);
            !truthy(wanted) || held == wanted || items(wanted).iter().any(has)
        })
    }

    /// Whether the decision was made between two dates, inclusive. An empty date sets no limit.
    pub fn within(&self, from: &str, to: &str) -> bool {
        let day = self.text("date");
        day >= from.get(..10).unwrap_or(from) && (to.is_empty() || day <= to)
    }

    /// Where a real server would keep its file.
    pub fn path(&self) -> String {
        let day = self.text("date");
        let month = day.get(..7).unwrap_or(day).replace('-', "/");
        format!("decisions/{month}/{day}-decision-{}.yaml", self.text("id"))
    }
}
