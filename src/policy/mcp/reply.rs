//! Says which MCP results may be reused. Only a complete one that reports no failure may.

use std::time::Duration;

use super::{
    cstp::{CstpQuestion, Retention},
    document::reports_failure,
};
use crate::{
    cache::{Answer, Keep, Key},
    json::{Json, Object},
    method::ReadMethod,
    policy::{common_fraction, cstp::Categories},
};

const NOT_FOUND: [&str; 4] = ["not found", "not_found", "no such", "does not exist"];
/// When a match by meaning is audited, this many lines of the two results are compared.
const MAX_COMPARED_LINES: usize = 200;

/// The kind of result that a read expects.
#[derive(Debug)]
pub enum ResultKind {
    /// A list or a resource, whose `ttlMs` hint says for how long it may be reused.
    Hinted {
        /// How long it may be reused if it has no hint.
        unhinted: Option<Duration>,
    },
    Tool {
        keeps_not_found: bool,
    },
    Cstp(CstpQuestion),
}

/// A result that other callers may be given.
pub struct Reusable {
    pub keep: Keep,
    pub answer: Answer,
    /// The server's own `ttlMs`.
    pub hint: Option<Duration>,
    /// The TTL that the user has set for a list with no hint.
    pub ttl: Option<Duration>,
}

impl ResultKind {
    pub fn judge(&self, result: Json, cost: Duration, categories: &Categories) -> Option<Reusable> {
        let members = match result.raw().starts_with('{') {
            true => result.object()?,
            false => Object::default(),
        };
        if !is_complete(&members) {
            return None;
        }
        let (bytes, mut hint, mut ttl) = (result.raw().as_bytes(), None, None);
        let retention = match self {
            Self::Hinted { unhinted } => {
                let written = members.get("ttlMs");
                hint = written.and_then(|ttl| milliseconds(ttl.raw().as_bytes()));
                let echo = written.filter(|_| hint.is_some()).and_then(|ttl| ttl.span(bytes));
                ttl = unhinted.filter(|_| written.is_none());
                let keep = if hint.or(ttl).is_some() { Keep::Store } else { Keep::FollowersOnly };
                Retention { keep, negative: false, echo }
            }
            Self::Tool { keeps_not_found } => {
                let negative = has_failed(&members);
                if negative && !(*keeps_not_found && says_not_found(result)) {
                    return None;
                }
                Retention { keep: Keep::Store, negative, echo: None }
            }
            Self::Cstp(_) if is_flagged(&members) => return None,
            Self::Cstp(question) => question.judge(result, categories)?,
        };
        let answer = Answer::new(bytes, cost).negative(retention.negative).echoing(retention.echo);
        Some(Reusable { keep: retention.keep, answer, hint, ttl })
    }

    /// What replaces the echo, which is the part of a stored answer that differs for each caller.
    /// `text` is this caller's free text, as written.
    pub fn echo(&self, answer: &Answer, age: Duration, text: &str) -> String {
        match (self, answer.echo.clone()) {
            // The hint is reduced by the entry's age. Otherwise the client's own cache would keep
            // the answer for the whole time again.
            (Self::Hinted { .. }, Some(echo)) => {
                let hint = milliseconds(&answer.body[echo]).unwrap_or_default();
                hint.saturating_sub(age).as_millis().to_string()
            }
            // The document is itself inside a string, so the text is escaped once more.
            (Self::Cstp(question), Some(_)) if question.method == ReadMethod::Query => {
                text.replace('\\', "\\\\").replace('"', "\\\"")
            }
            _ => String::new(),
        }
    }
}

/// Whether a result stands for work that goes on after it.
pub fn is_task(result: &Object) -> bool {
    result.first_truthy(&["task", "taskId"]).is_some()
        || result.string("resultType").is_some_and(|kind| kind == "task")
}

/// A digest of a result without its `_meta`, which may differ from call to call.
pub fn digest(result: &Object) -> Key {
    let members = result.iter().filter(|(name, _)| *name != "_meta");
    let parts = members.flat_map(|(name, value)| [name.as_bytes(), value.raw().as_bytes()]);
    Key::of(&parts.collect::<Vec<_>>())
}

/// The fraction of their lines that two tool results have in common.
pub fn overlap(a: &[u8], b: &[u8]) -> Option<f32> {
    let lines = |result| {
        let texts = texts(&Object::parse(result)?);
        let lines = texts.iter().flat_map(|text| text.lines()).filter(|line| !line.is_empty());
        Some(lines.take(MAX_COMPARED_LINES).map(str::to_owned).collect::<Vec<_>>())
    };
    common_fraction(&lines(a)?, &lines(b)?)
}

fn is_complete(result: &Object) -> bool {
    result.get("resultType").is_none_or(|kind| kind.string().is_some_and(|kind| kind == "complete"))
        && result.first_truthy(&["inputRequests", "requestState"]).is_none()
        && !is_task(result)
}

fn is_flagged(result: &Object) -> bool {
    result.first_truthy(&["isError"]).is_some()
}

/// Many tools report a failure in their text and leave `isError` unset.
fn has_failed(result: &Object) -> bool {
    let says_so = |text: &String| match Object::parse(text.as_bytes()) {
        Some(document) => reports_failure(&document),
        None => {
            let first = text.trim_start().split([' ', ':', '\n']).next().unwrap_or_default();
            ["error", "failed"].iter().any(|word| first.eq_ignore_ascii_case(word))
        }
    };
    reports_failure(result)
        || result.object("structuredContent").is_some_and(|document| reports_failure(&document))
        || texts(result).iter().any(says_so)
}

fn says_not_found(result: Json) -> bool {
    let text = result.raw().to_ascii_lowercase();
    NOT_FOUND.iter().any(|words| text.contains(words))
}

fn texts(result: &Object) -> Vec<String> {
    let blocks = result.array("content").into_iter().flatten();
    blocks.filter_map(|block| Some(block.object()?.string("text")?.into_owned())).collect()
}

/// `None` unless it is a positive number.
fn milliseconds(written: &[u8]) -> Option<Duration> {
    let count: f64 = str::from_utf8(written).ok()?.parse().ok()?;
    (count >= 1.0).then(|| Duration::from_millis(count as u64))
}
