//! Judges the server's replies: several of its failures look like answers.

use std::borrow::Cow;

use super::Categories;
use crate::{
    cache::Keep,
    json::{Json, Object},
    jsonrpc::{INVALID_PARAMS, Payload},
    method::ReadMethod,
    policy::common_fraction,
};

const DECISIONS_HEADING: &str = "\n### Relevant Decisions\n";
const BREAKERS_HEADING: &str = "\n### Circuit Breakers\n";

/// Whether the server looked at its data for the caller: it gave a result, or "not found".
pub fn is_answer(payload: Payload) -> bool {
    let Payload::Error(error) = payload else { return true };
    let message = error.object().and_then(|error| error.string("message"));
    payload.error_code() == Some(INVALID_PARAMS) && message.is_some_and(|text| is_not_found(&text))
}

pub fn judge(method: ReadMethod, params: &Object, payload: Payload) -> Keep {
    let id = params.first_truthy(&["id", "decision_id"]).and_then(Json::string);
    match payload {
        Payload::Error(_) => {
            let unknown = method == ReadMethod::Decision && is_answer(payload);
            if unknown && id.is_some_and(|id| is_full_id(&id)) { Keep::Store } else { Keep::Nobody }
        }
        Payload::Result(result) => {
            let Some(result) = result.object() else { return Keep::Nobody };
            match method {
                // A write to the decision behind a prefix does not touch the prefix's tag.
                ReadMethod::Decision if id.is_none() || returned_id(&result) != id => Keep::Nobody,
                _ if is_lasting(method, searches(params), &result) => Keep::Store,
                _ => Keep::FollowersOnly,
            }
        }
    }
}

/// Whether a result holds until a write. An outage of the index looks like an empty search, and
/// a breaker counts down by itself. `searched` is whether a session context was asked to search.
pub fn is_lasting(method: ReadMethod, searched: bool, result: &Object) -> bool {
    let has = |name| result.first_truthy(&[name]).is_some();
    match (method, result.string("markdown")) {
        (ReadMethod::Query, _) => has("decisions"),
        (ReadMethod::PreAction, _) => has("relevantDecisions") && !has("decisionId"),
        (ReadMethod::SessionContext, Some(markdown)) => {
            !markdown.contains(BREAKERS_HEADING)
                && (!searched || markdown.contains(DECISIONS_HEADING))
        }
        (ReadMethod::SessionContext, None) => {
            !has("circuitBreakers") && (!searched || has("relevantDecisions"))
        }
        (ReadMethod::Calibration | ReadMethod::Decision | ReadMethod::List, _) => true,
    }
}

pub fn is_not_found(message: &str) -> bool {
    message.starts_with("Decision not found")
}

/// Ids are eight lower-case hex digits. Anything shorter is a prefix to the server.
pub fn is_full_id(id: &str) -> bool {
    id.len() == 8 && id.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

pub fn returned_id<'a>(result: &Object<'a>) -> Option<Cow<'a, str>> {
    result.object("decision")?.string("id")
}

/// Notes the category of each decision in a result, so that a later update drops less.
pub fn learn(result: &Object, categories: &Categories) {
    for row in rows(result).into_iter().chain(result.object("decision")) {
        if let (Some(id), Some(category)) = (row.string("id"), row.string("category")) {
            categories.learn(&id, &category);
        }
    }
}

/// The fraction of their decisions that two results have in common.
pub fn overlap(a: &[u8], b: &[u8]) -> Option<f32> {
    common_fraction(&listed(a)?, &listed(b)?)
}

/// A result's decisions: their ids, or their lines in markdown.
fn listed(result: &[u8]) -> Option<Vec<String>> {
    let result = Object::parse(result)?;
    let Some(markdown) = result.string("markdown") else {
        return Some(
            rows(&result).iter().filter_map(|row| Some(row.string("id")?.into_owned())).collect(),
        );
    };
    let section = markdown.rsplit_once(DECISIONS_HEADING).map_or("", |(_, section)| section);
    Some(section.lines().take_while(|line| !line.is_empty()).map(str::to_owned).collect())
}

fn rows<'a>(result: &Object<'a>) -> Vec<Object<'a>> {
    let rows = result.array("decisions").or_else(|| result.array("relevantDecisions"));
    rows.into_iter().flatten().filter_map(Json::object).collect()
}

/// Whether session context with these parameters runs a search.
pub fn searches(params: &Object) -> bool {
    let task = params.get("taskDescription").or_else(|| params.get("task_description"));
    let is_decisions = |part: &Json| part.string().is_some_and(|part| part == "decisions");
    task.is_some_and(Json::is_truthy)
        && params.array("include").is_none_or(|parts| parts.iter().any(is_decisions))
}
