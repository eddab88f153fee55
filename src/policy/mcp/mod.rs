//! Says what an MCP message is: a read, a write or neither.
//!
//! MCP does not say which tools may be cached, so each is judged in [`tool`]. The CSTP server's tools
//! have built-in rules ([`cstp`]). Any other is judged by the user's policy file ([`rules`]), by its
//! marks, which are its MCP annotations ([`catalog`]), and by its name ([`names`]). A call of a tool
//! that passes is then judged by its [`arguments`] and its [`paths`]. Whatever is not known to be a
//! read counts as a write.

mod arguments;
mod catalog;
mod cstp;
mod document;
mod key;
mod names;
mod notice;
pub mod paths;
pub mod per_call;
mod question;
pub mod reply;
mod rules;
mod statement;
pub mod tags;
#[cfg(test)]
mod tests;
mod tool;
mod words;

use std::{borrow::Cow, path::PathBuf, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;

use self::{
    catalog::{Catalog, Identity},
    paths::{Dependencies, Local, Reach},
    reply::ResultKind,
    tool::Verdict,
};
pub use self::{rules::Rules, tool::Treatment};
use super::{
    MAX_KEYED_BYTES,
    cstp::{Categories, tags as cstp_tags},
};
use crate::{
    cache::{Family, Key, Label, Read, Tag, lru},
    config::Settings,
    json::{self, Json, Object},
    jsonrpc::{Id, Message, Payload, Request},
    stats::Bypass,
};

/// The methods whose results may say, in `ttlMs`, for how long they can be reused.
const HINTED: [&str; 6] = [
    "server/discover",
    "tools/list",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
    "resources/read",
];

/// The methods that change no cached answer.
const HARMLESS: [&str; 8] = [
    "initialize",
    "ping",
    "prompts/get",
    "completion/complete",
    "logging/setLevel",
    "resources/subscribe",
    "resources/unsubscribe",
    "subscriptions/listen",
];

/// How many sessions' roots are remembered. A session whose roots are forgotten has its calls with
/// relative paths forwarded.
const MAX_SESSIONS: usize = 1024;
const MAX_ROOTS: usize = 64;

pub struct Policy {
    settings: Arc<Settings>,
    pub rules: Rules,
    catalog: Mutex<Catalog>,
    /// Set if the server runs on this machine.
    local: Option<Arc<Local>>,
    /// The roots of each session: the folders that its client has offered to the server.
    roots: Mutex<LruCache<Option<Key>, Arc<[PathBuf]>>>,
    /// Whether the server is at the address of the JSON-RPC backend.
    is_upstream: bool,
}

/// Everything outside the message that can change its answer.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// A hash of the token, and of any other header that may say who is asking.
    pub owner: Key,
    pub session: Option<Key>,
    /// A hash of MCP's own headers, such as the protocol version. They are part of the key, because
    /// the server may refuse the same body under other ones.
    pub routing: Key,
}

/// A classified message from a client.
pub struct Call {
    /// The request's id as it was written, or `null` if it is absent or unreadable.
    pub written_id: String,
    /// The id of the response that is due. A notification or a batch has none.
    pub id: Option<Id>,
    pub label: Label,
    pub plan: Plan,
    /// Why it is forwarded, unless the plan is a read.
    pub bypass: Bypass,
    pub topic: Topic,
    /// Whether it is of an MCP revision without sessions, in which a client cancels by hanging up.
    pub stateless: bool,
}

pub enum Plan {
    Read(Box<McpRead>),
    Write(Vec<Tag>),
    /// The message is forwarded, after the entries with these tags have been dropped.
    Pass(Vec<Tag>),
}

pub struct McpRead {
    pub read: Read,
    pub result_kind: ResultKind,
    /// The free text as a JSON string, exactly as it was written. It is empty if there is none.
    pub text: String,
    /// Set if the answer may depend on files.
    pub files: Option<Arc<Dependencies>>,
    /// Whether its tool stops being cached if the answer changes with no write.
    pub may_drift: bool,
}

/// What the reply to a call is about, where the policy has something to learn from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topic {
    /// The server's name and version.
    Handshake,
    /// A page of the tool list.
    Tools,
    /// The state of a task, which may be a write that has now landed.
    Task,
    /// A stream of notifications, which lasts for as long as the client listens.
    Subscription,
    /// The id of a new decision in this category.
    Record(String),
    Other,
}

const PASS: Plan = Plan::Pass(Vec::new());

impl Caller {
    /// The one client of a transport that has no others.
    pub const ONLY: Self = Self { owner: Key([0; 16]), session: None, routing: Key([0; 16]) };
}

