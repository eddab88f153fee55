//! Splits a `preAction` into its search and its guardrail check, and joins the two results again.
//!
//! The search can be served from the cache. The check never can, because the server's circuit breakers
//! change with no write, and because the server logs each check.

use crate::json::{self, Json, Object};
use crate::jsonrpc;

/// The members that `checkGuardrails` adds to a circuit breaker's violation. `preAction` leaves
/// them out, so the joined result must too.
const BREAKER_DETAILS: [&str; 4] = ["type", "state", "failureRate", "resetAt"];

/// The `checkGuardrails` request for the action in a `preAction` request.
pub fn check_request(pre_action: &[u8]) -> Option<String> {
    let action = Object::parse(pre_action)?.object("params")?.get("action")?.raw();
    Some(jsonrpc::request(1, "cstp.checkGuardrails", format_args!(r#"{{"action":{action}}}"#)))
}

/// The `queryDecisions` request that makes the search of a `preAction` request, and no more.
pub fn search_request(pre_action: &[u8]) -> Option<String> {
    let params = Object::parse(pre_action)?.object("params")?;
    let (action, options) =
        (params.object("action")?, params.object("options").unwrap_or_default());
    let (query, category) =
        (action.get("description")?.raw(), action.get("category").unwrap_or(Json::NULL).raw());
    let limit =
        options.get("queryLimit").or_else(|| options.get("query_limit")).map_or("5", Json::raw);
    let params =
        format!(r#"{{"query":{query},"limit":{limit},"filters":{{"category":{category}}}}}"#);
    Some(jsonrpc::request(1, "cstp.queryDecisions", params))
}

/// A stored `preAction` result, with the verdict of a live `check` in place of its own. `None` if
/// either is malformed.
pub fn join(stored: &[u8], check: Json) -> Option<Vec<u8>> {
    let (stored, check) = (Object::parse(stored)?, check.object()?);
    let allowed =
        check.get("allowed").filter(|allowed| matches!(allowed.raw(), "true" | "false"))?;
    let findings =
        |name| check.array(name)?.into_iter().map(Json::object).collect::<Option<Vec<_>>>();
    let (violations, warnings) = (findings("violations")?, findings("warnings")?);

    let mut out = format!(r#"{{"allowed":{}"#, allowed.raw()).into_bytes();
    for (name, value) in stored.iter() {
        match name {
            "allowed" | "blockReasons" => {}
            "guardrailResults" => write_findings(&mut out, violations.iter().chain(&warnings)),
            _ => write_member(&mut out, name, value.raw()),
        }
    }
    if !violations.is_empty() {
        let messages = violations.iter().map(|violation| Some(violation.get("message")?.raw()));
        let messages = messages.collect::<Option<Vec<_>>>()?.join(",");
        write_member(&mut out, "blockReasons", &format!("[{messages}]"));
    }
    out.push(b'}');
    Some(out)
}

fn write_findings<'a>(out: &mut Vec<u8>, findings: impl Iterator<Item = &'a Object<'a>>) {
    write_member(out, "guardrailResults", "[");
    for finding in findings {
        json::separate(out);
        out.push(b'{');
        for (name, value) in finding.iter().filter(|(name, _)| !BREAKER_DETAILS.contains(name)) {
            write_member(out, name, value.raw());
        }
        out.push(b'}');
    }
    out.push(b']');
}

fn write_member(out: &mut Vec<u8>, name: &str, raw: &str) {
    json::write_member_name(out, name);
    out.extend_from_slice(raw.as_bytes());
}
