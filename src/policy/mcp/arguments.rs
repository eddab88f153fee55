//! Finds the calls of a cached tool that must be forwarded because of their arguments.

use std::{borrow::Cow, net::IpAddr, rc::Rc};

use http::Uri;

use super::{
    names::Name,
    statement,
    words::{self, among_nouns, split},
};
use crate::{
    json::{Json, Object},
    stats::Bypass,
};

/// A string in the arguments, at any depth.
pub struct Argument<'a> {
    /// The words in the name of the innermost member that holds the string.
    pub name: Rc<[String]>,
    pub value: Cow<'a, str>,
}

/// Every string in the arguments. This recurses, so their depth must have been checked.
pub fn strings<'a>(arguments: &Object<'a>) -> Vec<Argument<'a>> {
    fn collect<'a>(name: &Rc<[String]>, value: Json<'a>, found: &mut Vec<Argument<'a>>) {
        if let Some(value) = value.string() {
            found.push(Argument { name: name.clone(), value });
        } else if let Some(members) = value.object() {
            // In a map from paths to options, the paths are the names of the members.
            let paths = members.iter().map(|(path, _)| path).filter(|path| path.contains('/'));
            let paths = paths.map(|path| path.to_owned().into());
            found.extend(paths.map(|value| Argument { name: name.clone(), value }));
            found.extend(strings(&members));
        } else {
            value.array().into_iter().flatten().for_each(|item| collect(name, item, found));
        }
    }
    let mut found = Vec::new();
    arguments.iter().for_each(|(name, value)| collect(&split(name).into(), value, &mut found));
    found
}

/// Why a call must reach the server although its tool is cached. If there are several reasons, a
/// possible write wins, because that must also drop entries.
pub fn bypass(tool: &Name, arguments: &[Argument], is_local: bool) -> Option<Bypass> {
    let runs_statements = tool.may_run_a_statement();
    let judge = |argument: &Argument| {
        let value = &*argument.value;
        if runs_statements || argument.is_named(&["sql", "statement"]) {
            statement::bypass(value).or_else(|| is_live(value, is_local).then_some(Bypass::Live))
        } else {
            (is_live(value, is_local) && !argument.is_named(words::SUBJECTS))
                .then_some(Bypass::Live)
        }
    };
    arguments.iter().filter_map(judge).max_by_key(|why| *why == Bypass::MaybeWrite)
}

impl Argument<'_> {
    pub fn is_named(&self, nouns: &[&str]) -> bool {
        self.name.iter().any(|word| among_nouns(nouns, word))
    }
}

/// Whether a value makes the answer change by itself: a time such as `now-1h`, a random order, or
/// the address of a page on this machine, which someone is probably editing.
fn is_live(value: &str, is_local: bool) -> bool {
    value.strip_prefix("now").is_some_and(|rest| rest.is_empty() || rest.starts_with(['-', '+']))
        || value.eq_ignore_ascii_case("random")
        || is_local && value.contains(':') && value.parse().is_ok_and(|url| is_loopback(&url))
}

pub fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']).trim_end_matches('.');
    match host.parse::<IpAddr>().map(|address| address.to_canonical()) {
        Ok(address) => address.is_loopback() || address.is_unspecified(),
        Err(_) => host.rsplit('.').next().is_some_and(|top| top.eq_ignore_ascii_case("localhost")),
    }
}
