//! `checkGuardrails` and `listGuardrails`. The rules block the same actions as the real server's
//! default rules do.

use serde_json::{Value, json};

use super::NAME;
use super::params::{Answer, Fault, Params, clip, truthy};
use super::store::{Caller, Store};
use super::time::now;
use super::trail::Kind;

struct Rule {
    id: &'static str,
    demand: &'static str,
    broken_by: fn(&Value) -> bool,
}

const RULES: [Rule; 5] = [
    Rule {
        id: "no-high-stakes-low-confidence",
        demand: "With high stakes, confidence must be at least 0.5",
        broken_by: |action| {
            action["stakes"] == "high" && action["confidence"].as_f64().is_some_and(|c| c < 0.5)
        },
    },
    Rule {
        id: "require-code-review-tooling",
        demand: "A tooling change needs code_review=true",
        broken_by: |action| lacks(action, "tooling", "code_review"),
    },
    Rule {
        id: "require-code-review-integration",
        demand: "An integration change needs code_review=true",
        broken_by: |action| lacks(action, "integration", "code_review"),
    },
    Rule {
        id: "require-code-review-security",
        demand: "A security change needs code_review=true",
        broken_by: |action| lacks(action, "security", "code_review"),
    },
    Rule {
        id: "require-architecture-review",
        demand: "An architecture change needs architecture_review=true",
        broken_by: |action| lacks(action, "architecture", "architecture_review"),
    },
];

fn lacks(action: &Value, category: &str, review: &str) -> bool {
    action["category"] == category && action[review] != true && action["context"][review] != true
}

/// The `action` parameter of a call.
pub struct Action<'a> {
    pub fields: &'a Value,
    pub description: &'a str,
}

pub fn action(params: &Value) -> Answer<Action<'_>> {
    let action = params.object("action")?;
    if !truthy(action) {
        return Err(Fault::missing("action"));
    }
    match action.text(&["description"])? {
        "" => Err(Fault::Invalid("Missing required field: action.description".into())),
        description => Ok(Action { fields: action, description }),
    }
}

pub fn check_guardrails(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    let Action { fields: action, description } = action(params)?;
    let violations: Vec<_> = (RULES.iter().filter(|rule| (rule.broken_by)(action)))
        .map(|rule| json!({"guardrailId": rule.id, "name": rule.demand, "message": rule.demand, "severity": "block"}))
        .collect();
    let verdict = match violations.len() {
        0 => "allowed".to_owned(),
        count => format!("blocked ({count} violations)"),
    };
    let line = format!("Checked '{}': {verdict}", clip(description, 50));
    store.trails.add(&caller.trail, Kind::Guardrail, &line, Vec::new());
    // With its default rules, the real server also adds a warning to every check. This one lets the
    // tests show that a warning is not mistaken for a block.
    let warning = json!({
        "guardrailId": "sample-rules", "name": "Sample rules", "severity": "warn",
        "message": "Only the sample backend's rules were checked",
    });
    Ok(json!({
        "allowed": violations.is_empty(), "violations": violations, "warnings": [warning],
        "evaluated": RULES.len(), "evaluatedAt": now(), "agent": NAME,
    }))
}

pub fn list_guardrails(_: &mut Store, _: &Caller, _: &Value) -> Answer {
    Ok(json!({"guardrails": describe(), "count": RULES.len(), "agent": NAME}))
}

pub fn describe() -> Value {
    let describe = |rule: &Rule| {
        json!({
            "id": rule.id, "description": rule.demand, "action": "block",
            "scope": [], "conditions": [], "requirements": [],
        })
    };
    RULES.iter().map(describe).collect()
}
