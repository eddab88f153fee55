//! Says what a call of the CSTP server's JSON-RPC methods is: a read, a write or neither.
//!
//! [`key`] gives a read its key, [`tags`] says which write drops which read, and [`reply`] says which
//! answers may be stored. A call that cannot be understood counts as a write that drops everything.

pub mod guardrails;
mod key;
mod memo;
pub mod reply;
pub mod tags;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::memo::Memo;
pub use self::tags::Categories;
use super::MAX_KEYED_BYTES;
use crate::{
    cache::{Credential, FreeText, Key, Label, Read, Tag},
    config::{Scope, Settings},
    json::{Json, Object},
    jsonrpc::{Message, PARSE_ERROR, Payload, Request},
    method::{self, Kind, ReadMethod},
};

pub struct Policy {
    settings: Arc<Settings>,
    pub categories: Categories,
    memo: Memo,
}

/// A classified request. It borrows from the request's body.
pub struct Call<'a> {
    /// The request's id as it was written, or `null` if it is absent or unreadable.
    pub id: Json<'a>,
    pub label: Label,
    pub plan: Plan<'a>,
}

pub enum Plan<'a> {
    Read(CstpRead<'a>),
    Write(Write),
    /// The call is forwarded, and changes no cached answer.
    Pass {
        idempotent: bool,
    },
    /// The sidecar answers `cstp.getMetrics` itself, because the server has no such method.
    Metrics,
}

pub struct CstpRead<'a> {
    pub method: ReadMethod,
    /// The only token that may be served the answer, if not all may.
    owner: Option<Credential>,
    pub read: Arc<Read>,
    /// The free text as a JSON string, exactly as it was written. It is `""` if there is none.
    pub text: &'a str,
    /// Identifies the line that this read adds to the server's deliberation trail, which lists a
    /// token's searches and lookups. `None` for the methods that add no line.
    pub trail_line: Option<Key>,
}

#[derive(Default)]
pub struct Write {
    pub tags: Vec<Tag>,
    /// The server will attach the caller's deliberation trail to a new decision.
    pub takes_trail: bool,
    /// The trail line of the search that a recording `preAction` runs before it records.
    pub trail_line: Option<Key>,
    /// The category of the decision that the call records, if it records one.
    pub records: Option<String>,
    pub condition: Condition,
}

/// What has to hold for a call to write at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    None,
    /// The sidecar could not parse the request. It writes only if the server can.
    Readable,
    /// A `preAction` records only what its guardrails allow.
    Allowed,
}

