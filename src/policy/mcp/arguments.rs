//! What the arguments of a read say against caching it.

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
    /// The words of the nearest member's name.
    pub name: Rc<[String]>,
    pub value: Cow<'a, str>,
}

/// The depth of `arguments` must have been checked.
pub fn strings<'a>(arguments: &Object<'a>) -> Vec<Argument<'a>> {
    fn collect<'a>(name: &Rc<[String]>, value: Json<'a>, found: &mut Vec<Argument<'a>>) {
        if let Some(value) = value.string() {
            found.push(Argument { name: name.clone(), value });
        } else if let Some(members) = value.object() {
            // A map from paths to options has them as its names.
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

/// Why a call must reach the server, though its tool is cached. A write comes first.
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

/// A time counted from now, a random order, or a page that is being worked on here.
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
