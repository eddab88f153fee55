//! Applies the CSTP rules to look-aside calls, which a backend makes from its own functions.
//!
//! Their arguments and results need not have the shapes of the JSON-RPC methods. Where a shape is not
//! recognised, a read is given more tags and a write drops more, so that the error is only a miss.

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

/// Whether and how a value is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    Store,
    /// The value says that a decision does not exist. It is stored as a negative entry, which has a
    /// shorter TTL and is dropped by any new decision.
    NotFound,
    /// The value goes only to the callers that wait for it now, for the reason given.
    FollowersOnly(&'static str),
    /// The value goes to no other caller, for the reason given.
    Withhold(&'static str),
}

/// What a read depends on. `category` is the one that the caller says it filters by, or `""`.
pub fn of_read(read: ReadMethod, params: &Object, category: &str) -> Vec<Tag> {
    match read {
        ReadMethod::Decision => tags::of_subject(read, full_id(params).as_deref()),
        _ if !category.is_empty() => tags::of_subject(read, Some(category)),
        ReadMethod::List => tags::of_read(read, params),
        // A top-level category is ignored by these JSON-RPC methods, but a function may filter by
        // it. As it is unclear which filter applies, the read depends on every category.
        _ if params.first_truthy(&["category"]).is_some() => tags::of_subject(read, None),
        _ => tags::of_read(read, params),
    }
}

/// What a write touches, by any spelling of its method's name.
pub fn of_write(name: &str, params: &Object, tenant: &str, categories: &Categories) -> Vec<Tag> {
    let Some(method::KnownMethod { kind, .. }) = method::spelled(name) else {
        return vec![tags::EVERYTHING];
    };
    let mut touched = tags::of_write(kind, params, categories);
    let has_category = |object: &Object| object.first_truthy(&["category"]).is_some();
    let id = full_id(params);
    touched.extend(match kind {
        // The notice may leave parameters out, so a missing category need not be the default one.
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

/// The tags of every category if there is a tenant, and none otherwise. The categories of ids are
/// learnt from the proxy's backend, and a tenant's decision of that id may have another.
pub fn any_category_of(tenant: &str) -> Vec<Tag> {
    if tenant.is_empty() { Vec::new() } else { tags::of_record(None) }
}

/// Whether only the exact words count. A rewording of such a search is another question, so it is
/// never matched by meaning.
pub fn is_keyword_search(params: &Object) -> bool {
    params.iter().any(|(name, value)| match name {
        "retrievalMode" | "retrieval_mode" | "mode" => value.string().as_deref() == Some("keyword"),
        "hybridWeight" | "hybrid_weight" => value.number().is_some_and(|weight| weight <= 0.0),
        _ => false,
    })
}

/// Judges a value by the members it has. One of another shape, or not JSON, is stored.
pub fn judge(rules: &StoreRules, value: &[u8]) -> Retention {
    let Some((method, json)) = rules.method.and_then(|m| Some((m, Json::parse(value).ok()?)))
    else {
        return Retention::Store;
    };
    let result = json.object().unwrap_or_default();
    let has = |names: &[&str]| result.first_truthy(names).is_some();
    let empty = |names: &[&str]| names.iter().any(|name| result.get(name).is_some()) && !has(names);
    let found_nothing = empty(&["decisions", "results", "relevantDecisions", "relevant_decisions"]);
    let has_failed =
        || has(&["error"]) && !result.string("error").is_some_and(|it| reply::is_not_found(&it));
    let nothing =
        Retention::FollowersOnly("the search found no decisions, which is how an outage looks");
    match method {
        // The server's own lookup also says `found: false` when it could not read the decision.
        ReadMethod::Decision if !json.is_truthy() || empty(&["found"]) && !has_failed() => {
            Retention::NotFound
        }
        _ if has(&["error"]) => Retention::Withhold("the value reports an error"),
        ReadMethod::PreAction
            if has(&["decisionId", "decision_id"])
                || result.get("guardrailResults").or(result.get("guardrail_results")).is_some() =>
        {
            Retention::Withhold("a guardrail verdict or a recorded decision is never served again")
        }
        ReadMethod::Query | ReadMethod::PreAction if found_nothing => nothing,
        ReadMethod::SessionContext if rules.searched && found_nothing => nothing,
        ReadMethod::SessionContext
            if has(&["circuitBreakers", "circuit_breakers"])
                || has(&["markdown"]) && !reply::is_lasting(method, rules.searched, &result) =>
        {
            Retention::FollowersOnly(
                "the session context holds a breaker's countdown, or no decisions",
            )
        }
        _ => Retention::Store,
    }
}

/// The id of the decision that the parameters name. `None` if they name several, or give only a
/// prefix, whose tag no write would touch.
fn full_id(params: &Object) -> Option<String> {
    let names = ["id", "decision_id", "decisionId"];
    let mut ids = names.iter().filter_map(|name| params.first_truthy(&[name])).map(Json::string);
    let id = ids.next()??;
    (is_full_id(&id) && ids.all(|other| other.as_ref() == Some(&id))).then(|| id.into_owned())
}
