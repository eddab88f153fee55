//! The kinds of JSON-RPC message, in either direction.

use std::borrow::Cow;

use crate::{
    cache::Key,
    json::{Json, Object},
    policy::cstp::reply::Payload,
};

pub enum Message<'a> {
    /// A request, or a notification if it has no id.
    Request(Request<'a>),
    Response {
        id: Json<'a>,
        payload: Payload<'a>,
    },
    Batch(Vec<Json<'a>>),
    /// A lenient parser may still make something of it.
    Unreadable,
}

pub struct Request<'a> {
    pub id: Option<Json<'a>>,
    pub method: Cow<'a, str>,
    /// `None` if they are not an object that can be read faithfully.
    pub params: Option<Object<'a>>,
    /// The envelope is valid, and holds nothing that a key would leave out.
    pub plain: bool,
}

/// Pairs a response with its request, however the server spells the id.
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
        let Some(method) = envelope.get("method") else {
            let error = envelope.get("error").filter(|error| !error.is_null()).map(Payload::Error);
            return match error.or_else(|| envelope.get("result").map(Payload::Result)) {
                Some(payload) => Self::Response { id: id.unwrap_or(Json::NULL), payload },
                None => Self::Unreadable,
            };
        };
        let Some(method) = method.string() else { return Self::Unreadable };
        let params = envelope.get("params").map_or(Some(Object::default()), Json::object);
        let plain = envelope.string("jsonrpc").is_some_and(|version| version == "2.0")
            && id.is_some_and(|id| id.string().is_some() || is_integer(id))
            && envelope.iter().count() == 3 + usize::from(envelope.get("params").is_some());
        Self::Request(Request { id, method, params, plain })
    }

    /// Whether the server asks the client for something that its answer may then depend on.
    pub fn asks_for_input(&self) -> bool {
        matches!(self, Self::Request(request) if request.id.is_some() && request.method != "ping")
    }

    /// The request that a `notifications/cancelled` withdraws.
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
    /// Whether it is of a revision without sessions, where each request names its version.
    pub fn is_stateless(&self) -> bool {
        let meta = self.params.as_ref().and_then(|params| params.object("_meta"));
        meta.is_some_and(|meta| meta.get("io.modelcontextprotocol/protocolVersion").is_some())
    }
}

impl Id {
    pub fn of(id: Json) -> Self {
        Self(match (id.string(), id.number()) {
            (Some(text), _) => Key::of(&[b"text", text.as_bytes()]),
            // A JavaScript server passes the number through a double.
            (_, Some(number)) => Key::of(&[b"number", &(number + 0.0).to_le_bytes()]),
            _ => Key::of(&[id.raw().as_bytes()]),
        })
    }
}

fn is_integer(id: Json) -> bool {
    id.raw().trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit())
}