impl Policy {
    pub fn new(settings: Arc<Settings>, rules: Rules, is_upstream: bool) -> Self {
        let (catalog, roots) = (Mutex::default(), Mutex::new(lru(MAX_SESSIONS)));
        Self { settings, rules, catalog, local: None, roots, is_upstream }
    }

    /// Sets what is known of a server that runs on this machine. A server also counts as local if
    /// `mcp_paths` is set, and those paths are added.
    pub fn located(self, local: Option<Local>) -> Self {
        let paths = &self.settings.mcp_paths;
        let local = local.or_else(|| (!paths.is_empty()).then(Local::default)).map(|mut local| {
            local.paths.extend(paths.iter().filter_map(|path| std::path::absolute(path).ok()));
            Arc::new(local)
        });
        Self { local, ..self }
    }

    /// `message` was parsed from `bytes`.
    pub fn classify(
        &self,
        message: &Message,
        bytes: &[u8],
        caller: &Caller,
        categories: &Categories,
    ) -> Call {
        let call = |label, plan| Call {
            written_id: "null".to_owned(),
            id: None,
            label: Label::method(label),
            bypass: match plan {
                Plan::Write(_) => Bypass::MaybeWrite,
                _ => Bypass::NotCacheable,
            },
            plan,
            topic: Topic::Other,
            stateless: false,
        };
        let request = match message {
            Message::Request(request) => request,
            // A client's response, such as its list of roots, can change what the server answers in
            // this session. An empty one, such as the reply to a ping, cannot.
            Message::Response { payload: Payload::Result(result), .. } if !result.is_truthy() => {
                return call("response", PASS);
            }
            Message::Response { payload, .. } => {
                if let Payload::Result(result) = payload
                    && let Some(mut roots) = result.object().as_ref().and_then(paths::roots)
                {
                    roots.truncate(MAX_ROOTS);
                    self.roots.lock().put(caller.session, roots.into());
                }
                return call("response", Plan::Pass(vec![tags::session(caller.session)]));
            }
            Message::Batch(members) => {
                let is_harmless = |member: &Json| self.is_harmless(*member, caller, categories);
                return match members.iter().all(is_harmless) {
                    true => call("batch", PASS),
                    false => call("batch", Plan::Write(self.everything())),
                };
            }
            Message::Invalid { .. } | Message::Unreadable => {
                return call("invalid", Plan::Write(self.everything()));
            }
        };

        let keyable = request.plain
            && request.has_strict_id()
            && bytes.len() <= MAX_KEYED_BYTES
            && !json::is_too_deep(bytes);
        // A retry with the user's input, or a call run as a task, is never answered from the cache.
        let params = request.params.as_ref().filter(|params| {
            keyable
                && ["inputResponses", "requestState", "task"]
                    .iter()
                    .all(|p| params.get(p).is_none())
        });
        let known =
            |names: &[&'static str]| names.iter().copied().find(|name| *name == request.method);
        let mut call = match (&*request.method, known(&HINTED), known(&HARMLESS)) {
            ("tools/call", ..) => {
                let mut call = call("tools/call", PASS);
                self.classify_tool(&mut call, request, params, caller, categories);
                call
            }
            (_, Some(method), _) => {
                let question = params.and_then(|params| self.hinted(method, params, caller));
                call(method, question.map(Box::new).map_or(PASS, Plan::Read))
            }
            (_, _, Some(method)) => call(method, PASS),
            ("notifications/roots/list_changed", ..) => {
                call("notification", Plan::Pass(vec![tags::session(caller.session)]))
            }
            (method, ..) if method.starts_with("notifications/") => call("notification", PASS),
            (method, ..) if method.starts_with("tasks/") => {
                Call { topic: Topic::Task, ..call("tasks", PASS) }
            }
            _ => call("unknown", Plan::Write(self.everything())),
        };
        match &*request.method {
            "initialize" | "server/discover" => call.topic = Topic::Handshake,
            "tools/list" => call.topic = Topic::Tools,
            "subscriptions/listen" => call.topic = Topic::Subscription,
            _ => {}
        }
        if let Some(id) = request.id {
            (call.written_id, call.id) = (id.raw().to_owned(), Some(Id::of(id)));
        }
        Call { stateless: request.is_stateless(), ..call }
    }

    /// The tool that the request calls, if the server should first be asked for its tool list.
    pub fn unlisted_tool<'a>(
        &self,
        request: &Request<'a>,
        caller: &Caller,
    ) -> Option<Cow<'a, str>> {
        let may_cache = self.settings.enabled && request.method == "tools/call";
        tool_name(request).filter(|tool| may_cache && self.needs_listing(tool, caller))
    }

    /// The files that a call of the tool with no arguments depends on. `None` unless the server is
    /// local.
    pub fn own_dependencies(&self, verdict: &Verdict) -> Option<Arc<Dependencies>> {
        self.dependencies(&[], verdict.facts.as_ref()?.reach(), verdict.is_forced(), &Caller::ONLY)
    }

    /// Whether a member of a batch changes no cached answer.
    fn is_harmless(&self, member: Json, caller: &Caller, categories: &Categories) -> bool {
        let bytes = member.raw().as_bytes();
        let message = Message::parse(bytes);
        if matches!(message, Message::Batch(_)) {
            return false;
        }
        let call = self.classify(&message, bytes, caller, categories);
        match call.plan {
            Plan::Read(_) => true,
            Plan::Pass(stale) => stale.is_empty() && call.topic != Topic::Task,
            Plan::Write(_) => false,
        }
    }

    /// Fills in `call` for a `tools/call`. `keyable` holds the request's parameters, and is `None`
    /// if the request is of a form that is never answered from the cache.
    fn classify_tool(
        &self,
        call: &mut Call,
        request: &Request,
        keyable: Option<&Object>,
        caller: &Caller,
        categories: &Categories,
    ) {
        let Some(tool) = tool_name(request) else {
            (call.plan, call.bypass) = (Plan::Write(self.everything()), Bypass::MaybeWrite);
            return;
        };
        let given = request.params.as_ref().and_then(|params| params.get("arguments"));
        let arguments =
            given.filter(|given| !given.is_null()).map_or(Some(Object::default()), Json::object);
        let verdict = self.verdict(&tool);
        call.bypass = verdict.bypass();
        call.plan = match (&verdict.treatment, arguments) {
            (Treatment::Cached(caching), Some(arguments)) => {
                let question = keyable
                    .and_then(|params| self.question(&tool, caching, params, &arguments, caller))
                    .ok_or(Bypass::NotCacheable)
                    .and_then(|question| {
                        self.check_arguments(question, &verdict, &arguments, caller)
                    });
                call.bypass = *question.as_ref().err().unwrap_or(&call.bypass);
                match question {
                    Ok(question) => Plan::Read(Box::new(question)),
                    Err(Bypass::MaybeWrite) => Plan::Write(self.everything()),
                    Err(_) => PASS,
                }
            }
            (Treatment::Cached(_) | Treatment::Live, _) => PASS,
            (&Treatment::Selective(kind), Some(arguments)) => {
                if let Some(category) = cstp_tags::recorded_category(kind, &arguments) {
                    call.topic = Topic::Record(category);
                }
                let tags = cstp::write_tags(kind, &arguments, categories);
                if tags.is_empty() {
                    call.bypass = Bypass::NotCacheable;
                }
                if tags.is_empty() { PASS } else { Plan::Write(tags) }
            }
            (Treatment::Drops(patterns), _) => Plan::Write(
                patterns
                    .iter()
                    .copied()
                    .map(tags::pattern)
                    .chain(tags::resources())
                    .chain([Tag::MCP_BY_RULE])
                    .collect(),
            ),
            (Treatment::Selective(_) | Treatment::Sweeping, _) => Plan::Write(self.everything()),
        };
        call.label = Label::new(Family::Tool, tool.into_owned());
    }

    /// Adds the files that a read depends on. Fails if its arguments show that it must be
    /// forwarded.
    fn check_arguments(
        &self,
        question: McpRead,
        verdict: &Verdict,
        arguments: &Object,
        caller: &Caller,
    ) -> Result<McpRead, Bypass> {
        let Some(facts) = &verdict.facts else {
            // The arguments of a CSTP tool name no files, but its server's database may be known.
            let has_files = self.local.as_ref().is_some_and(|local| local.names_paths());
            let files = has_files.then(|| self.dependencies(&[], Reach::default(), true, caller));
            return Ok(McpRead { files: files.flatten(), ..question });
        };
        let (strings, is_forced) = (arguments::strings(arguments), verdict.is_forced());
        match arguments::bypass(&facts.name, &strings, self.local.is_some()) {
            Some(why) if !is_forced => return Err(why),
            _ => {}
        }
        let has_own_ttl =
            verdict.rule.is_some_and(|rule| rule.sets_ttl_of(&question.read.label.name));
        let files = self.dependencies(&strings, facts.reach(), is_forced, caller);
        Ok(McpRead { files, may_drift: !is_forced && !has_own_ttl, ..question })
    }

    /// Whether this server's writes and the JSON-RPC backend's may change each other's answers.
    fn may_be_cstp(&self) -> bool {
        self.is_upstream || self.catalog.lock().identity != Identity::Other
    }
}

fn tool_name<'a>(request: &Request<'a>) -> Option<Cow<'a, str>> {
    request.params.as_ref()?.string("name")
}
