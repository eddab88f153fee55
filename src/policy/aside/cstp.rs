//! The CSTP rules for a backend's own functions, whose arguments and results need not have the
//! JSON-RPC shapes. Whatever is in doubt depends on more, and drops more.

use super::StoreRules;
use crate::{
    cache::Tag,
    json::{Json, Object},
    method::{self, Kind, ReadMethod},
    policy::cstp::{
        Categories,
        reply::{self, is_full_id},
        tags,
    },
};

/// What becomes of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Store,
    /// It says that a decision does not exist, so it lives and dies as a negative entry.
    NotFound,
    /// Only for the callers that wait for it now, for this reason.
    FollowersOnly(&'static str),
    /// For nobody else, for this reason.
    Withhold(&'static str),
}

/// What a read depends on. `category` is the caller's word for its filter, or `""`.
pub fn of_read(read: ReadMethod, params: &Object, category: &str) -> Vec<Tag> {
    match read {
        ReadMethod::Decision => tags::of_subject(read, full_id(params).as_deref()),
        _ if !category.is_empty() => tags::of_subject(read, Some(category)),
        ReadMethod::List => tags::of_read(read, params),
        // The server ignores a top-level category, but a function of its own may filter by it.
        _ if params.first_truthy(&["category"]).is_some() => tags::of_subject(read, None),
        _ => tags::of_read(read, params),
    }
}

/// What a write touches, by any spelling of its method's name.
pub fn of_write(name: &str, params: &Object, tenant: &str, categories: &Categories) -> Vec<Tag> {
    let Some((_, kind)) = method::spelled(name) else { return vec![tags::EVERYTHING] };
    let mut touched = tags::of_write(kind, params, categories);
    let has_category = |object: &Object| object.first_truthy(&["category"]).is_some();
    let id = full_id(params);
    touched.extend(match kind {
        // The server's default category holds only if these are all the parameters it got.
        Kind::Record if !has_category(params) => tags::of_record(None),
        Kind::Read(ReadMethod::PreAction)
            if !touched.is_empty()
                && !params.object("action").is_some_and(|a| has_category(&a)) =>
        {
            tags::of_record(None)
        }
        Kind::Amend if id.is_none() => tags::of_amendment(None, categories),
        Kind::Amend if has_category(params) => tags::of_record(None),
        Kind::Amend => {
            [tags::of_amendment(id.as_deref(), categories), any_category_of(tenant)].concat()
        }
        Kind::Thought | Kind::Preserve => tags::of_thought(id.as_deref()),
        _ => Vec::new(),
    });
    touched.sort_unstable();
    touched.dedup();
    touched
}

/// Categories are learnt from the one backend. A tenant's decision of the same id may differ.
pub fn any_category_of(tenant: &str) -> Vec<Tag> {
    if tenant.is_empty() { Vec::new() } else { tags::of_record(None) }
}

/// A keyword search answers to the very words, so a rewording is another question.
pub fn is_keyword_search(params: &Object) -> bool {
    params.iter().any(|(name, value)| match name {
        "retrievalMode" | "retrieval_mode" | "mode" => value.string().as_deref() == Some("keyword"),
        "hybridWeight" | "hybrid_weight" => value.number().is_some_and(|weight| weight <= 0.0),
        _ => false,
    })
}

/// Judges a value by the members it has. One of another shape, or not JSON, is stored.
pub fn judge(rules: &StoreRules, value: &[u8]) -> Verdict {
    let Some((method, json)) = rules.method.and_then(|m| Some((m, Json::parse(value).ok()?)))
    else {
        return Verdict::Store;
    };
    let result = json.object().unwrap_or_default();
    let has = |names: &[&str]| result.first_truthy(names).is_some();
    let empty = |names: &[&str]| names.iter().any(|name| result.get(name).is_some()) && !has(names);
    let found_nothing = empty(&["decisions", "results", "relevantDecisions", "relevant_decisions"]);
    let nothing =
        Verdict::FollowersOnly("the search found no decisions, which is how an outage looks");
    match method {
        ReadMethod::Decision if !json.is_truthy() || empty(&["found"]) => Verdict::NotFound,
        _ if has(&["error"]) => Verdict::Withhold("the value reports an error"),
        ReadMethod::PreAction
            if has(&["decisionId", "decision_id"])
                || result.get("guardrailResults").or(result.get("guardrail_results")).is_some() =>
        {
            Verdict::Withhold("a guardrail verdict or a recorded decision is never served again")
        }
        ReadMethod::Query | ReadMethod::PreAction if found_nothing => nothing,
        ReadMethod::SessionContext if rules.searched && found_nothing => nothing,
        ReadMethod::SessionContext
            if has(&["circuitBreakers", "circuit_breakers"])
                || has(&["markdown"]) && !reply::is_lasting(method, rules.searched, &result) =>
        {
            Verdict::FollowersOnly(
                "the session context holds a breaker's countdown, or no decisions",
            )
        }
        _ => Verdict::Store,
    }
}

/// The one decision that the parameters name in full. A write does not touch a prefix's tag.
fn full_id(params: &Object) -> Option<String> {
    let names = ["id", "decision_id", "decisionId"];
    let mut ids = names.iter().filter_map(|name| params.first_truthy(&[name])).map(Json::string);
    let id = ids.next()??;
    (is_full_id(&id) && ids.all(|other| other.as_ref() == Some(&id))).then(|| id.into_owned())
}
