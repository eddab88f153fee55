//! The trace format: JSON Lines, one call a line.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::json::{Json, Object};

/// One call.
#[derive(Debug, Deserialize, Serialize)]
pub struct Step {
    /// Seconds since the start. Calls with the same time are sent at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<f64>,
    /// The caller's name, which selects the token that the call is sent with.
    #[serde(default)]
    pub agent: String,
    pub method: String,
    #[serde(default)]
    pub params: Option<Box<RawValue>>,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct BadLine {
    line: usize,
    problem: String,
}

/// Reads a trace. It skips blank lines, and objects whose only member is `comment`.
pub fn parse(text: &str) -> Result<Vec<Step>, BadLine> {
    let (mut steps, mut latest) = (Vec::new(), 0.0);
    for (index, line) in text.lines().enumerate() {
        let is_comment = |members: Object| members.iter().map(|(name, _)| name).eq(["comment"]);
        if line.trim().is_empty() || Object::parse(line.as_bytes()).is_some_and(is_comment) {
            continue;
        }
        let bad = |problem: String| BadLine { line: index + 1, problem };
        let step: Step = serde_json::from_str(line).map_err(|error| {
            let cause = error.to_string();
            let cause = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
            bad(format!("{cause}; each line must be a JSON object with a method and its params"))
        })?;
        let at = step.at.unwrap_or(latest);
        if !(latest..1e9).contains(&at) {
            return Err(bad(format!(
                "`at` is {at}, but must be seconds since the start, and not before {latest}"
            )));
        }
        latest = at;
        steps.push(step);
    }
    Ok(steps)
}

impl Step {
    pub fn time(&self) -> Option<Duration> {
        self.at.map(Duration::from_secs_f64)
    }

    /// Builds the JSON-RPC request. A trace cannot know the ids that the server will give, so an
    /// `id` parameter of `"$N"` is replaced by `recorded[N]`, the id of a decision recorded
    /// earlier.
    pub fn body(&self, recorded: &[String]) -> String {
        let mut params = self.params.as_ref().map_or("{}", |params| params.get()).to_owned();
        let placeholder = Object::parse(params.as_bytes())
            .and_then(|members| members.get("id"))
            .and_then(|id: Json| {
                let number: usize = id.string()?.strip_prefix('$')?.parse().ok()?;
                Some((id.span(params.as_bytes())?, recorded.get(number)?))
            });
        if let Some((span, id)) = placeholder {
            params.replace_range(span, &serde_json::json!(id).to_string());
        }
        let prefix = if self.method.contains('.') { "" } else { "cstp." };
        crate::jsonrpc::request(1, &format!("{prefix}{}", self.method), params)
    }
}