impl Policy {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { memo: Memo::new(settings.max), settings, categories: Categories::default() }
    }

    /// `body` must have been checked against the nesting limit, because keying recurses into it.
    pub fn classify<'a>(&self, body: &'a [u8], caller: &Credential) -> Call<'a> {
        if let Some(repeat) = self.memo.get(body, caller) {
            return repeat;
        }
        let call = self.parse(body, caller);
        if let Plan::Read(question) = &call.plan {
            self.memo.put(body, call.id, question);
        }
        call
    }

    fn parse<'a>(&self, body: &'a [u8], caller: &Credential) -> Call<'a> {
        let call = |id, label, plan| Call { id, label: Label::method(label), plan };
        let request = match Message::parse(body) {
            Message::Request(request) => request,
            Message::Response { id, .. } | Message::Invalid { id } => {
                return call(id, "unknown", Plan::Write(Write::sweeping()));
            }
            // The server's Python parser accepts more than JSON does (NaN, UTF-16, duplicate keys),
            // so what cannot be parsed here may still be a write there.
            Message::Batch(_) | Message::Unreadable => {
                let write = Write {
                    condition: Condition::Readable,
                    takes_trail: true,
                    ..Write::sweeping()
                };
                return call(Json::NULL, "invalid", Plan::Write(write));
            }
        };
        let id = request.id.unwrap_or(Json::NULL);
        match method::lookup(&request.method) {
            Some(known) => call(id, known.name, self.plan(known.kind, request, body.len(), caller)),
            None if request.method == "cstp.getMetrics" => call(id, "getMetrics", Plan::Metrics),
            None => call(id, "unknown", Plan::Write(Write::sweeping())),
        }
    }

    fn plan<'a>(
        &self,
        kind: Kind,
        call: Request<'a>,
        size: usize,
        caller: &Credential,
    ) -> Plan<'a> {
        let (params, keyable) = (call.params, call.plain && size <= MAX_KEYED_BYTES);
        let question = |method| {
            let params = params.as_ref().filter(|_| keyable)?;
            let owner = self.is_private(method, params).then_some(*caller);
            self.question(method, params, owner)
        };
        let tags = match (kind, &params) {
            (Kind::Read(_) | Kind::LiveRead | Kind::Harmless, None) if kind != PRE_ACTION => {
                Vec::new()
            }
            (_, None) => Write::sweeping().tags,
            (_, Some(params)) => {
                tags::through_backend(tags::of_write(kind, params, &self.categories))
            }
        };
        if tags.is_empty() {
            let pass = Plan::Pass { idempotent: kind.is_idempotent() };
            return match kind {
                Kind::Read(method) => question(method).map_or(pass, Plan::Read),
                _ => pass,
            };
        }
        // A record that names an agent or a decision takes their trail, and not the token's.
        let scoped = |params: &Object| params.first_truthy(&tags::TRAIL_SCOPES).is_some();
        Plan::Write(Write {
            tags,
            takes_trail: kind == PRE_ACTION
                || kind == Kind::Record && !params.as_ref().is_some_and(scoped),
            trail_line: (kind == PRE_ACTION)
                .then(|| key::pre_action_line(params.as_ref()?))
                .flatten(),
            records: params.as_ref().and_then(|params| tags::recorded_category(kind, params)),
            condition: if kind == PRE_ACTION { Condition::Allowed } else { Condition::None },
        })
    }

    /// Whether the answer may be served only to the token that asked for it.
    fn is_private(&self, method: ReadMethod, params: &Object) -> bool {
        // Markdown session context names the token's agent.
        let names_caller = method == ReadMethod::SessionContext
            && params.string("format").is_some_and(|format| format == "markdown");
        names_caller || self.settings.scope == Scope::Token
    }

    fn question<'a>(
        &self,
        method: ReadMethod,
        params: &Object<'a>,
        owner: Option<Credential>,
    ) -> Option<CstpRead<'a>> {
        let keyed = key::of(method, params, owner.as_ref())?;
        let written = keyed.text.map_or(NO_TEXT, Json::raw);

        let text = keyed.text.and_then(Json::string).filter(|text| !text.trim().is_empty());
        let free_text = text.filter(|_| !is_keyword_search(method, params)).map(|text| FreeText {
            bucket: keyed.bucket,
            text: text.into_owned(),
            vector: None,
            overlap: reply::overlap,
        });
        let trail_line = match method {
            // Two spellings of a search share a key, but the trail shows each as it was written.
            ReadMethod::Query => Some(Key::of(&[&keyed.key.0, written.as_bytes()])),
            ReadMethod::Decision => Some(keyed.key),
            ReadMethod::PreAction => key::pre_action_line(params),
            _ => None,
        };
        let ttl = self.settings.ttl_of(method);
        let read = Read {
            key: keyed.key,
            label: Label::method(method.name()),
            tags: tags::of_read(method, params),
            negative_tags: tags::of_negative(method),
            ttl,
            negative_ttl: self.settings.negative_ttl.min(ttl),
            free_text,
        };
        Some(CstpRead { method, owner, read: read.into(), text: written, trail_line })
    }
}

const NO_TEXT: &str = "\"\"";
const PRE_ACTION: Kind = Kind::Read(ReadMethod::PreAction);

impl Write {
    /// Whether a reply shows that nothing was written. An error does not show that, because the
    /// server stores some writes that it reports as failed.
    pub fn is_disproved_by(&self, payload: Payload) -> bool {
        match (self.condition, payload) {
            (Condition::Readable, _) => payload.error_code() == Some(PARSE_ERROR),
            (Condition::Allowed, Payload::Result(result)) => {
                result.object().is_some_and(|result| {
                    result.get("allowed").is_some_and(|allowed| allowed.raw() == "false")
                        && result.first_truthy(&["decisionId"]).is_none()
                })
            }
            _ => false,
        }
    }

    /// A write that may have changed anything.
    fn sweeping() -> Self {
        Self { tags: tags::through_backend(vec![tags::EVERYTHING]), ..Self::default() }
    }
}

/// Whether only the exact words count. A rewording of such a search is another question, so it is
/// never matched by meaning.
fn is_keyword_search(method: ReadMethod, params: &Object) -> bool {
    let either = |name, alias| params.get(name).or_else(|| params.get(alias));
    let mode = either("retrievalMode", "retrieval_mode").and_then(Json::string);
    let weight = either("hybridWeight", "hybrid_weight");
    let keywords_only =
        weight.is_some_and(|weight| weight.number().is_none_or(|number| number <= 0.0));
    method == ReadMethod::Query
        && mode.is_some_and(|mode| mode == "keyword" || mode == "hybrid" && keywords_only)
}
