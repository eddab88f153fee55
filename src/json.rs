//! Reads JSON without changing it.
//!
//! Values stay slices of the input. So numbers keep their exact spelling, a duplicate key is
//! noticed, and one value can be cut out of a message or replaced while the rest stays as it was.

use std::{borrow::Cow, fmt, ops::Range};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

/// The deepest nesting that a request may have.
pub const MAX_DEPTH: usize = 128;

/// An object with more members than this, or an array with more than [`MAX_ITEMS`], is treated as
/// unreadable. The list of its parts would take far more memory than its text.
const MAX_MEMBERS: usize = 1 << 15;
const MAX_ITEMS: usize = 1 << 18;

/// The text of one valid JSON value. Its parts are parsed only when they are asked for.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a>(&'a str);

/// An object's members, in the order in which they were written. No two have the same name.
#[derive(Clone, Debug, Default)]
pub struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

struct Items<'a>(Vec<Json<'a>>);

/// A string that borrows from the input unless it has escapes. A plain `Cow` would always be
/// copied.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Json<'a> {
    pub const NULL: Json<'static> = Json("null");

    pub fn parse(bytes: &'a [u8]) -> Result<Self, serde_json::Error> {
        serde_json::from_slice::<&RawValue>(bytes).map(|raw| Self(raw.get()))
    }

    /// The value with which `bytes` start, if it is a whole number with no sign, or a string with no
    /// escapes. This costs far less than [`Self::parse`].
    pub fn simple_at_start(bytes: &'a [u8]) -> Option<Self> {
        let length = match bytes {
            [b'"', rest @ ..] => {
                let end = rest.iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' '))?;
                (rest[end] == b'"').then_some(end + 2)?
            }
            [b'0', ..] => 1,
            [b'1'..=b'9', ..] => bytes.iter().take_while(|byte| byte.is_ascii_digit()).count(),
            _ => return None,
        };
        str::from_utf8(&bytes[..length]).ok().map(Self)
    }

    /// The value as it was written.
    pub fn raw(self) -> &'a str {
        self.0
    }

    /// Where this value lies in `whole`, the bytes it was parsed from.
    pub fn span(self, whole: &[u8]) -> Option<Range<usize>> {
        span(self.0, whole)
    }

    /// Returns `None` if the value is not a string, or has half of a surrogate pair.
    pub fn string(self) -> Option<Cow<'a, str>> {
        let inner = self.0.strip_prefix('"')?.strip_suffix('"')?;
        if !inner.contains('\\') {
            return Some(inner.into());
        }
        serde_json::from_str::<String>(self.0).ok().map(Cow::Owned)
    }

    pub fn number(self) -> Option<f64> {
        self.0.parse().ok()
    }

    /// Returns `None` if the value is not an object, or has a duplicate key or too many members.
    pub fn object(self) -> Option<Object<'a>> {
        self.0.starts_with('{').then(|| serde_json::from_str(self.0).ok())?
    }

    pub fn array(self) -> Option<Vec<Self>> {
        self.0
            .starts_with('[')
            .then(|| serde_json::from_str(self.0).ok())?
            .map(|Items(items)| items)
    }

    pub fn is_null(self) -> bool {
        self.0 == "null"
    }

    /// Whether Python would count the value as true. The CSTP server tests many parameters that
    /// way.
    pub fn is_truthy(self) -> bool {
        match self.0.as_bytes() {
            b"null" | b"false" | b"\"\"" => false,
            [b'[' | b'{', inner @ .., _] => !inner.trim_ascii().is_empty(),
            _ => self.number() != Some(0.0),
        }
    }

    /// Appends the value as compact JSON, with sorted keys and one spelling for each string, so
    /// that equal values give equal bytes. Returns `None` if it holds a duplicate key or half of a
    /// surrogate pair, because servers differ in how they read those.
    ///
    /// This recurses, and takes time in proportion to size times depth. So limit the input's size,
    /// and check it with [`is_too_deep`], first.
    pub fn write_canonical(self, out: &mut Vec<u8>) -> Option<()> {
        match self.0.as_bytes().first()? {
            b'{' => {
                out.push(b'{');
                for (name, value) in self.object()?.sorted() {
                    write_member_name(out, &name);
                    value.write_canonical(out)?;
                }
                out.push(b'}');
            }
            b'[' => {
                out.push(b'[');
                for item in self.array()? {
                    separate(out);
                    item.write_canonical(out)?;
                }
                out.push(b']');
            }
            b'"' if self.0.contains('\\') => write_string(out, &self.string()?),
            _ => out.extend_from_slice(self.0.as_bytes()),
        }
        Some(())
    }
}

