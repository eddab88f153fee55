//! `queryDecisions`, ranked by shared words.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::NAME;
use super::params::{Answer, Fault, Params, clip, items, pick, round, text, truthy};
use super::store::{Caller, Decision, Store};
use super::trail::Kind;

const FILTERS: [&str; 7] = ["category", "project", "feature", "pr", "stakes", "status", "tags"];
const KEYWORD_FILTERS: [&str; 2] = ["category", "project"];

/// A decision and its distance from the query, from 0 to 1.
type RankedDecision<'a> = (&'a Decision, f64);

pub fn query_decisions(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    let result = search(store, params)?;
    track_result(store, caller, &result);
    Ok(result)
}

/// Whether a real server would embed the query.
pub fn embeds(params: &Value) -> bool {
    matches!(mode(params), "semantic" | "hybrid")
}

/// Runs a search without adding it to the caller's trail.
pub fn search(store: &Store, params: &Value) -> Answer {
    let (query, filters, mode) =
        (params.text(&["query"])?, params.object("filters")?, mode(params));
    if params.get("query").is_some_and(Value::is_null) {
        return Err(Fault::WrongType("query"));
    }
    let limit = params.limit(&["limit", "top_k"], 10, if mode == "list" { 500 } else { 50 })?;
    if mode == "semantic" && store.decisions.is_empty() {
        return Err(Fault::Runtime("Nothing is indexed yet: record a decision first".into()));
    }
    let wanted = words([query]);
    let mut ranked: Vec<RankedDecision> = (store.decisions.iter().rev())
        .filter(|decision| match mode {
            "keyword" => decision.matches(filters, &KEYWORD_FILTERS),
            _ => passes(decision, filters),
        })
        .map(|decision| (decision, if mode == "list" { 0.0 } else { distance(&wanted, decision) }))
        // A keyword search drops decisions that share no word. The other modes, like a vector
        // index, return the nearest decisions however far away they are.
        .filter(|(_, distance)| mode != "keyword" || *distance < 1.0)
        .collect();
    ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
    ranked.truncate(limit);

    let hits: Vec<_> = ranked.iter().map(|ranked| hit(*ranked, params)).collect();
    let mut result = json!({
        "decisions": hits, "total": hits.len(), "query": query, "queryTimeMs": 0, "agent": NAME, "retrievalMode": mode,
    });
    if matches!(mode, "keyword" | "hybrid") && !ranked.is_empty() {
        let scores = ranked.iter().map(|(decision, distance)| {
            let score = round(1.0 - distance, 4);
            let semantic = if mode == "hybrid" { score } else { 0.0 };
            (
                decision.text("id"),
                json!({"semantic": semantic, "keyword": score, "combined": score}),
            )
        });
        result["scores"] = scores.collect();
    }
    Ok(result)
}

/// Runs a search as part of another method, and returns its results. As on the real server, a
/// failure looks like a search that found nothing.
pub fn hits_or_none(store: &Store, params: &Value) -> Value {
    search(store, params).map_or(json!([]), |mut result| result["decisions"].take())
}

/// Calls [`track`] for the result of a `queryDecisions`.
pub fn track_result(store: &mut Store, caller: &Caller, result: &Value) {
    let (query, mode) = (text(&result["query"]), text(&result["retrievalMode"]));
    track(store, caller, query, mode, &result["decisions"], 100);
}

/// Notes a search in the caller's trail. Its best five hits become links of the next decision.
pub fn track(
    store: &mut Store,
    caller: &Caller,
    query: &str,
    mode: &str,
    hits: &Value,
    summary_chars: usize,
) {
    let related = items(hits).iter().take(5).map(|hit| {
        let distance = round(hit["distance"].as_f64().unwrap_or_default(), 3);
        json!({"id": hit["id"], "summary": clip(text(&hit["title"]), summary_chars), "distance": distance})
    });
    let line = format!("Queried '{}': {} results ({mode})", clip(query, 50), items(hits).len());
    store.trails.add(&caller.trail, Kind::Query, &line, related.collect());
}

fn mode(params: &Value) -> &'static str {
    match params.text(&["retrievalMode", "retrieval_mode"]) {
        _ if text(&params["query"]).trim().is_empty() => "list",
        Ok("keyword") => "keyword",
        Ok("hybrid") => "hybrid",
        _ => "semantic",
    }
}

fn passes(decision: &Decision, filters: &Value) -> bool {
    decision.matches(filters, &FILTERS)
        && filters["minConfidence"].as_f64().is_none_or(|least| decision.confidence() >= least)
        && filters["hasOutcome"].as_bool().is_none_or(|has| has == decision.score().is_some())
}

fn words<'a>(texts: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    (texts.into_iter().flat_map(|text| text.split(|c: char| !c.is_alphanumeric())))
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

/// The cosine distance between the query's words and the decision's. It does not depend on any
/// other decision, so a write in one category never changes a search that is filtered to another.
fn distance(wanted: &BTreeSet<String>, decision: &Decision) -> f64 {
    let fields =
        ["decision", "context", "category", "pattern", "lessons"].map(|field| decision.text(field));
    let tags = items(&decision.row["tags"]).iter().map(text);
    let reasons = items(&decision.row["reasons"]).iter().map(|reason| text(&reason["text"]));
    let held = words(fields.into_iter().chain(tags).chain(reasons));
    let shared = wanted.intersection(&held).count() as f64;
    1.0 - shared / ((wanted.len() * held.len()).max(1) as f64).sqrt()
}

fn hit((decision, distance): RankedDecision, params: &Value) -> Value {
    let row = &decision.row;
    let mut hit = json!({
        "id": row["id"], "title": row["decision"], "category": row["category"], "confidence": row["confidence"],
        "stakes": row["stakes"], "status": row["status"], "date": row["date"], "distance": round(distance, 4),
    });
    let reasons = items(&row["reasons"]).iter().map(|reason| pick(reason, &["type", "text"]));
    let optional = [
        ("outcome", true, row["outcome"].clone()),
        ("reasons", params.flag(&["includeReasons"], false), reasons.collect()),
        ("tags", true, row["tags"].clone()),
        ("pattern", true, row["pattern"].clone()),
        ("compactionLevel", params.flag(&["compacted"], false), json!("full")),
        ("lessons", true, row["lessons"].clone()),
        (
            "actualResult",
            params.flag(&["includeDetail", "include_detail"], false),
            row["actual_result"].clone(),
        ),
        ("bridge", true, pick(&row["bridge"], &["structure", "function"])),
    ];
    for (name, wanted, value) in optional {
        if wanted && truthy(&value) {
            hit[name] = value;
        }
    }
    hit
}
