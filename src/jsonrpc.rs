//! Parses and writes JSON-RPC 2.0 messages, for both CSTP and MCP.

use std::{borrow::Cow, error::Error, fmt::Display};

use serde_json::json;

use crate::{
    cache::Key,
    json::{Json, Object},
};

pub const PARSE_ERROR: i64 = -32700;
pub const INVALID_REQUEST: i64 = -32600;
pub const METHOD_NOT_FOUND: i64 = -32601;
pub const INVALID_PARAMS: i64 = -32602;
/// The sidecar's own error code for a call that the backend did not answer. It is outside the range
/// that JSON-RPC reserves, so it cannot be mistaken for one of the server's codes.
pub const NO_ANSWER: i64 = -31000;

pub enum Message<'a> {
    /// A request, or a notification if it has no id.
    Request(Request<'a>),
    Response {
        id: Json<'a>,
        payload: Payload<'a>,
    },
    Batch(Vec<Json<'a>>),
    /// An object that is neither a request nor a response.
    Invalid {
        id: Json<'a>,
    },
    /// Not JSON, or not an object or array that can be read in only one way. A more lenient server
    /// may still run it, so it cannot be assumed harmless.
    Unreadable,
}

pub struct Request<'a> {
    pub id: Option<Json<'a>>,
    pub method: Cow<'a, str>,
    /// The parameters, or `None` if they are not an object or have a duplicate key.
    pub params: Option<Object<'a>>,
    /// Whether the version is 2.0 and the request has only the four standard members. Any other
    /// member could change the answer without being part of the cache key.
    pub plain: bool,
}

/// What a response holds.
#[derive(Clone, Copy, Debug)]
pub enum Payload<'a> {
    Result(Json<'a>),
    Error(Json<'a>),
}

/// A request's id in a normal form, so that a response is paired with its request even if the
/// server spells the id differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(Key);

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Self {
        let Some(envelope) = Object::parse(bytes) else {
            return Json::parse(bytes)
                .ok()
                .and_then(Json::array)
                .map_or(Self::Unreadable, Self::Batch);
        };
        let id = envelope.get("id");
        let written_id = id.unwrap_or(Json::NULL);
        let method = match (envelope.get("method").map(Json::string), Payload::of(&envelope)) {
            (Some(Some(method)), _) => method,
            (None, Some(payload)) => return Self::Response { id: written_id, payload },
            _ => return Self::Invalid { id: written_id },
        };
        let params = envelope.get("params").map_or(Some(Object::default()), Json::object);
        let plain = envelope.string("jsonrpc").is_some_and(|version| version == "2.0")
            && envelope
                .iter()
                .all(|(name, _)| matches!(name, "jsonrpc" | "id" | "method" | "params"));
        Self::Request(Request { id, method, params, plain })
    }

    /// For a message from an MCP server: whether it asks the client for something, such as a user's
    /// input. The result of the call in progress may then depend on the client's reply.
    pub fn asks_for_input(&self) -> bool {
        matches!(self, Self::Request(request) if request.id.is_some() && request.method != "ping")
    }

    /// If this is a `notifications/cancelled`, returns the id of the request that it cancels.
    pub fn cancels(&self) -> Option<Id> {
        match self {
            Self::Request(request) if request.method == "notifications/cancelled" => {
                request.params.as_ref()?.get("requestId").map(Id::of)
            }
            _ => None,
        }
    }
}

impl Request<'_> {
    /// Whether its id is a string or an integer, as MCP demands.
    pub fn has_strict_id(&self) -> bool {
        let is_integer =
            |raw: &str| raw.trim_start_matches('-').bytes().all(|b| b.is_ascii_digit());
        self.id.is_some_and(|id| id.string().is_some() || is_integer(id.raw()))
    }

    /// Whether the request follows a revision of MCP that has no sessions. There, each request
    /// names its protocol version in `_meta`.
    pub fn is_stateless(&self) -> bool {
        let meta = self.params.as_ref().and_then(|params| params.object("_meta"));
        meta.is_some_and(|meta| meta.get("io.modelcontextprotocol/protocolVersion").is_some())
    }
}