impl<'a> Object<'a> {
    /// `None` unless `bytes` is one JSON object with no duplicate among its own keys.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        serde_json::from_str(str::from_utf8(bytes).ok()?).ok()
    }

    pub fn get(&self, name: &str) -> Option<Json<'a>> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| *value)
    }

    pub fn string(&self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name)?.string()
    }

    pub fn object(&self, name: &str) -> Option<Self> {
        self.get(name)?.object()
    }

    pub fn array(&self, name: &str) -> Option<Vec<Json<'a>>> {
        self.get(name)?.array()
    }

    /// Returns the value of the first of `names` that is present and [truthy](Json::is_truthy).
    pub fn first_truthy(&self, names: &[&str]) -> Option<Json<'a>> {
        names.iter().find_map(|name| self.get(name).filter(|value| value.is_truthy()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Json<'a>)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), *value))
    }

    fn sorted(mut self) -> Vec<(Cow<'a, str>, Json<'a>)> {
        self.0.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        self.0
    }

    fn has_duplicate(&self) -> bool {
        let members = &self.0;
        if members.len() <= 16 {
            return (1..members.len()).any(|at| members[..at].iter().any(|m| m.0 == members[at].0));
        }
        let mut names: Vec<&str> = self.iter().map(|(name, _)| name).collect();
        names.sort_unstable();
        names.windows(2).any(|pair| pair[0] == pair[1])
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members;

        impl<'de> Visitor<'de> for Members {
            type Value = Object<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut object = Object::default();
                while let Some((Text(name), value)) = map.next_entry::<_, &RawValue>()? {
                    if object.0.len() == MAX_MEMBERS {
                        return Err(A::Error::custom("too many members"));
                    }
                    object.0.push((name, Json(value.get())));
                }
                if object.has_duplicate() {
                    return Err(A::Error::custom("duplicate key"));
                }
                Ok(object)
            }
        }

        deserializer.deserialize_map(Members)
    }
}

impl<'de> Deserialize<'de> for Items<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Each;

        impl<'de> Visitor<'de> for Each {
            type Value = Items<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an array")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
                let mut items = Vec::new();
                while let Some(item) = array.next_element::<&RawValue>()? {
                    if items.len() == MAX_ITEMS {
                        return Err(A::Error::custom("too many items"));
                    }
                    items.push(Json(item.get()));
                }
                Ok(Items(items))
            }
        }

        deserializer.deserialize_seq(Each)
    }
}

/// Returns the position of `part` within `whole`, going by their addresses. It is `None` unless
/// `part` is a slice of `whole`.
pub fn span(part: &str, whole: &[u8]) -> Option<Range<usize>> {
    let start = (part.as_ptr() as usize).checked_sub(whole.as_ptr() as usize)?;
    let end = start + part.len();
    (end <= whole.len()).then_some(start..end)
}

/// Whether `bytes`, valid JSON or not, nests deeper than [`MAX_DEPTH`].
pub fn is_too_deep(bytes: &[u8]) -> bool {
    if memchr::memchr2_iter(b'[', b'{', bytes).nth(MAX_DEPTH).is_none() {
        return false;
    }
    let (mut depth, mut in_string, mut escaped) = (0_usize, false, false);
    bytes.iter().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

pub fn write_string(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("writing to memory cannot fail");
}

/// Appends `"name":`, after a comma if the object has a member already.
pub fn write_member_name(out: &mut Vec<u8>, name: &str) {
    separate(out);
    write_string(out, name);
    out.push(b':');
}

/// Appends a comma, unless an object or array has just been opened.
pub fn separate(out: &mut Vec<u8>) {
    if !matches!(out.last(), None | Some(b'{' | b'[')) {
        out.push(b',');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> Option<String> {
        let mut out = Vec::new();
        Json::parse(text.as_bytes()).unwrap().write_canonical(&mut out)?;
        String::from_utf8(out).ok()
    }

    #[test]
    fn the_canonical_form_sorts_keys_and_keeps_number_spellings() {
        let text = r#" { "b": [1.10, 18446744073709551617, "\u0041\/"], "\u0061": { } } "#;
        assert_eq!(canonical(text).unwrap(), r#"{"a":{},"b":[1.10,18446744073709551617,"A/"]}"#);
    }

    #[test]
    fn ambiguous_values_have_no_canonical_form() {
        assert_eq!(canonical(r#"[{"a":1,"\u0061":2}]"#), None);
        assert_eq!(canonical(r#"["\ud800"]"#), None);
    }

    #[test]
    fn a_value_with_too_many_parts_is_not_indexed() {
        let object = |count| {
            format!(
                "{{{}}}",
                (0..count).map(|n| format!(r#""{n}":0"#)).collect::<Vec<_>>().join(",")
            )
        };
        assert!(Object::parse(object(MAX_MEMBERS).as_bytes()).is_some());
        assert!(Object::parse(object(MAX_MEMBERS + 1).as_bytes()).is_none());
        let array = format!("[{}0]", "0,".repeat(MAX_ITEMS));
        assert!(Json::parse(array.as_bytes()).unwrap().array().is_none());
    }

    #[test]
    fn truth_is_pythons() {
        let truthy = |text: &str| Json::parse(text.as_bytes()).unwrap().is_truthy();
        assert!(["true", "1", "\"false\"", "\" \"", "[0]", "1e-9"].into_iter().all(truthy));
        assert!(!["null", "false", "0", "-0.0", "\"\"", "[ ]", "{}"].into_iter().any(truthy));
    }

    #[test]
    fn depth_counts_only_brackets_outside_strings() {
        assert!(!is_too_deep(("[".repeat(128) + &"]".repeat(128)).as_bytes()));
        assert!(is_too_deep("[".repeat(129).as_bytes()));
        assert!(!is_too_deep(format!(r#"["\"{}"]"#, "[".repeat(500)).as_bytes()));
        assert!(!is_too_deep(format!("[{}[]]", "[],".repeat(500)).as_bytes()));
    }
}
