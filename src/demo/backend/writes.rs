//! The methods that change decisions.

use serde_json::{Value, json};

use super::params::{Answer, Fault, Params, clip, items, or, round, text, truthy};
use super::store::{Caller, Decision, Store};
use super::time::now;
use super::trail::{Entry, Kind};

pub const CATEGORIES: [&str; 5] = ["architecture", "process", "integration", "tooling", "security"];
pub const STAKES: [&str; 4] = ["low", "medium", "high", "critical"];
pub const OUTCOMES: [&str; 4] = ["success", "partial", "failure", "abandoned"];
const UPDATABLE: [&str; 7] =
    ["decision", "confidence", "tags", "pattern", "context", "reasons", "bridge"];
const MAX_STEPS: usize = 10_000;

pub fn record_decision(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    // Take the trail before validating, because on the real server a record that fails validation
    // still empties the trail.
    let trail = store.trails.take(&scoped_key(caller, params)?).collect();
    if params.text(&["decision"])?.trim().is_empty() {
        return Err(invalid("decision: is required"));
    }
    if !or(&params["confidence"], 0.5).as_f64().is_some_and(|number| (0.0..=1.0).contains(&number))
    {
        return Err(invalid("confidence: must be a number from 0 to 1"));
    }
    one_of("category", &or(&params["category"], "process"), &CATEGORIES)?;
    one_of("stakes", &or(&params["stakes"], "medium"), &STAKES)?;
    insert(store, caller, params, trail)
}

/// Stores a decision with the trail that led to it, and returns the `recordDecision` result.
pub fn insert(store: &mut Store, caller: &Caller, params: &Value, trail: Vec<Entry>) -> Answer {
    let (id, time) = (store.unused_id()?, now());
    let bridge = json!({
        "structure": params["decision"], "function": or(&params["pattern"], params["decision"].clone()),
        "tolerance": null, "enforcement": null, "prevention": null,
    });
    let row = json!({
        "id": id, "decision": params["decision"], "confidence": or(&params["confidence"], 0.5),
        "category": or(&params["category"], "process"), "stakes": or(&params["stakes"], "medium"),
        "status": "pending", "context": params["context"], "recorded_by": caller.agent,
        "project": params["project"], "feature": params["feature"], "pr": params["pr"], "pattern": params["pattern"],
        "outcome": null, "reviewed_at": null, "created_at": time, "updated_at": time,
        "actual_result": null, "lessons": null, "review_notes": null, "date": clip(&time, 10),
        "tags": sorted(&params["tags"]), "reasons": reasons(&params["reasons"]), "bridge": or(&params["bridge"], bridge),
    });
    let given = |part: &str| items(&params["deliberation"][part]).to_vec();
    let mut decision =
        Decision { row, inputs: given("inputs"), steps: given("steps"), related: links(&trail) };
    for Entry { input, kind, .. } in &trail {
        let kind = if matches!(kind, Kind::Reasoning) { "reasoning" } else { "analysis" };
        decision.steps.push(json!({
            "step": decision.steps.len() + 1, "thought": input["text"], "inputs_used": [input["id"]],
            "timestamp": input["timestamp"], "type": kind,
        }));
        decision.inputs.push(input.clone());
    }

    let mut result = json!({
        "success": true, "id": id, "path": decision.path(), "indexed": true, "timestamp": time,
        "quality": quality(&decision),
    });
    if !truthy(&params["bridge"]) {
        result["bridge_auto"] = json!(true);
        result["bridge_method"] = json!("rule");
    }
    if !trail.is_empty() {
        result["deliberation_auto"] = json!(true);
        result["deliberation_inputs_count"] = json!(decision.inputs.len());
    }
    if !decision.related.is_empty() {
        result["related_count"] = json!(decision.related.len());
    }
    if decision.inputs.is_empty() {
        result["guardrail_warnings"] = json!([{
            "guardrail_id": "require-deliberation", "severity": "block",
            "message": "Nothing was searched or checked before this decision",
        }]);
    }
    store.decisions.push(decision);
    Ok(result)
}

pub fn update_decision(store: &mut Store, _: &Caller, params: &Value) -> Answer {
    let id = params.required(&["id", "decision_id"])?;
    let updates = params.object("updates")?.as_object().ok_or_else(|| Fault::missing("updates"))?;
    let Some(decision) = store.find(id) else {
        return Ok(json!({"success": false, "error": format!("Decision {id} not found")}));
    };
    let fields: Vec<_> = updates.keys().filter(|name| UPDATABLE.contains(&name.as_str())).collect();
    if fields.is_empty() {
        return Ok(json!({"success": false, "error": "No field that can be updated was given"}));
    }
    for &name in &fields {
        decision.row[name] = match name.as_str() {
            "tags" => sorted(&updates[name]),
            "reasons" => reasons(&updates[name]),
            _ => updates[name].clone(),
        };
    }
    decision.row["updated_at"] = json!(now());
    // The real server also reports this error after it has stored the update. The tests rely on
    // that to check that the cache invalidates even when a write reports a failure.
    if !items(&params["updates"]["tags"]).iter().all(Value::is_string) {
        return Err(Fault::WrongType("tags"));
    }
    Ok(json!({"success": true, "id": id, "updated_fields": fields, "indexed": true}))
}

