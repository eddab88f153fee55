//! `POST /cstp`: bearer tokens, the JSON-RPC envelope and the method table.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, StatusCode};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::params::{Answer, Params, text, truthy};
use super::store::{Caller, Store};
use super::{Shared, TOKENS, calibration, context, guardrails, lookup, search, trail, writes};

type Method = fn(&mut Store, &Caller, &Value) -> Answer;

const METHODS: [(&str, Method); 14] = [
    ("cstp.queryDecisions", search::query_decisions),
    ("cstp.checkGuardrails", guardrails::check_guardrails),
    ("cstp.listGuardrails", guardrails::list_guardrails),
    ("cstp.recordDecision", writes::record_decision),
    ("cstp.updateDecision", writes::update_decision),
    ("cstp.recordThought", writes::record_thought),
    ("cstp.getDecision", lookup::get_decision),
    ("cstp.reviewDecision", writes::review_decision),
    ("cstp.getCalibration", calibration::get_calibration),
    ("cstp.reindex", writes::reindex),
    ("cstp.preAction", context::pre_action),
    ("cstp.getSessionContext", context::get_session_context),
    ("cstp.listDecisions", lookup::list_decisions),
    ("cstp.debugTracker", |store, _, params| trail::debug_tracker(&store.trails, params)),
];

pub fn method_names() -> Vec<&'static str> {
    METHODS.iter().map(|(name, _)| *name).collect()
}

pub async fn handle(
    State(shared): State<Arc<Shared>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let agent = match authenticate(&headers) {
        Ok(agent) => agent,
        Err(detail) => {
            let challenge = [(WWW_AUTHENTICATE, "Bearer")];
            return (StatusCode::UNAUTHORIZED, challenge, Json(json!({"detail": detail})))
                .into_response();
        }
    };
    let outcome = match serde_json::from_slice::<Value>(&body) {
        Err(_) => Err(error(-32700, "Invalid JSON")),
        Ok(request) if !request.is_object() => Err(error(-32600, "Request must be an object")),
        Ok(request)
            if request["jsonrpc"] == "2.0"
                && truthy(&request["method"])
                && !request["method"].is_string() =>
        {
            return (StatusCode::INTERNAL_SERVER_ERROR, "Internal Server Error").into_response();
        }
        Ok(request) => dispatch(shared, agent, request).await,
    };
    reply(raw_id(&body), outcome)
}

/// The request's id exactly as it was spelled, or `null`.
pub fn raw_id(body: &[u8]) -> &str {
    let fields: HashMap<String, &RawValue> = serde_json::from_slice(body).unwrap_or_default();
    fields.get("id").map_or("null", |id| id.get())
}

pub fn reply(raw_id: &str, outcome: Result<Value, Value>) -> Response {
    let (Ok(value) | Err(value)) = &outcome;
    let body = crate::jsonrpc::response(
        raw_id,
        outcome.is_err(),
        [value.to_string().as_bytes(), &[], &[]],
    );
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn error(code: i32, message: &str) -> Value {
    json!({"code": code, "message": message})
}

fn authenticate(headers: &HeaderMap) -> Result<&'static str, &'static str> {
    let header = headers.get(AUTHORIZATION).ok_or("Authorization header required")?;
    let token = header
        .as_bytes()
        .strip_prefix(b"Bearer ")
        .ok_or("Invalid authorization scheme, expected Bearer")?;
    let known = TOKENS.iter().find(|(_, known)| known.as_bytes() == token);
    known.map(|(agent, _)| *agent).ok_or("Invalid or expired token")
}

async fn dispatch(shared: Arc<Shared>, agent: &str, mut request: Value) -> Result<Value, Value> {
    let detailed = |code: i32, message: &str, data: Value| json!({"code": code, "message": message, "data": data});
    let params = request.get_mut("params").map_or(json!({}), Value::take);
    let name = text(&request["method"]);
    if request["jsonrpc"] != "2.0" {
        let got = request.get("jsonrpc").cloned().unwrap_or(json!(""));
        return Err(detailed(
            -32600,
            "Invalid JSON-RPC version",
            json!({"expected": "2.0", "got": got}),
        ));
    }
    if name.is_empty() {
        return Err(error(-32600, "Method is required"));
    }
    if !name.starts_with("cstp.") {
        return Err(detailed(-32601, &format!("Unknown method: {name}"), json!({"method": name})));
    }
    if !params.is_object() {
        let got = json!({"got": python_type(&params)});
        return Err(detailed(-32602, "Params must be an object (named parameters only)", got));
    }
    let Some(&(_, method)) = METHODS.iter().find(|(known, _)| *known == name) else {
        let data = json!({"method": name, "available": method_names()});
        return Err(detailed(-32601, &format!("Method not found: {name}"), data));
    };
    let embeds = match name {
        "cstp.queryDecisions" => search::embeds(&params),
        "cstp.getSessionContext" => params.flag(&["taskDescription", "task_description"], false),
        _ => name == "cstp.preAction",
    };
    let caller = Caller { agent: agent.to_owned(), trail: format!("rpc:{agent}") };
    let answer = shared.run(embeds, move |store| method(store, &caller, &params)).await;
    answer.map_err(|fault| fault.to_error())
}

fn python_type(value: &Value) -> &'static str {
    match value {
        Value::Null => "NoneType",
        Value::Bool(_) => "bool",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "int",
        Value::String(_) => "str",
        Value::Array(_) => "list",
        Value::Object(_) => "dict",
    }
}