impl Id {
    pub fn of(id: Json) -> Self {
        Self(match (id.string(), id.number()) {
            (Some(text), _) => Key::of(&[b"text", text.as_bytes()]),
            // A JavaScript server holds numbers as doubles, so it may answer id 1.0 with id 1.
            // Adding zero turns -0 into 0.
            (_, Some(number)) => Key::of(&[b"number", &(number + 0.0).to_le_bytes()]),
            _ => Key::of(&[id.raw().as_bytes()]),
        })
    }
}

impl<'a> Payload<'a> {
    pub fn parse(body: &'a [u8]) -> Option<Self> {
        Self::of(&Object::parse(body)?)
    }

    fn of(envelope: &Object<'a>) -> Option<Self> {
        let error = envelope.get("error").filter(|error| !error.is_null()).map(Self::Error);
        error.or_else(|| envelope.get("result").map(Self::Result))
    }

    pub fn error_code(self) -> Option<i64> {
        let Self::Error(error) = self else { return None };
        error.object()?.get("code")?.raw().parse().ok()
    }

    /// Whether this may mean that the caller's token was refused. Servers and gateways have no
    /// common code for that, so every error counts unless its code is known to mean something else.
    pub fn may_refuse_token(self) -> bool {
        let is_other_fault = |code| matches!(code, PARSE_ERROR | -32603..=INVALID_REQUEST | -32008..=-32002 | NO_ANSWER);
        matches!(self, Self::Error(_)) && !self.error_code().is_some_and(is_other_fault)
    }

    /// Whether this shows that the server has finished with the call: it is a result, or an error
    /// with a standard code. An error with any other code may be a gateway's time-out or the reply
    /// to a cancellation, and the call may still be running.
    pub fn is_final(self) -> bool {
        let is_standard = |code| matches!(code, PARSE_ERROR | -32603..=INVALID_REQUEST);
        matches!(self, Self::Result(_)) || self.error_code().is_some_and(is_standard)
    }
}

/// Whether a line of a server's output is something other than a JSON-RPC message, such as a log
/// line. A malformed attempt at a message does not count as foreign.
pub fn is_foreign(line: &[u8]) -> bool {
    let is_message = |envelope: Object| {
        // Lenient clients accept a response with no "jsonrpc" member. One that has only an id and a
        // result or an error is not likely to be a log line.
        let names = || envelope.iter().map(|(name, _)| name);
        let is_bare = envelope.get("id").is_some()
            && names().count() == 2
            && names().any(|name| matches!(name, "result" | "error"));
        is_bare || envelope.get("jsonrpc").is_some()
    };
    match Object::parse(line) {
        Some(envelope) => !is_message(envelope),
        None => !line.windows(9).any(|bytes| bytes == br#""jsonrpc""#),
    }
}

/// Writes a request. `id` and `params` must already be JSON.
pub fn request(id: impl Display, method: &str, params: impl Display) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{id},"method":{},"params":{params}}}"#, json!(method))
}

pub fn notification(method: &str) -> String {
    json!({"jsonrpc": "2.0", "method": method}).to_string()
}

/// Writes a response. Its result or error is given in three parts, which are joined. `id` must be
/// JSON, or empty to leave the id out.
pub fn response(id: &str, is_error: bool, [start, middle, end]: [&[u8]; 3]) -> Vec<u8> {
    let id_name: &[u8] = if id.is_empty() { b"" } else { br#","id":"# };
    let name: &[u8] = if is_error { br#","error":"# } else { br#","result":"# };
    [br#"{"jsonrpc":"2.0""#, id_name, id.as_bytes(), name, start, middle, end, b"}"].concat()
}

/// A response with an error of the sidecar's own.
pub fn error(id: &str, code: i64, cause: &dyn Error) -> Vec<u8> {
    let error = json!({"code": code, "message": format!("cstp-cache: {cause}")});
    response(id, true, [error.to_string().as_bytes(), &[], &[]])
}
