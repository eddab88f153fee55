//! As much of an MCP client as it takes to list a server's tools, in any revision.

use std::{ffi::OsString, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncWriteExt, BufReader},
    process::{ChildStdin, ChildStdout},
    time::timeout,
};

use crate::{
    BoxError,
    cache::Clock,
    config::Settings,
    json::{Json, Object},
    jsonrpc::{self, Message, Payload},
    upstream::{
        Upstream,
        mcp::{
            Endpoint, SESSION, VERSION,
            stdio::{PipedProcess, Process, read_piece},
        },
    },
};

/// The last revision of MCP that starts with `initialize`, and the first that does not.
const WITH_SESSIONS: &str = "2025-11-25";
const STATELESS: &str = "2026-07-28";

pub struct Client {
    transport: Transport,
    limit: Duration,
    stateless: bool,
    last_id: u64,
}

enum Transport {
    Http { upstream: Box<Upstream>, endpoint: Endpoint, headers: HeaderMap },
    Stdio { process: Box<Process>, input: ChildStdin, output: BufReader<ChildStdout> },
}

impl Client {
    pub fn http(settings: &Settings, mut headers: HeaderMap) -> Result<Self, BoxError> {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(
            header::ACCEPT,
            HeaderValue::from_static("application/json, text/event-stream"),
        );
        let upstream = Box::new(Upstream::new(settings, Clock::default(), Arc::default())?);
        Ok(Self::new(
            Transport::Http { upstream, endpoint: Endpoint::new(settings)?, headers },
            settings,
        ))
    }

    pub fn stdio(settings: &Settings, command: &[OsString]) -> Result<Self, BoxError> {
        let PipedProcess { process, input, output } = Process::start(command)?;
        Ok(Self::new(Transport::Stdio { process: process.into(), input, output }, settings))
    }

    fn new(transport: Transport, settings: &Settings) -> Self {
        Self { transport, limit: settings.timeout, stateless: false, last_id: 0 }
    }

    /// Returns the result of `initialize`, or of `server/discover` if the server has no handshake.
    pub async fn connect(&mut self) -> Result<String, BoxError> {
        let own = json!({"name": "cstp-cache", "version": env!("CARGO_PKG_VERSION")});
        let params =
            json!({"protocolVersion": WITH_SESSIONS, "capabilities": {}, "clientInfo": own});
        let greeting = match self.request("initialize", params).await {
            Ok(greeting) => greeting,
            Err(refusal) => {
                self.stateless = true;
                self.set_header(VERSION, STATELESS);
                return self.request("server/discover", json!({})).await.map_err(|_| refusal);
            }
        };
        let version =
            Object::parse(greeting.as_bytes()).and_then(|it| it.string("protocolVersion"));
        self.set_header(VERSION, version.as_deref().unwrap_or(WITH_SESSIONS));
        self.send(jsonrpc::notification("notifications/initialized"), false).await?;
        Ok(greeting)
    }

    /// Returns the result as written.
    pub async fn request(&mut self, method: &str, mut params: Value) -> Result<String, BoxError> {
        if self.stateless {
            self.set_header("mcp-method", method);
            params["_meta"] = json!({
                "io.modelcontextprotocol/protocolVersion": STATELESS,
                "io.modelcontextprotocol/clientCapabilities": {},
            });
        }
        self.last_id += 1;
        let request = jsonrpc::request(self.last_id, method, params);
        let response = timeout(self.limit, self.send(request, true)).await;
        let response =
            response.map_err(|_| format!("no reply to {method} within {:?}", self.limit))??;
        match Payload::parse(&response) {
            Some(Payload::Result(result)) => Ok(result.raw().to_owned()),
            Some(Payload::Error(error)) => Err(format!("{method} failed: {}", error.raw()).into()),
            None => {
                Err(format!("the reply to {method} is not JSON-RPC; is this an MCP server?").into())
            }
        }
    }

    /// Ends the session or the process. A failure is ignored, as the caller has its answers.
    pub async fn close(self) {
        match self.transport {
            Transport::Http { upstream, endpoint, headers } if headers.contains_key(SESSION) => {
                let call = endpoint.request(Method::DELETE, None, headers, Bytes::new());
                let _ = endpoint.ask(&upstream, call, upstream.deadline()).await;
            }
            Transport::Http { .. } => {}
            Transport::Stdio { mut process, input, .. } => {
                drop(input);
                let _ = process.close().await;
            }
        }
    }

    /// Returns the response, which is empty for a notification.
    async fn send(&mut self, message: String, is_request: bool) -> Result<Bytes, BoxError> {
        const ENDED: &str = "the server ended before it answered";
        match &mut self.transport {
            Transport::Http { upstream, endpoint, headers } => {
                let call = endpoint.request(Method::POST, None, headers.clone(), message.into());
                let response = endpoint.ask(upstream, call, upstream.deadline()).await?;
                if let Some(session) = response.headers().get(SESSION) {
                    headers.insert(SESSION, session.clone());
                }
                let hint = match response.status().as_u16() {
                    200..300 => return Ok(response.into_body()),
                    401 | 403 => "pass a token with --header",
                    _ => "is --mcp-upstream its MCP endpoint?",
                };
                Err(format!("the server answered {}; {hint}", response.status()).into())
            }
            Transport::Stdio { input, output, .. } => {
                input.write_all(format!("{message}\n").as_bytes()).await.map_err(|_| ENDED)?;
                if !is_request {
                    return Ok(Bytes::new());
                }
                loop {
                    let line = read_piece(output).await?;
                    match Message::parse(&line) {
                        Message::Response { id, .. }
                            if answers(id, self.last_id) && !jsonrpc::is_foreign(&line) =>
                        {
                            return Ok(line.into());
                        }
                        _ if line.is_empty() => return Err(ENDED.into()),
                        _ => {}
                    }
                }
            }
        }
    }

    fn set_header(&mut self, name: &'static str, value: &str) {
        if let (Transport::Http { headers, .. }, Ok(value)) = (&mut self.transport, value.parse()) {
            headers.insert(name, value);
        }
    }
}

/// Whether a response with this id is for the latest request. A server may also send a late reply
/// to an earlier one, or an error with a null id for a notification that it does not know.
fn answers(id: Json, last_id: u64) -> bool {
    match id.is_null() {
        true => last_id == 1,
        // Some servers turn the number into a string.
        false => id.raw().trim_matches('"').parse() == Ok(last_id as f64),
    }
}
