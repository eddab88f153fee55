//! The sample backend's `/mcp` endpoint. It speaks MCP's streamable HTTP transport, with sessions
//! and plain JSON replies. Like the real server's, it checks no token.

mod schema;
mod tools;

use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, Method, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::params::text;
use super::rpc::{error, raw_id, reply};
use super::{Shared, VERSION, header};

const SESSION: &str = "mcp-session-id";
const MAX_SESSIONS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Newest first.
const PROTOCOLS: [&str; 4] = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];

pub struct Sessions(Mutex<LruCache<String, ()>>);

impl Default for Sessions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_SESSIONS)))
    }
}

pub async fn handle(
    State(shared): State<Arc<Shared>>,
    method: Method,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let mut session = header(&headers, SESSION).to_owned();
    if !session.is_empty() && shared.sessions.0.lock().get(&session).is_none() {
        return refuse(StatusCode::NOT_FOUND, -32600, "Session not found");
    }
    let framing = if method == Method::GET { "text/event-stream" } else { "application/json" };
    if method != Method::DELETE && !header(&headers, ACCEPT.as_str()).contains(framing) {
        return refuse(
            StatusCode::NOT_ACCEPTABLE,
            -32600,
            &format!("Not Acceptable: Client must accept {framing}"),
        );
    }
    let message = match serde_json::from_slice::<Value>(&body) {
        _ if method != Method::POST => Value::Null,
        Ok(message) if message["jsonrpc"] == "2.0" => message,
        Ok(_) => {
            return refuse(
                StatusCode::BAD_REQUEST,
                -32602,
                "Validation error: expected one JSON-RPC message",
            );
        }
        Err(_) => return refuse(StatusCode::BAD_REQUEST, -32700, "Parse error"),
    };
    if session.is_empty() {
        if message["method"] != "initialize" {
            return refuse(StatusCode::BAD_REQUEST, -32600, "Bad Request: Missing session ID");
        }
        session = format!("{:032x}", fastrand::u128(..));
        shared.sessions.0.lock().put(session.clone(), ());
    }
    let response = match method {
        Method::POST if message["id"].is_null() || message["method"].is_null() => {
            StatusCode::ACCEPTED.into_response()
        }
        Method::POST => reply(raw_id(&body), answer(shared, &message).await),
        Method::GET => {
            // A GET opens the stream for messages that the server sends unasked. It has none to
            // send.
            let silence = futures_util::stream::pending::<Result<Bytes, Infallible>>();
            ([(CONTENT_TYPE, framing)], Body::from_stream(silence)).into_response()
        }
        Method::DELETE => {
            shared.sessions.0.lock().pop(&session);
            StatusCode::OK.into_response()
        }
        _ => StatusCode::METHOD_NOT_ALLOWED.into_response(),
    };
    ([(SESSION, session)], response).into_response()
}

async fn answer(shared: Arc<Shared>, message: &Value) -> Result<Value, Value> {
    let params = &message["params"];
    match text(&message["method"]) {
        "initialize" => {
            let protocol = PROTOCOLS.into_iter().find(|known| params["protocolVersion"] == *known);
            Ok(json!({
                "protocolVersion": protocol.unwrap_or(PROTOCOLS[0]),
                "capabilities": {"experimental": {}, "tools": {"listChanged": false}},
                "serverInfo": {"name": "cstp-decisions", "version": VERSION},
            }))
        }
        "ping" => Ok(json!({})),
        "tools/list" => Ok(json!({"tools": schema::tools()})),
        "tools/call" if params["name"].is_string() => {
            Ok(tools::call(shared, text(&params["name"]), &params["arguments"]).await)
        }
        "tools/call" => Err(error(-32602, "Invalid request parameters")),
        _ => Err(error(-32601, "Method not found")),
    }
}

fn refuse(status: StatusCode, code: i32, message: &str) -> Response {
    (status, reply(r#""server-error""#, Err(error(code, message)))).into_response()
}
