//! `getDecision` and `listDecisions`.

use serde_json::{Value, json};

use super::params::{Answer, Fault, Params, clip, remove, truthy};
use super::store::{Caller, Decision, Store};
use super::trail::Kind;

pub fn get_decision(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    let id = params.required(&["id", "decision_id"])?;
    if !id.chars().all(|c| c.is_alphanumeric() || c == '-') {
        return Err(Fault::Invalid(format!("Invalid decision ID: {id}")));
    }
    let found = (store.decisions.iter().find(|decision| decision.text("id").starts_with(id)))
        .ok_or_else(|| Fault::Invalid(format!("Decision not found: {id}")))?;
    let mut body = if found.text("id") == id { found.row.clone() } else { file_shape(found) };
    if !(found.inputs.is_empty() && found.steps.is_empty()) {
        body["deliberation"] = json!({"inputs": found.inputs, "steps": found.steps});
    }
    let line = format!("Retrieved decision {id}: {}", clip(found.text("decision"), 50));
    store.trails.add(&caller.trail, Kind::Lookup, &line, Vec::new());
    Ok(json!({"found": true, "decision": body}))
}

/// The decision in the shape of the real server's YAML file, which it returns when a decision is
/// looked up by a prefix of its id. Only this shape includes the links to related decisions.
fn file_shape(decision: &Decision) -> Value {
    let mut body = decision.row.clone();
    body["summary"] = decision.row["decision"].clone();
    body["date"] = decision.row["created_at"].clone();
    body["related_to"] = json!(decision.related);
    body["_file"] = json!(decision.path());
    remove(&mut body, &["created_at", "updated_at"]);
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|_, value| truthy(value));
    }
    body
}

pub fn list_decisions(store: &mut Store, _: &Caller, params: &Value) -> Answer {
    let limit = integer(params, "limit", 20)?.clamp(1, 500) as usize;
    let offset = integer(params, "offset", 0)?.max(0) as usize;
    let (from, to) =
        (params.text(&["dateFrom", "date_from"])?, params.text(&["dateTo", "date_to"])?);
    let search = params.text(&["search"])?.to_lowercase();
    let mut found: Vec<_> = (store.decisions.iter())
        .filter(|decision| {
            let mentions = |field: &&str| decision.text(field).to_lowercase().contains(&search);
            decision.matches(params, &["category", "stakes", "status", "agent", "project"])
                && (!params["tags"].is_array() || decision.matches(params, &["tags"]))
                && decision.within(from, to)
                && ["decision", "context", "pattern"].iter().any(mentions)
        })
        .collect();
    match params.text(&["sort"])? {
        "confidence" => found.sort_by(|a, b| a.confidence().total_cmp(&b.confidence())),
        field @ ("category" | "stakes" | "status") => {
            found.sort_by_key(|decision| decision.text(field))
        }
        _ => {}
    }
    if params["order"] != "asc" {
        found.reverse();
    }
    let page: Vec<_> =
        found.iter().skip(offset).take(limit).map(|decision| &decision.row).collect();
    Ok(json!({"decisions": page, "total": found.len(), "limit": limit, "offset": offset}))
}

/// Reads an integer as `listDecisions` does. Unlike a search, it accepts `"3"` and `3.0` for 3.
fn integer(params: &Value, name: &'static str, default: i64) -> Answer<i64> {
    match params.get(name) {
        None => Ok(default),
        Some(Value::String(text)) => {
            text.trim().parse().map_err(|_| Fault::Invalid(format!("{name} is not an integer")))
        }
        Some(other) => other.as_f64().map(|number| number as i64).ok_or(Fault::WrongType(name)),
    }
}