pub fn review_decision(store: &mut Store, _: &Caller, params: &Value) -> Answer {
    let id = params.required(&["id"])?;
    one_of("outcome", &params["outcome"], &OUTCOMES)?;
    let decision =
        store.find(id).ok_or_else(|| Fault::Runtime(format!("Decision not found: {id}")))?;
    let time = now();
    decision.row["status"] = json!("reviewed");
    decision.row["reviewed_at"] = json!(time);
    decision.row["updated_at"] = json!(time);
    for (field, name) in [
        ("outcome", "outcome"),
        ("actual_result", "actualResult"),
        ("lessons", "lessons"),
        ("review_notes", "notes"),
    ] {
        if let Some(value) = params.any(&[name, field]) {
            decision.row[field] = value.clone();
        }
    }
    Ok(json!({
        "success": true, "id": id, "path": decision.path(), "status": "reviewed", "reviewedAt": time,
        "reindexed": true, "compactionLevel": "full",
    }))
}

pub fn record_thought(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    let (thought, id) = (params.required(&["text"])?, params.text(&["id"])?);
    let key = scoped_key(caller, params)?;
    if id.is_empty() || key != caller.trail {
        store.trails.add(&key, Kind::Reasoning, thought, Vec::new());
        let agent = or(&json!(params.text(&["agentId", "agent_id"])?), caller.agent.as_str());
        return Ok(
            json!({"success": true, "mode": "pre-decision", "tracker_key": key, "agent_id": agent}),
        );
    }
    let decision =
        store.find(id).ok_or_else(|| Fault::Invalid(format!("Decision {id} not found")))?;
    let (step, time) = (decision.steps.len() + 1, now());
    if step > MAX_STEPS {
        return Err(Fault::Runtime(format!("A sample decision holds at most {MAX_STEPS} steps")));
    }
    decision
        .steps
        .push(json!({"step": step, "thought": thought, "timestamp": time, "type": "reasoning"}));
    decision.row["updated_at"] = json!(time);
    Ok(json!({"success": true, "mode": "post-decision", "decision_id": id, "step_number": step}))
}

/// This only reports success: searches here read the rows themselves, so there is no index to
/// rebuild.
pub fn reindex(store: &mut Store, _: &Caller, _: &Value) -> Answer {
    let count = store.decisions.len();
    let message = format!("{count} decisions are searchable");
    Ok(
        json!({"success": true, "decisionsIndexed": count, "errors": 0, "durationMs": 0, "message": message}),
    )
}

/// The results of all searches in a trail, nearest first and without repeats.
fn links(trail: &[Entry]) -> Vec<Value> {
    let distance = |link: &Value| link["distance"].as_f64().unwrap_or_default();
    let mut links: Vec<_> = trail.iter().flat_map(|entry| &entry.related).collect();
    links.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
    let mut seen = std::collections::HashSet::new();
    links.into_iter().filter(|link| seen.insert(text(&link["id"]))).cloned().collect()
}

fn quality(decision: &Decision) -> Value {
    let missing = ["pattern", "tags", "reasons", "context"]
        .into_iter()
        .filter(|field| !truthy(&decision.row[field]));
    let mut suggestions: Vec<_> = missing.map(|field| format!("Add {field}")).collect();
    if decision.inputs.is_empty() {
        suggestions.push("Search past decisions first".into());
    }
    json!({"score": round(1.0 - 0.16 * suggestions.len() as f64, 2), "suggestions": suggestions})
}

fn sorted(tags: &Value) -> Value {
    let mut tags = items(tags).to_vec();
    tags.sort_by(|a, b| text(a).cmp(text(b)));
    let as_text = |tag: Value| {
        if tag.is_string() { tag } else { tag.to_string().into() }
    };
    tags.into_iter().map(as_text).collect()
}

fn reasons(given: &Value) -> Value {
    let complete = |reason: &Value| json!({"type": or(&reason["type"], "analysis"), "text": reason["text"], "strength": or(&reason["strength"], 0.8)});
    items(given).iter().map(complete).collect()
}

fn one_of(name: &str, value: &Value, allowed: &[&str]) -> Answer<()> {
    if allowed.contains(&text(value)) {
        return Ok(());
    }
    Err(invalid(&format!("{name}: must be one of {}", allowed.join(", "))))
}

fn invalid(reason: &str) -> Fault {
    Fault::Invalid(format!("Validation failed: {reason}"))
}

/// Names the trail that a thought is added to, or that a record takes. It is the caller's own,
/// unless the `agentId` or `decisionId` parameter names another.
fn scoped_key(caller: &Caller, params: &Value) -> Answer<String> {
    let agent = params.text(&["agentId", "agent_id"])?;
    Ok(match (agent, params.text(&["decisionId", "decision_id"])?) {
        ("", "") => caller.trail.clone(),
        (agent, "") => format!("agent:{agent}"),
        ("", decision) => format!("decision:{decision}"),
        (agent, decision) => format!("agent:{agent}:decision:{decision}"),
    })
}
