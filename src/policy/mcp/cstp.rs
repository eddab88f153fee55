//! The CSTP server's tools, mapped on to the rules of its JSON-RPC methods.

use std::{borrow::Cow, ops::Range};

use super::{
    document::{only_text, reports_failure},
    tags::GENERIC,
};
use crate::{
    cache::{Keep, Tag},
    json::{Json, Object},
    method::{Kind, ReadMethod},
    policy::cstp::{Categories, reply, tags},
};

pub const SERVER_NAME: &str = "cstp-decisions";

/// Only a server with all of these is taken for a CSTP server under another name.
pub const SIGNATURE: [&str; 7] = [
    "query_decisions",
    "get_decision",
    "get_session_context",
    "check_action",
    "pre_action",
    "log_decision",
    "review_outcome",
];

/// What is kept of a call of a CSTP read tool, to judge its reply by.
#[derive(Debug)]
pub struct CstpQuestion {
    pub method: ReadMethod,
    id: Option<String>,
    /// Whether a session context was asked to run a search.
    searches: bool,
}

/// Whether and how a result is stored.
pub struct Retention {
    pub keep: Keep,
    /// Whether the result says "not found".
    pub negative: bool,
    /// The part of the result that is replaced for each caller, such as its query.
    pub echo: Option<Range<usize>>,
}

pub const PRE_ACTION: Kind = Kind::Read(ReadMethod::PreAction);

/// The kind of JSON-RPC method that a CSTP tool stands for. `None` for any other tool.
pub fn kind(tool: &str) -> Option<Kind> {
    Some(match tool {
        "query_decisions" => Kind::Read(ReadMethod::Query),
        "get_decision" => Kind::Read(ReadMethod::Decision),
        "get_stats" => Kind::Read(ReadMethod::Calibration),
        "get_session_context" => Kind::Read(ReadMethod::SessionContext),
        "pre_action" => PRE_ACTION,
        "log_decision" => Kind::Record,
        "update_decision" | "review_outcome" => Kind::Amend,
        "record_thought" => Kind::Thought,
        "check_action" | "link_decisions" => Kind::Harmless,
        "get_reason_stats" | "ready" | "get_graph" | "get_neighbors" | "get_circuit_state"
        | "list_breakers" => Kind::LiveRead,
        _ => return None,
    })
}

/// The argument that is free text.
pub fn text(method: ReadMethod) -> Option<&'static str> {
    match method {
        ReadMethod::Query => Some("query"),
        ReadMethod::SessionContext => Some("task_description"),
        _ => None,
    }
}

/// The tool's defaults. An argument with its default value is keyed as if it were absent.
pub fn defaults(method: ReadMethod) -> &'static [(&'static str, &'static str)] {
    match method {
        ReadMethod::Query => &[
            ("limit", "5"),
            ("retrieval_mode", "\"hybrid\""),
            ("filters", "null"),
            ("bridge_side", "null"),
        ],
        ReadMethod::Calibration => &[("category", "null"), ("project", "null"), ("window", "null")],
        ReadMethod::SessionContext => &[
            ("task_description", "null"),
            ("include", "null"),
            ("decisions_limit", "10"),
            ("ready_limit", "5"),
            ("format", "\"markdown\""),
            ("agent_id", "null"),
        ],
        _ => &[],
    }
}

pub fn read_tags(method: ReadMethod, arguments: &Object) -> Vec<Tag> {
    match method {
        // This tool takes its category at the top level, and the JSON-RPC method under `filters`.
        ReadMethod::Calibration => {
            tags::of_subject(method, arguments.string("category").as_deref())
        }
        _ => tags::of_read(method, arguments),
    }
}

