//! The policy file: rules by tool name or glob, of which the first that matches applies.

use std::time::Duration;

use globset::{Glob, GlobMatcher};
use toml::{Table, Value};

use super::tags;
use crate::{
    cache::Tag,
    config::value::{self, ParseResult},
};

const KEYS: &str = "name, cache, ttl, negative_ttl, text, share_sessions and drops";

#[derive(Debug, Default)]
pub struct Rules {
    rules: Vec<Rule>,
}

#[derive(Debug, Default)]
pub struct Rule {
    /// Its place in the file, from 1.
    pub number: usize,
    names: Vec<GlobMatcher>,
    pub cache: Option<bool>,
    pub ttl: Option<Duration>,
    pub negative_ttl: Option<Duration>,
    /// The argument that is free text, with dots between the levels.
    pub text: Option<String>,
    pub share_sessions: Option<bool>,
    pub drops: Option<Vec<GlobMatcher>>,
}

impl Rules {
    /// An error names the rule at fault.
    pub fn new(file: Table) -> Result<Self, String> {
        if let Some(key) = file.keys().find(|key| spelled(key) != "tool") {
            return Err(format!("{key:?} is not known; start each rule with [[tool]]"));
        }
        if file.len() > 1 {
            return Err("[[tool]] is spelled in several ways, which loses the rules' order".into());
        }
        let entries = match file.into_iter().next() {
            None => Vec::new(),
            Some((_, Value::Array(entries))) => entries,
            Some(_) => return Err("start each rule with [[tool]], in double brackets".into()),
        };
        let rule = |(entry, number): (Value, usize)| {
            let Value::Table(table) = entry else {
                return Err(format!("rule {number} is not a table; start it with [[tool]]"));
            };
            let name = table.iter().find(|(key, _)| spelled(key) == "name");
            let name = name.map(|(_, name)| format!(" ({name})")).unwrap_or_default();
            Rule::new(number, table).map_err(|problem| format!("rule {number}{name}: {problem}"))
        };
        Ok(Self { rules: entries.into_iter().zip(1..).map(rule).collect::<Result<_, _>>()? })
    }

    pub fn find(&self, tool: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.matches(tool))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter()
    }

    /// The tags that this tool's entries need, so that each rule whose `drops` matches it drops
    /// them.
    pub fn dropping(&self, tool: &str) -> impl Iterator<Item = Tag> {
        let patterns = self.rules.iter().flat_map(|rule| rule.drops.iter().flatten());
        patterns
            .filter(move |glob| glob.is_match(tool))
            .map(|glob| tags::pattern(glob.glob().glob()))
    }
}

impl Rule {
    fn new(number: usize, table: Table) -> Result<Self, String> {
        let (mut rule, mut seen) = (Self { number, ..Self::default() }, Vec::new());
        for (written, given) in table {
            let key = spelled(&written);
            if seen.contains(&key) {
                return Err(format!("{written} is set twice"));
            }
            let fault = |allowed: &str| format!("{written} is {given}, but must be {allowed}");
            let switch = || scalar(&given, value::switch).map(Some).map_err(fault);
            let duration = || scalar(&given, value::duration).map(Some).map_err(fault);
            match key.as_str() {
                "name" => rule.names = globs(&given).map_err(|allowed| fault(&allowed))?,
                "cache" => rule.cache = switch()?,
                "ttl" => rule.ttl = duration()?,
                "negativettl" => rule.negative_ttl = duration()?,
                "text" => rule.text = Some(argument(&given).map_err(fault)?),
                "sharesessions" => rule.share_sessions = switch()?,
                "drops" => rule.drops = Some(globs(&given).map_err(|allowed| fault(&allowed))?),
                _ => return Err(format!("{written:?} is not known; the keys are {KEYS}")),
            }
            seen.push(key);
        }
        let tunes_entries = rule.ttl.or(rule.negative_ttl).is_some()
            || rule.text.is_some()
            || rule.share_sessions.is_some();
        match (rule.cache, &rule.drops) {
            _ if rule.names.is_empty() => Err("it needs a name: a tool, a glob or a list".into()),
            (cache, Some(_)) if cache == Some(true) || tunes_entries => {
                Err("drops makes the tool a write, which cannot also be cached".into())
            }
            _ => Ok(rule),
        }
    }

    pub fn matches(&self, tool: &str) -> bool {
        self.names.iter().any(|glob| glob.is_match(tool))
    }

    /// Whether the rule sets a TTL and names this tool in full, not by a glob. The user has then
    /// accepted answers of that age from this very tool.
    pub fn sets_ttl_of(&self, tool: &str) -> bool {
        self.ttl.is_some() && self.names.iter().any(|glob| glob.glob().glob() == tool)
    }

    /// The patterns in `drops`, as written.
    pub fn dropped(&self) -> Option<Vec<&str>> {
        Some(self.drops.as_ref()?.iter().map(|glob| glob.glob().glob()).collect())
    }
}

/// A key in lower case and without `_` or `-`, so that `negative_ttl` and `negativeTTL` are one.
fn spelled(key: &str) -> String {
    key.trim().to_lowercase().replace(['_', '-'], "")
}

fn scalar<T>(given: &Value, parse: fn(&str) -> ParseResult<T>) -> ParseResult<T> {
    match given {
        Value::String(text) => parse(value::tidy(text)),
        other => parse(&other.to_string()),
    }
}

fn argument(given: &Value) -> ParseResult<String> {
    let path = given.as_str().map(value::tidy).filter(|path| !path.split('.').any(str::is_empty));
    path.map(str::to_owned).ok_or("an argument's name, such as \"query\" or \"filter.text\"")
}

fn globs(given: &Value) -> Result<Vec<GlobMatcher>, String> {
    let glob = |item: &Value| {
        let pattern = item.as_str().map(value::tidy).filter(|pattern| !pattern.is_empty());
        // A comma outside braces is a list written as one string, which would match nothing.
        let pattern = pattern.filter(|pattern| !pattern.contains(',') || pattern.contains('{'));
        let pattern = pattern.ok_or(r#"a tool's name, a glob, or a list such as ["a", "b_*"]"#)?;
        let glob =
            Glob::new(pattern).map_err(|error| format!("a valid glob ({})", error.kind()))?;
        Ok(glob.compile_matcher())
    };
    given.as_array().map_or(std::slice::from_ref(given), Vec::as_slice).iter().map(glob).collect()
}
