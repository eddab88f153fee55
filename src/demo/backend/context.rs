//! `getSessionContext` and `preAction`: answers put together from the other methods.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use super::calibration::{select, summary};
use super::params::{Answer, Params, items, or, pick, remove, text};
use super::store::{Caller, Store};
use super::{guardrails, search, writes};

pub fn get_session_context(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    let include = params["include"].as_array();
    let wants = |part: &str| include.is_none_or(|parts| parts.iter().any(|name| name == part));
    let section = |part: &str, value: Value| if wants(part) { value } else { json!([]) };
    let task = params.text(&["taskDescription", "task_description"])?;
    let limit = params.limit(&["decisionsLimit", "decisions_limit"], 10, 50)?;
    let mut relevant = match task {
        "" => json!([]),
        _ => search::hits_or_none(store, &json!({"query": task, "limit": limit})),
    };
    for hit in relevant.as_array_mut().into_iter().flatten() {
        remove(hit, &["lessons", "bridge"]);
    }
    let by_category: Map<_, _> = (writes::CATEGORIES.iter())
        .map(|category| {
            let mut reviewed = select(store, &json!({"category": category}));
            reviewed.retain(|decision| decision.score().is_some());
            (category.to_string(), summary(&reviewed, 3))
        })
        .filter(|(_, summary)| summary.is_object())
        .collect();
    let mut confirmed = patterns(store.decisions.iter().map(|decision| &decision.row));
    confirmed.retain(|pattern| pattern["count"] != 1);

    let context = json!({
        "agentProfile": profile(store, &by_category),
        "relevantDecisions": section("decisions", relevant),
        "activeGuardrails": section("guardrails", guardrails::describe()),
        "calibrationByCategory": if wants("calibration") { by_category } else { Map::new() },
        // This lists decisions that are overdue for review, and the sample backend never runs long
        // enough to have any.
        "readyQueue": [],
        "confirmedPatterns": section("patterns", confirmed.into()),
        "queryTimeMs": 0,
    });
    if params["format"] == "markdown" {
        return Ok(json!({"markdown": markdown(&caller.agent, &context), "queryTimeMs": 0}));
    }
    Ok(context)
}

pub fn pre_action(store: &mut Store, caller: &Caller, params: &Value) -> Answer {
    let guardrails::Action { fields: action, description } = guardrails::action(params)?;
    let options = params.object("options")?;
    let filters = pick(action, &["category"]);
    let limit = options.limit(&["queryLimit", "query_limit"], 5, 50)?;
    let query = json!({"query": description, "limit": limit, "includeReasons": true, "compacted": true, "filters": filters});
    let relevant = search::hits_or_none(store, &query);
    search::track(store, caller, description, "hybrid", &relevant, 80);
    let verdict = guardrails::check_guardrails(store, caller, params)?;
    let (violations, warnings) = (items(&verdict["violations"]), items(&verdict["warnings"]));

    let chosen = select(store, &filters);
    let mut calibration = summary(&chosen, 3);
    remove(&mut calibration, &["totalDecisions"]);
    let reviewed = chosen.iter().filter_map(|decision| decision.score()).count();
    let mut seen = Vec::new();
    if options.flag(&["includePatterns", "include_patterns"], true) {
        seen = patterns(items(&relevant).iter());
        seen.iter_mut().for_each(|pattern| remove(pattern, &["categories"]));
    }
    let mut result = json!({
        "allowed": violations.is_empty(), "decisionId": null, "relevantDecisions": relevant,
        "guardrailResults": ([violations, warnings].concat()),
        "calibrationContext": or(&calibration, json!({"reviewedDecisions": reviewed})),
        "patternsSummary": seen, "queryTimeMs": 0,
    });
    if !violations.is_empty() {
        result["blockReasons"] =
            violations.iter().map(|violation| violation["message"].clone()).collect();
    } else if options.flag(&["autoRecord", "auto_record"], true) {
        let mut fields = pick(params, &["reasons", "tags", "pattern"]);
        fields["decision"] = json!(description);
        for name in ["category", "stakes", "confidence"] {
            fields[name] = action[name].clone();
        }
        // Unlike `recordDecision`, this path does not validate the decision. Neither does the real
        // server's.
        let trail = store.trails.take(&caller.trail).collect();
        result["decisionId"] = writes::insert(store, caller, &fields, trail)?["id"].take();
    }
    Ok(result)
}

