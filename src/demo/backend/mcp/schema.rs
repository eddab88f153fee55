//! The MCP tools' input schemas, and a validator for the part of JSON Schema that they use.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::demo::backend::params::{items, text};
use crate::demo::backend::writes::{CATEGORIES, OUTCOMES, STAKES};

/// The tools as `tools/list` returns them. Like the real server's, they have no annotations and no
/// output schemas.
pub fn tools() -> &'static [Value] {
    static TOOLS: LazyLock<Vec<Value>> = LazyLock::new(build);
    &TOOLS
}

#[rustfmt::skip]
fn build() -> Vec<Value> {
    let object = |required: &[&str], properties: Value| {
        json!({"type": "object", "properties": properties, "required": required})
    };
    let tool = |name: &str, description: &str, required: &[&str], properties: Value| {
        json!({"name": name, "description": description, "inputSchema": object(required, properties)})
    };
    let count = |default: u8, max: u8| json!({"type": "integer", "minimum": 1, "maximum": max, "default": default});
    let one_of = |names: &[&str]| json!({"type": "string", "enum": names});
    let maybe = |kind: &str| json!({"type": [kind, "null"]});
    let (words, note, list) = (json!({"type": "string", "minLength": 1}), maybe("string"), maybe("array"));
    let confidence = json!({"type": ["number", "null"], "minimum": 0, "maximum": 1});
    let action = json!({"description": words, "category": note, "stakes": one_of(&STAKES), "confidence": confidence});
    vec![
        tool("query_decisions", "Find similar decisions", &["query"], json!({
            "query": words, "limit": count(5, 50), "filters": maybe("object"),
            "retrieval_mode": one_of(&["semantic", "keyword", "hybrid"]),
        })),
        tool("get_decision", "Read one decision", &["id"], json!({"id": words})),
        tool("get_stats", "Compare confidence with outcomes", &[], json!({"category": note, "project": note, "window": note})),
        tool("get_session_context", "Brief an agent for a task", &[], json!({
            "task_description": note, "include": list, "decisions_limit": count(10, 50),
            "ready_limit": count(5, 20), "format": one_of(&["json", "markdown"]), "agent_id": note,
        })),
        tool("check_action", "Check an action against the guardrails", &["description"], action.clone()),
        tool("pre_action", "Search, check and, unless told not to, record", &["action"], json!({
            "action": object(&["description"], action), "reasons": list, "tags": list, "pattern": note, "agent_id": note,
            "options": {
                "type": ["object", "null"],
                "properties": {"query_limit": count(5, 20), "auto_record": {"type": "boolean", "default": true}},
            },
        })),
        tool("log_decision", "Record a decision", &["decision", "confidence", "category"], json!({
            "decision": words, "confidence": confidence, "category": one_of(&CATEGORIES), "stakes": one_of(&STAKES),
            "context": note, "reasons": list, "tags": list, "project": note, "agent_id": note, "decision_id": note,
        })),
        tool("update_decision", "Change a decision", &["id"], json!({
            "id": words, "decision": note, "confidence": confidence, "context": note, "tags": list, "pattern": note,
        })),
        tool("review_outcome", "Say how a decision turned out", &["id", "outcome"], json!({
            "id": words, "outcome": one_of(&OUTCOMES), "actual_result": note, "lessons": note, "notes": note,
        })),
        tool("record_thought", "Note a step of reasoning", &["text"], json!({"text": words, "agent_id": note, "decision_id": note})),
    ]
}

pub fn validate(name: &str, value: &Value, schema: &Value) -> Result<(), String> {
    let is = |kind: &Value| match text(kind) {
        "null" => value.is_null(),
        "boolean" => value.is_boolean(),
        "integer" => value.is_i64(),
        "number" => value.is_number(),
        "string" => value.is_string(),
        "array" => value.is_array(),
        "object" => value.is_object(),
        _ => false,
    };
    let beyond = |bound: &str, past: fn(&f64, &f64) -> bool| {
        value
            .as_f64()
            .zip(schema[bound].as_f64())
            .is_some_and(|(number, bound)| past(&number, &bound))
    };
    let broken = [
        ("type", !is(&schema["type"]) && !items(&schema["type"]).iter().any(is)),
        ("enum", !items(&schema["enum"]).contains(value)),
        ("minLength", value == ""),
        ("minimum", beyond("minimum", f64::lt)),
        ("maximum", beyond("maximum", f64::gt)),
        (
            "required",
            items(&schema["required"]).iter().any(|field| value.get(text(field)).is_none()),
        ),
    ];
    if let Some((rule, _)) =
        broken.iter().find(|(rule, broken)| *broken && schema.get(rule).is_some())
    {
        return Err(format!("{name} does not satisfy {rule} {}", schema[rule]));
    }
    let mut properties = schema["properties"].as_object().into_iter().flatten();
    properties.try_for_each(|(name, schema)| {
        value.get(name).map_or(Ok(()), |value| validate(name, value, schema))
    })
}