/// What a call of a CSTP tool touches. It is empty if the call changes no cached answer.
pub fn write_tags(kind: Kind, arguments: &Object, categories: &Categories) -> Vec<Tag> {
    // Unlike the JSON-RPC method, the tool ignores `autoRecord`, and only `false` stops it
    // recording.
    let option = arguments.object("options").and_then(|options| options.get("auto_record"));
    let touched = match (kind, arguments.first_truthy(&["decision_id"])) {
        (PRE_ACTION, _) if option.is_some_and(|records| records.raw() == "false") => Vec::new(),
        (PRE_ACTION, _) => tags::of_record(tags::recorded_category(kind, arguments).as_deref()),
        (Kind::Thought, None) => Vec::new(),
        // The tool adds the thought to a stored decision. It accepts a prefix of the id, which
        // could be that of any decision.
        (Kind::Thought, Some(id)) => {
            tags::of_thought(id.string().filter(|id| reply::is_full_id(id)).as_deref())
        }
        _ => tags::of_write(kind, arguments, categories),
    };
    match touched.is_empty() {
        true => touched,
        false => [tags::through_backend(touched), vec![GENERIC]].concat(),
    }
}

impl CstpQuestion {
    pub fn new(method: ReadMethod, arguments: &Object) -> Self {
        // To the tool, an empty `include` means every section.
        let includes_all = arguments.array("include").is_some_and(|parts| parts.is_empty());
        let searches = reply::searches(arguments)
            || includes_all && arguments.first_truthy(&["task_description"]).is_some();
        Self { method, id: arguments.string("id").map(Cow::into_owned), searches }
    }

    /// `None` if the result must not be shared. The server reports most failures inside the text,
    /// and leaves `isError` unset.
    pub fn judge(&self, result: Json, categories: &Categories) -> Option<Retention> {
        let members = result.object()?;
        // Only the query in the text is replaced on a hit. A structured copy of the answer would
        // show the first caller's query to others.
        let written = only_text(&members).filter(|_| members.get("structuredContent").is_none())?;
        let text = written.string()?;
        let document = Object::parse(text.as_bytes())?;
        let is_lookup = self.method == ReadMethod::Decision;
        if reports_failure(&document) {
            let unknown = is_lookup
                && document.string("error").is_some_and(|error| reply::is_not_found(&error))
                && self.id.as_deref().is_some_and(reply::is_full_id);
            return unknown.then_some(Retention { keep: Keep::Store, negative: true, echo: None });
        }
        if is_lookup && reply::returned_id(&document)? != self.id.as_deref()? {
            return None;
        }
        reply::learn(&reply::decisions(&document), categories);

        let echo = match document.get("query").filter(|_| self.method == ReadMethod::Query) {
            Some(query) => {
                let (inner, outer) =
                    (query.span(text.as_bytes())?, written.span(result.raw().as_bytes())?);
                let place = |offset| Some(outer.start + written_offset(written.raw(), offset)?);
                Some(place(inner.start)?..place(inner.end)?)
            }
            None => None,
        };
        let lasts = reply::is_lasting(self.method, self.searches, &document);
        Some(Retention {
            keep: if lasts { Keep::Store } else { Keep::FollowersOnly },
            negative: false,
            echo,
        })
    }
}

/// Notes the category of the decision that a write has recorded.
pub fn learn_recorded(result: &Object, category: &str, categories: &Categories) -> Option<()> {
    let text = only_text(result)?.string()?;
    let id = Object::parse(text.as_bytes())?.first_truthy(&["id", "decisionId"])?.string()?;
    categories.learn(&id, category);
    Some(())
}

/// The fraction of their decisions that two tool results have in common.
pub fn overlap(a: &[u8], b: &[u8]) -> Option<f32> {
    let document = |result| only_text(&Object::parse(result)?)?.string();
    reply::overlap(document(a)?.as_bytes(), document(b)?.as_bytes())
}

/// Turns an offset in a JSON string's value into one in the string as written, with its opening
/// quote and its escapes.
fn written_offset(written: &str, offset: usize) -> Option<usize> {
    let (mut at, mut decoded) = (1, 0);
    while decoded < offset {
        let (width, length) = match written.as_bytes().get(at..)? {
            [b'\\', b'u', ..] => {
                let unit = u32::from_str_radix(written.get(at + 2..at + 6)?, 16).ok()?;
                // Each half of a surrogate pair stands for two of its character's four bytes.
                (6, char::from_u32(unit).map_or(2, char::len_utf8))
            }
            [b'\\', ..] => (2, 1),
            _ => (1, 1),
        };
        (at, decoded) = (at + width, decoded + length);
    }
    Some(at)
}
