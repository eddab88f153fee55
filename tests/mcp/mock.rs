//! A scripted MCP server. Unscripted, each tool answers with how often it has been called.

use std::{collections::VecDeque, convert::Infallible, fmt::Display, sync::Arc};

use axum::{
    Router,
    body::Body,
    extract::State,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use cstp_cache::internal::{Clock, Server};
use http::{Method, StatusCode, request::Parts};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::{
    session::Session,
    support::{loopback, sidecar},
};

/// A sidecar in front of a mock.
pub struct Rig {
    pub mock: Mock,
    pub server: Server,
    pub clock: Clock,
}

#[derive(Clone)]
pub struct Mock {
    pub url: String,
    script: Arc<Mutex<VecDeque<(String, Response)>>>,
    tools: Arc<Mutex<Vec<Value>>>,
    /// Each request's tool, JSON-RPC method or HTTP method, with its head and body.
    seen: Arc<Mutex<Vec<(String, Parts, Bytes)>>>,
}

/// The server's end of an event stream. Dropping it ends the stream.
pub struct Feed(pub mpsc::UnboundedSender<String>);

pub fn response(result: impl Display) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"result":{result}}}"#)
}

pub fn content(text: impl Display) -> Value {
    json!({"content": [{"type": "text", "text": text.to_string()}]})
}

pub fn marked(name: &str, read_only: bool) -> Value {
    json!({"name": name, "annotations": {"readOnlyHint": read_only}})
}

pub fn notification(method: &str) -> Value {
    json!({"jsonrpc": "2.0", "method": format!("notifications/{method}"), "params": {}})
}

impl Rig {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    pub async fn with(changes: &[(&str, &str)]) -> Self {
        let (mock, clock) = (Mock::start().await, Clock::manual());
        Self { server: sidecar(&mock.url, changes, &clock).await, mock, clock }
    }

    pub async fn session(&self) -> Session {
        Session::open(&self.server.url()).await
    }

    pub fn sessionless(&self) -> Session {
        Session::none(&self.server.url())
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(std::time::Duration::from_secs(seconds));
    }

    pub fn metric(&self, name: &str) -> Value {
        self.server.sidecar.snapshot().to_json()[name].take()
    }
}

impl Mock {
    pub async fn start() -> Self {
        let listener = loopback().await;
        let url = format!("http://{}", listener.local_addr().unwrap());
        let mock =
            Self { url, script: Arc::default(), tools: Arc::default(), seen: Arc::default() };
        let router = Router::new().fallback(handle).with_state(mock.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        mock
    }

    /// Sets the tool list, which is empty at first.
    pub fn lists(&self, tools: impl IntoIterator<Item = Value>) {
        *self.tools.lock() = tools.into_iter().collect();
    }

    /// Sets the reply to the next request of this name.
    pub fn next(&self, name: &str, reply: impl IntoResponse) {
        self.script.lock().push_back((name.to_owned(), reply.into_response()));
    }

    pub fn answer(&self, name: &str, result: impl Display) {
        self.next(name, ([("content-type", "application/json")], response(result)));
    }

    /// Answers the next request of this name with an event stream.
    pub fn stream(&self, name: &str) -> Feed {
        let (feed, mut events) = mpsc::unbounded_channel();
        let events = futures_util::stream::poll_fn(move |context| {
            events.poll_recv(context).map(|event| event.map(Ok::<String, Infallible>))
        });
        let headers = [("content-type", "text/event-stream"), ("x-accel-buffering", "no")];
        self.next(name, (headers, Body::from_stream(events)));
        Feed(feed)
    }

    pub fn count(&self, name: &str) -> usize {
        self.requests(name).len()
    }

    pub fn requests(&self, name: &str) -> Vec<(Parts, Bytes)> {
        let seen = self.seen.lock();
        let named = seen.iter().filter(|(seen, ..)| seen == name);
        named.map(|(_, head, body)| (head.clone(), body.clone())).collect()
    }
}

impl Feed {
    pub fn send(&self, message: impl Display) {
        self.0.send(format!("data: {message}\n\n")).unwrap();
    }
}

async fn handle(State(mock): State<Mock>, head: Parts, body: Bytes) -> Response {
    if head.headers["host"] != mock.url["http://".len()..] {
        return StatusCode::MISDIRECTED_REQUEST.into_response();
    }
    let request: Value = serde_json::from_slice(&body).unwrap_or_default();
    let tool = request["params"]["name"].as_str().filter(|_| request["method"] == "tools/call");
    let name = tool.or(request["method"].as_str()).unwrap_or(head.method.as_str()).to_owned();
    mock.seen.lock().push((name.clone(), head.clone(), body));
    let mut script = mock.script.lock();
    if let Some(at) = script.iter().position(|(scripted, _)| *scripted == name) {
        return script.remove(at).unwrap().1;
    }
    let count = mock.count(&name);
    let reply = |result: Value| {
        axum::Json(json!({"jsonrpc": "2.0", "id": request["id"], "result": result}))
    };
    match name.as_str() {
        _ if head.method != Method::POST => StatusCode::OK.into_response(),
        _ if request["id"].is_null() || request["method"].is_null() => {
            StatusCode::ACCEPTED.into_response()
        }
        "initialize" => {
            let greeting = json!({"serverInfo": {"name": "mock", "version": "1"}});
            ([("mcp-session-id", format!("s{count}"))], reply(greeting)).into_response()
        }
        "tools/list" => reply(json!({"tools": *mock.tools.lock()})).into_response(),
        _ => reply(content(count)).into_response(),
    }
}
