//! Keys a request's parameters. All are compared exactly, but for declared free text.

use crate::{
    cache::{Key, fold},
    json::{self, Json, Object},
};

/// Members of `_meta` that differ from call to call and cannot change a result.
const PER_CALL: [&str; 5] = [
    "progressToken",
    "traceparent",
    "tracestate",
    "io.modelcontextprotocol/clientInfo",
    "io.modelcontextprotocol/logLevel",
];

/// How a tool's arguments are compared.
#[derive(Clone, Copy, Default)]
pub struct Comparison<'a> {
    /// The argument that is free text, with dots between the levels.
    pub text: Option<&'a str>,
    pub defaults: &'a [(&'a str, &'a str)],
}

pub struct Keyed<'a> {
    pub key: Key,
    /// The key without the free text.
    pub bucket: Key,
    /// A string that is not blank.
    pub text: Option<Json<'a>>,
}

/// `None` if the parameters cannot be keyed faithfully. `scope` is all else that must be equal.
pub fn of<'a>(scope: &[&[u8]], params: &Object<'a>, comparison: Comparison) -> Option<Keyed<'a>> {
    let (mut rest, mut text) = (Vec::with_capacity(256), None);
    for (name, value) in sorted(params) {
        let start = rest.len();
        json::write_member_name(&mut rest, name);
        match name {
            "_meta" => {
                let meta = value.object()?;
                let kept: Vec<_> =
                    sorted(&meta).filter(|(name, _)| !PER_CALL.contains(name)).collect();
                if kept.is_empty() {
                    rest.truncate(start);
                } else {
                    write_members(kept.into_iter(), None, &mut rest, &mut text)?;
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
    Some(Keyed { key, bucket, text })
}

/// Writes an object canonically, and sets the free text at `path` aside.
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
