//! A plain MCP client that shows each reply as it came.

use std::fmt::Display;

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{client::legacy, rt::TokioExecutor};
use serde_json::{Value, json};

use crate::support::{Client, Reply, soon};

pub const WRITE: &str = "cstp-cache; fwd=bypass; detail=write";
pub const MAYBE_WRITE: &str = "cstp-cache; fwd=bypass; detail=maybe-write";
pub const MARKS_UNKNOWN: &str = "cstp-cache; fwd=bypass; detail=marks-unknown";
pub const LIVE: &str = "cstp-cache; fwd=bypass; detail=live";
pub const CHANGING: &str = "cstp-cache; fwd=bypass; detail=changing";
pub const FOLDER: &str = "cstp-cache; fwd=bypass; detail=folder";
pub const UNCHECKED: &str = "cstp-cache; fwd=bypass; detail=unchecked-file";
pub const RULE: &str = "cstp-cache; fwd=bypass; detail=rule";
pub const NO_STORE: &str = "cstp-cache; fwd=bypass; detail=no-store";
pub const DISABLED: &str = "cstp-cache; fwd=bypass; detail=disabled";
pub const NOT_CACHEABLE: &str = "cstp-cache; fwd=bypass; detail=not-cacheable";

const ACCEPT: &str = "application/json, text/event-stream";

#[derive(Clone)]
pub struct Session {
    pub client: Client,
    id: Option<String>,
}

/// A reply that is read as it arrives. Dropping it hangs up.
pub struct Stream(pub Response<Incoming>);

pub fn message(method: &str, params: impl Display) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"method":"{method}","params":{params}}}"#)
}

pub fn tool_call(tool: &str, arguments: impl Display) -> String {
    message("tools/call", format!(r#"{{"name":"{tool}","arguments":{arguments}}}"#))
}

/// The `_meta` of a 2026 request.
pub fn stateless() -> Value {
    json!({
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    })
}

/// The text of a tool's result.
#[track_caller]
pub fn text(reply: &Reply) -> String {
    reply.result()["content"][0]["text"].as_str().unwrap().to_owned()
}

/// The JSON document in a CSTP tool's result.
#[track_caller]
pub fn document(reply: &Reply) -> Value {
    serde_json::from_str(&text(reply)).unwrap()
}

impl Session {
    /// A client that makes no handshake.
    pub fn none(url: &str) -> Self {
        Self { client: Client::new(url, None).with("accept", ACCEPT), id: None }
    }

    pub async fn open(url: &str) -> Self {
        let own = json!({"name": "test", "version": "1"});
        let params =
            json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": own});
        let greeting = Self::none(url).request("initialize", params).await;
        let id = greeting.headers["mcp-session-id"].to_str().unwrap();
        let session =
            Self { id: Some(id.to_owned()), ..Self::none(url).with("mcp-session-id", id) };
        let ready = r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#;
        assert_eq!(session.post(ready).await.status, 202);
        session
    }

    pub fn with(&self, header: &'static str, value: &str) -> Self {
        Self { client: self.client.with(header, value), id: self.id.clone() }
    }

    /// The same session, through another sidecar.
    pub fn at(&self, url: &str) -> Self {
        let mut moved = self.clone();
        moved.client.url = url.to_owned();
        moved
    }

    pub async fn post(&self, body: impl Into<Bytes>) -> Reply {
        self.client.post("/mcp", body).await
    }

    pub async fn request(&self, method: &str, params: impl Display) -> Reply {
        self.post(message(method, params)).await
    }

    pub async fn call(&self, tool: &str, arguments: impl Display) -> Reply {
        self.post(tool_call(tool, arguments)).await
    }

    /// The `Cache-Status` of a call without arguments.
    pub async fn status(&self, tool: &str) -> String {
        self.call(tool, "{}").await.cache().to_owned()
    }

    /// The `Cache-Status` of two equal calls.
    pub async fn twice(&self, tool: &str, arguments: impl Display) -> [String; 2] {
        let first = self.call(tool, &arguments).await.cache().to_owned();
        [first, self.call(tool, &arguments).await.cache().to_owned()]
    }

    pub async fn end(&self) -> Reply {
        self.client.send(Method::DELETE, "/mcp", Bytes::new()).await
    }

    /// Posts `body`, or with none opens the GET stream after the event with id `e1`.
    pub async fn stream(&self, body: Option<String>) -> Stream {
        let request = Request::builder().uri(format!("{}/mcp", self.client.url));
        let request = match body {
            Some(_) => request.method(Method::POST).header("content-type", "application/json"),
            None => request.header("last-event-id", "e1"),
        };
        let request =
            self.id.iter().fold(request, |request, id| request.header("mcp-session-id", id));
        let request =
            request.header("accept", ACCEPT).body(Full::<Bytes>::from(body.unwrap_or_default()));
        let client = legacy::Client::builder(TokioExecutor::new()).build_http();
        Stream(soon(client.request(request.unwrap())).await.unwrap())
    }
}

impl Stream {
    /// What comes up to the end of the next event. `None` at the end of the stream.
    pub async fn event(&mut self) -> Option<String> {
        let mut event = Vec::new();
        while !event.ends_with(b"\n\n") {
            event.extend(soon(self.0.frame()).await?.unwrap().into_data().unwrap());
        }
        Some(String::from_utf8(event).unwrap())
    }
}
