//! Judges results. Only a complete one that reports no failure is kept.

use std::time::Duration;

use super::{
    cstp::{Asked, Judged},
    document::reports_failure,
};
use crate::{
    cache::{Answer, Keep, Key},
    json::{Json, Object},
    method::ReadMethod,
    policy::{common_fraction, cstp::Categories},
};

const NOT_FOUND: [&str; 4] = ["not found", "not_found", "no such", "does not exist"];
/// An audit compares this many lines of two results.
const MAX_COMPARED_LINES: usize = 200;

/// The kind of result that a read expects.
#[derive(Debug)]
pub enum Shape {
    /// A list or a resource, which says itself how long it lasts.
    Hinted {
        /// How long it lasts if it does not say.
        unhinted: Option<Duration>,
    },
    Tool {
        keeps_not_found: bool,
    },
    Cstp(Asked),
}

/// A result that others may have.
pub struct Kept {
    pub keep: Keep,
    pub answer: Answer,
    /// The server's own `ttlMs`.
    pub hint: Option<Duration>,
    /// The user's choice for a list without one.
    pub ttl: Option<Duration>,
}

impl Shape {
    pub fn judge(&self, result: Json, cost: Duration, categories: &Categories) -> Option<Kept> {
        let members = match result.raw().starts_with('{') {
            true => result.object()?,
            false => Object::default(),
        };
        if !is_complete(&members) {
            return None;
        }
        let (bytes, mut hint, mut ttl) = (result.raw().as_bytes(), None, None);
        let judged = match self {
            Self::Hinted { unhinted } => {
                let written = members.get("ttlMs");
                hint = written.and_then(|ttl| milliseconds(ttl.raw().as_bytes()));
                let echo = written.filter(|_| hint.is_some()).and_then(|ttl| ttl.span(bytes));
                ttl = unhinted.filter(|_| written.is_none());
                let keep = if hint.or(ttl).is_some() { Keep::Store } else { Keep::FollowersOnly };
                Judged { keep, negative: false, echo }
            }
            Self::Tool { keeps_not_found } => {
                let negative = has_failed(&members);
                if negative && !(*keeps_not_found && says_not_found(result)) {
                    return None;
                }
                Judged { keep: Keep::Store, negative, echo: None }
            }
            Self::Cstp(_) if is_flagged(&members) => return None,
            Self::Cstp(asked) => asked.judge(result, categories)?,
        };
        let answer = Answer::new(bytes, cost).negative(judged.negative).echoing(judged.echo);
        Some(Kept { keep: judged.keep, answer, hint, ttl })
    }

    /// What goes in a stored answer's echo. `text` is the caller's free text, as written.
    pub fn echo(&self, answer: &Answer, age: Duration, text: &str) -> String {
        match (self, answer.echo.clone()) {
            // What is left of the hint, so that the client's own cache does not double the age.
            (Self::Hinted { .. }, Some(echo)) => {
                let hint = milliseconds(&answer.body[echo]).unwrap_or_default();
                hint.saturating_sub(age).as_millis().to_string()
            }
            // The document is itself inside a string, so the text is escaped once more.
            (Self::Cstp(asked), Some(_)) if asked.method == ReadMethod::Query => {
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

/// A digest of what a result says. Its `_meta` may differ from call to call.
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
