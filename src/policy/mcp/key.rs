//! Keys a request's parameters. All are compared exactly, but for declared free text.

use super::per_call;
use crate::{
    cache::{Key, fold},
    json::{self, Json, Object},
};

/// How a tool's arguments are compared.
#[derive(Clone, Copy, Default)]
pub struct Comparison<'a> {
    /// The argument that is free text, with dots between the levels.
    pub text: Option<&'a str>,
    /// The arguments, with their values as JSON, that are keyed as if they were absent.
    pub defaults: &'a [(&'a str, &'a str)],
    /// More members of `_meta` to leave out, in lower case.
    pub unkeyed: &'a [String],
}

pub struct ReadKeys<'a> {
    pub key: Key,
    /// The key without the free text. Only reads with the same bucket can be matched by meaning.
    pub bucket: Key,
    /// The free text, if the call has some that is not blank.
    pub text: Option<Json<'a>>,
}

/// `None` if two requests that differ could get one key, as with a duplicate member. `scope` is
/// whatever else must be equal for two calls to share an entry.
pub fn of<'a>(
    scope: &[&[u8]],
    params: &Object<'a>,
    comparison: Comparison,
) -> Option<ReadKeys<'a>> {
    let (mut rest, mut text) = (Vec::with_capacity(256), None);
    for (name, value) in sorted(params) {
        let start = rest.len();
        json::write_member_name(&mut rest, name);
        match name {
            "_meta" => {
                if !write_meta(&value.object()?, comparison.unkeyed, &mut rest)? {
                    rest.truncate(start);
                }
            }
            "arguments" if value.raw().starts_with('{') => {
                let arguments = value.object()?;
                let given = sorted(&arguments)
                    .filter(|(name, value)| !comparison.defaults.contains(&(name, value.raw())));
                write_members(given, comparison.text, &mut rest, &mut text)?;
            }
            _ => value.write_canonical(&mut rest)?,
        }
    }
    let bucket = Key::of(&[&[b"mcp".as_slice(), &rest], scope].concat());
    let key = match text {
        Some(text) => Key::of(&[&bucket.0, fold(&text.string()?).as_bytes()]),
        None => bucket,
    };
    Some(ReadKeys { key, bucket, text })
}

/// Writes the members of `_meta` that may change a result, and returns whether there are any.
fn write_meta(meta: &Object, unkeyed: &[String], out: &mut Vec<u8>) -> Option<bool> {
    out.push(b'{');
    let start = out.len();
    for (name, value) in sorted(meta).filter(|(name, _)| !per_call::is_member(name, unkeyed)) {
        let baggage = value.string().filter(|_| name == "baggage");
        let baggage = baggage.as_deref().map(per_call::lasting_baggage);
        if baggage.as_deref() == Some("") {
            continue;
        }
        json::write_member_name(out, name);
        match (baggage, value.object()) {
            (Some(baggage), _) => json::write_string(out, &baggage),
            (_, Some(inner)) => {
                let kept = sorted(&inner).filter(|(it, _)| !per_call::is_inner_member(name, it));
                write_members(kept, None, out, &mut None)?;
            }
            _ => value.write_canonical(out)?,
        }
    }
    let has_any = out.len() > start;
    out.push(b'}');
    Some(has_any)
}

/// Writes an object to `out` in canonical form. The free text at `path` goes to `text` instead.
fn write_members<'n, 'a>(
    members: impl Iterator<Item = (&'n str, Json<'a>)>,
    path: Option<&str>,
    out: &mut Vec<u8>,
    text: &mut Option<Json<'a>>,
) -> Option<()> {
    out.push(b'{');
    for (name, value) in members {
        json::write_member_name(out, name);
        match path.and_then(|path| path.strip_prefix(name)) {
            Some("") if text.is_none() && value.string().is_some_and(|s| !s.trim().is_empty()) => {
                *text = Some(value);
                out.push(b'?');
            }
            Some(below) if below.starts_with('.') && value.raw().starts_with('{') => {
                write_members(sorted(&value.object()?), Some(&below[1..]), out, text)?;
            }
            _ => value.write_canonical(out)?,
        }
    }
    out.push(b'}');
    Some(())
}

fn sorted<'o, 'a>(object: &'o Object<'a>) -> impl Iterator<Item = (&'o str, Json<'a>)> {
    let mut members: Vec<_> = object.iter().collect();
    members.sort_unstable_by_key(|(name, _)| *name);
    members.into_iter()
}
