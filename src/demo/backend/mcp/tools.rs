//! The MCP tools, each mapped on to its JSON-RPC counterpart.

use std::sync::Arc;

use serde_json::{Value, json};

use super::schema;
use crate::demo::backend::params::{Answer, Fault, Params, clip, items, or, pick, remove, text};
use crate::demo::backend::store::{Caller, Store};
use crate::demo::backend::{Shared, calibration, context, guardrails, lookup, search, writes};

/// Runs a tool. As on the real server, only arguments that break the schema set `isError`. Any
/// other failure is reported in the text of a result that looks successful.
pub async fn call(shared: Arc<Shared>, name: &str, arguments: &Value) -> Value {
    let content = |text: String, is_error: bool| json!({"content": [{"type": "text", "text": text}], "isError": is_error});
    let mut arguments = or(arguments, json!({}));
    if let Some(tool) = schema::tools().iter().find(|tool| tool["name"] == name)
        && let Err(reason) = schema::validate("arguments", &arguments, &tool["inputSchema"])
    {
        return content(format!("Input validation error: {reason}"), true);
    }
    if let Some(fields) = arguments.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    let embeds = matches!(name, "query_decisions" | "pre_action")
        || arguments.flag(&["task_description"], false);
    let tool = name.to_owned();
    let document = match shared.run(embeds, move |store| run(store, &tool, arguments)).await {
        Ok(result) => result,
        Err(fault) if name == "get_decision" => json!({"found": false, "error": fault.to_string()}),
        Err(fault) if name == "review_outcome" => {
            json!({"success": false, "error": fault.to_string()})
        }
        Err(Fault::Invalid(message)) => json!({"error": "validation_error", "message": message}),
        Err(fault) => json!({"error": "internal_error", "message": fault.to_string()}),
    };
    content(format!("{document:#}"), false)
}

fn run(store: &mut Store, tool: &str, mut arguments: Value) -> Answer {
    let agent = arguments["agent_id"].as_str().unwrap_or("mcp-client").to_owned();
    // As on the real server, most reads go to the trail "mcp:default", which no recorded decision
    // takes unless its agent is called "default".
    let trail = match tool {
        "pre_action" => format!("mcp:{agent}"),
        "log_decision" | "record_thought" => "mcp-session".to_owned(),
        _ => "mcp:default".to_owned(),
    };
    let caller = &Caller { agent, trail };
    match tool {
        "query_decisions" => query_decisions(store, caller, &arguments),
        "get_decision" => lookup::get_decision(store, caller, &arguments),
        "get_stats" => {
            let params = json!({"filters": pick(&arguments, &["category", "project"]), "window": arguments["window"]});
            calibration::get_calibration(store, caller, &params)
        }
        "get_session_context" => {
            let mut params = pick(&arguments, &["task_description", "include", "decisions_limit"]);
            params["format"] = or(&arguments["format"], "markdown");
            context::get_session_context(store, caller, &params)
        }
        "check_action" => check_action(store, caller, &arguments),
        "pre_action" => {
            arguments["options"] = pick(&arguments["options"], &["query_limit", "auto_record"]);
            context::pre_action(store, caller, &arguments)
        }
        "log_decision" => writes::record_decision(store, caller, &arguments),
        "update_decision" => {
            let updates =
                pick(&arguments, &["decision", "confidence", "context", "tags", "pattern"]);
            writes::update_decision(
                store,
                caller,
                &json!({"id": arguments["id"], "updates": updates}),
            )
        }
        "review_outcome" => {
            let mut result = writes::review_decision(store, caller, &arguments)?;
            remove(&mut result, &["compactionLevel"]);
            Ok(result)
        }
        "record_thought" => {
            let params = match store.find(text(&arguments["decision_id"])) {
                Some(_) => json!({"id": arguments["decision_id"], "text": arguments["text"]}),
                None => pick(&arguments, &["text", "agent_id", "decision_id"]),
            };
            let mut result = writes::record_thought(store, caller, &params)?;
            remove(&mut result, &["agent_id"]);
            Ok(result)
        }
        _ => Err(Fault::Invalid(format!("Unknown tool: {tool}"))),
    }
}

/// As on the real server, this tool always runs a semantic search, although its result repeats
/// whichever mode was asked for.
fn query_decisions(store: &mut Store, caller: &Caller, arguments: &Value) -> Answer {
    let mut filters =
        pick(&arguments["filters"], &["category", "stakes", "status", "project", "feature", "pr"]);
    filters["minConfidence"] = arguments["filters"]["min_confidence"].clone();
    filters["hasOutcome"] = arguments["filters"]["has_outcome"].clone();
    let params = json!({"query": arguments["query"], "limit": or(&arguments["limit"], 5), "filters": filters});
    let mut result = search::search(store, &params)?;
    result["retrievalMode"] = or(&arguments["retrieval_mode"], "hybrid");
    search::track_result(store, caller, &result);
    for hit in result["decisions"].as_array_mut().into_iter().flatten() {
        hit["title"] = json!(clip(text(&hit["title"]), 50));
        remove(hit, &["lessons", "bridge"]);
    }
    Ok(result)
}

fn check_action(store: &mut Store, caller: &Caller, action: &Value) -> Answer {
    let verdict = guardrails::check_guardrails(store, caller, &json!({"action": action}))?;
    let mut result = pick(&verdict, &["allowed", "evaluated"]);
    for list in ["violations", "warnings"] {
        let rename = |finding: &Value| {
            let mut renamed = pick(finding, &["name", "message", "severity"]);
            renamed["guardrail_id"] = finding["guardrailId"].clone();
            renamed
        };
        result[list] = items(&verdict[list]).iter().map(rename).collect();
    }
    Ok(result)
}
