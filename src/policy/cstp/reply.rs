//! Reads the server's replies, and says which may be stored. Several of its failures look like
//! ordinary answers.

use std::borrow::Cow;

use super::Categories;
use crate::{
    cache::{Keep, Key},
    json::{Json, Object},
    jsonrpc::{INVALID_PARAMS, Payload},
    method::ReadMethod,
    policy::common_fraction,
};

const DECISIONS_HEADING: &str = "\n### Relevant Decisions\n";
const BREAKERS_HEADING: &str = "\n### Circuit Breakers\n";
/// The server links a new decision to this many results of each search in its trail.
const LINKS_FOR_EACH_SEARCH: usize = 5;

/// Whether the reply is a result or a "not found". Only these show that the server has accepted the
/// caller's token and looked at its data.
pub fn is_answer(payload: Payload) -> bool {
    let Payload::Error(error) = payload else { return true };
    let message = error.object().and_then(|error| error.string("message"));
    payload.error_code() == Some(INVALID_PARAMS) && message.is_some_and(|text| is_not_found(&text))
}

/// Says who may have an error. Only "not found" for a full id is stored, as only that holds until
/// a write which the sidecar can recognise.
pub fn judge_error(method: ReadMethod, params: &Object, error: Json) -> Keep {
    let is_unknown_id = method == ReadMethod::Decision
        && is_answer(Payload::Error(error))
        && requested_id(params).is_some_and(|id| is_full_id(&id));
    if is_unknown_id { Keep::Store } else { Keep::Nobody }
}

/// Says who may have a result.
pub fn judge_result(method: ReadMethod, params: &Object, result: &Object) -> Keep {
    let is_by_full_id = || requested_id(params).is_some_and(|id| returned_id(result) == Some(id));
    match method {
        // The server also finds a decision by a prefix of its id. A write names the full id, so it
        // would not drop an entry that is stored under the prefix.
        ReadMethod::Decision if !is_by_full_id() => Keep::Nobody,
        _ if is_lasting(method, searches(params), result) => Keep::Store,
        _ => Keep::FollowersOnly,
    }
}

/// Whether a result holds until the next write. An empty search does not, because an outage of the
/// index looks the same. Nor does a result that shows a circuit breaker, whose time counts down.
/// `searched` says whether a session context was asked to search.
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

fn requested_id<'a>(params: &Object<'a>) -> Option<Cow<'a, str>> {
    params.first_truthy(&["id", "decision_id"])?.string()
}

/// The decisions in the result of a search, a list or a lookup.
pub fn decisions<'a>(result: &Object<'a>) -> Vec<Object<'a>> {
    let rows = result.array("decisions").or_else(|| result.array("relevantDecisions"));
    rows.into_iter().flatten().filter_map(Json::object).chain(result.object("decision")).collect()
}

/// A digest of all that the server copies from a read's result into the deliberation trail: how
/// many decisions it found, and the id, title and distance of the first few.
pub fn trail_digest(decisions: &[Object]) -> Key {
    let count = decisions.len().to_le_bytes();
    // A search calls the title `title`, and a lookup calls it `summary` or `decision`.
    let copied = decisions.iter().take(LINKS_FOR_EACH_SEARCH).flat_map(|row| {
        ["id", "title", "summary", "decision", "distance"]
            .map(|name| row.get(name).map_or("", Json::raw).as_bytes())
    });
    Key::of(&copied.chain([&count[..]]).collect::<Vec<_>>())
}

/// Notes the category of each decision, so that a later update of it drops only that category.
pub fn learn(decisions: &[Object], categories: &Categories) {
    for row in decisions {
        if let (Some(id), Some(category)) = (row.string("id"), row.string("category")) {
            categories.learn(&id, &category);
        }
    }
}

/// The fraction of their decisions that two results have in common.
pub fn overlap(a: &[u8], b: &[u8]) -> Option<f32> {
    common_fraction(&listed(a)?, &listed(b)?)
}

/// The ids of a result's decisions. A markdown result shows none, so its lines stand for them.
fn listed(result: &[u8]) -> Option<Vec<String>> {
    let result = Object::parse(result)?;
    let Some(markdown) = result.string("markdown") else {
        return Some(
            decisions(&result)
                .iter()
                .filter_map(|row| Some(row.string("id")?.into_owned()))
                .collect(),
        );
    };
    let section = markdown.rsplit_once(DECISIONS_HEADING).map_or("", |(_, section)| section);
    Some(section.lines().take_while(|line| !line.is_empty()).map(str::to_owned).collect())
}

/// Whether session context with these parameters runs a search.
pub fn searches(params: &Object) -> bool {
    let task = params.get("taskDescription").or_else(|| params.get("task_description"));
    let is_decisions = |part: &Json| part.string().is_some_and(|part| part == "decisions");
    task.is_some_and(Json::is_truthy)
        && params.array("include").is_none_or(|parts| parts.iter().any(is_decisions))
}