fn profile(store: &Store, by_category: &Map<String, Value>) -> Value {
    let overall = summary(&select(store, &Value::Null), 1);
    let accuracy = |summary: &Value| summary["accuracy"].as_f64().unwrap_or_default();
    let mut ranked: Vec<_> = by_category.iter().collect();
    ranked.sort_by(|a, b| accuracy(a.1).total_cmp(&accuracy(b.1)));
    json!({
        "totalDecisions": store.decisions.len(), "reviewed": or(&overall["reviewedDecisions"], 0),
        "overallAccuracy": overall["accuracy"], "brierScore": overall["brierScore"],
        "tendency": overall["interpretation"],
        "strongestCategory": ranked.last().map(|best| best.0), "weakestCategory": ranked.first().map(|worst| worst.0),
        "activeSince": store.decisions.first().map(|decision| decision.text("date")),
    })
}

/// Counts how many of the rows name each pattern, and describes the ten most common.
fn patterns<'a>(rows: impl Iterator<Item = &'a Value>) -> Vec<Value> {
    let mut groups: BTreeMap<&str, Vec<&Value>> = BTreeMap::new();
    for row in rows.filter(|row| row["pattern"].is_string()) {
        groups.entry(text(&row["pattern"])).or_default().push(row);
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by_key(|(_, rows)| std::cmp::Reverse(rows.len()));
    let describe = |(pattern, rows): &(&str, Vec<&Value>)| {
        let categories: BTreeSet<_> = rows.iter().map(|row| text(&row["category"])).collect();
        let examples: Vec<_> = rows.iter().take(3).map(|row| &row["id"]).collect();
        json!({"pattern": pattern, "count": rows.len(), "categories": categories, "exampleIds": examples})
    };
    groups.iter().take(10).map(describe).collect()
}

fn markdown(agent: &str, context: &Value) -> String {
    let mut page = format!("## CSTP Decision Context ({agent})\n");
    let mut section = |heading: &str, lines: Vec<String>| {
        if !lines.is_empty() {
            page += &format!("\n### {heading}\n- {}\n", lines.join("\n- "));
        }
    };
    let each =
        |name: &str, line: fn(&Value) -> String| items(&context[name]).iter().map(line).collect();
    let profile = &context["agentProfile"];
    section(
        "Profile",
        vec![
            format!(
                "**Decisions:** {} total, {} reviewed",
                profile["totalDecisions"], profile["reviewed"]
            ),
            format!(
                "**Accuracy:** {} | **Brier:** {}",
                profile["overallAccuracy"], profile["brierScore"]
            ),
        ],
    );
    section(
        "Active Guardrails",
        each("activeGuardrails", |rule| {
            format!("[{}] {}", text(&rule["action"]), text(&rule["description"]))
        }),
    );
    let categories = context["calibrationByCategory"].as_object().into_iter().flatten();
    let line = |(name, summary): (&String, &Value)| {
        format!("{name}: accuracy {}, Brier {}", summary["accuracy"], summary["brierScore"])
    };
    section("Calibration by Category", categories.map(line).collect());
    section(
        "Confirmed Patterns",
        each("confirmedPatterns", |pattern| {
            format!("{} ({}x)", text(&pattern["pattern"]), pattern["count"])
        }),
    );
    section(
        "Relevant Decisions",
        each("relevantDecisions", |hit| {
            let outcome = hit["outcome"].as_str().unwrap_or("pending");
            format!(
                "[{}] {} ({}, {outcome})",
                hit["confidence"],
                text(&hit["title"]),
                text(&hit["category"])
            )
        }),
    );
    section("Protocol", vec!["Call `pre_action` before a decision that matters.".into()]);
    page
}
