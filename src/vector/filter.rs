//! Whether a row's metadata passes a filter.
//!
//! The answer must be the index's own. So it is "unknown" for an operator that is not listed here,
//! and wherever indexes disagree with each other or with plain arithmetic.

use std::{cell::OnceCell, cmp::Ordering, ops::Not};

use serde_json::{Number, Value};

/// From here on, a 64-bit float cannot hold every whole number.
const EXACT_WHOLE: f64 = (1_u64 << 53) as f64;
/// An index that reads JSON may move a float by its last digit.
const LAST_DIGIT: f64 = 1e-14;

/// The order of the variants makes "and" the least of its parts, and "or" the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    No,
    Unknown,
    Yes,
}

/// A search's filter. It is parsed only when a row is tested, as most lookups test none.
pub struct Filter<'a> {
    json: &'a [u8],
    parsed: OnceCell<Option<Value>>,
    has_opaque_part: bool,
}

impl<'a> Filter<'a> {
    /// `has_opaque_part` says that the index applies a further condition, so no row surely passes.
    pub fn new(json: &'a [u8], has_opaque_part: bool) -> Self {
        Self { json, parsed: OnceCell::new(), has_opaque_part }
    }

    pub fn test(&self, metadata: &[u8]) -> Match {
        let found = match (self.parsed.get_or_init(|| parse(self.json)), parse(metadata)) {
            (Some(filter), Some(metadata)) => matches(filter, &metadata),
            _ => Match::Unknown,
        };
        if self.has_opaque_part { found.min(Match::Unknown) } else { found }
    }
}

/// `None` for JSON that cannot be held, such as a number out of range.
fn parse(json: &[u8]) -> Option<Value> {
    serde_json::from_slice(if json.is_empty() { b"{}" } else { json }).ok()
}

fn matches(filter: &Value, metadata: &Value) -> Match {
    let Some(clauses) = filter.as_object() else { return Match::Unknown };
    all(clauses.iter().map(|(key, condition)| match (key.as_str(), condition) {
        ("$and" | "$or", Value::Array(parts)) if !parts.is_empty() => {
            let parts = parts.iter().map(|part| matches(part, metadata));
            if key == "$and" { all(parts) } else { any(parts) }
        }
        _ if key.starts_with('$') => Match::Unknown,
        (_, Value::Object(tests)) if !tests.is_empty() => {
            all(tests.iter().map(|(operator, operand)| test(metadata.get(key), operator, operand)))
        }
        _ => equals(metadata.get(key), condition),
    }))
}

fn test(held: Option<&Value>, operator: &str, operand: &Value) -> Match {
    let range = |passes: fn(Ordering) -> bool| match (held, operand) {
        (None, _) => Match::No,
        (Some(Value::Number(held)), Value::Number(operand)) => compare(held, operand, passes),
        _ => Match::Unknown,
    };
    let among = || match operand {
        Value::Array(options) => any(options.iter().map(|option| equals(held, option))),
        _ => Match::Unknown,
    };
    let contains = || match held {
        Some(Value::Array(members)) => any(members.iter().map(|one| is_member(one, operand))),
        // An index may still match the members of a list that another value has replaced.
        _ => Match::Unknown,
    };
    match operator {
        "$eq" => equals(held, operand),
        "$ne" => !equals(held, operand),
        "$gt" => range(Ordering::is_gt),
        "$gte" => range(Ordering::is_ge),
        "$lt" => range(Ordering::is_lt),
        "$lte" => range(Ordering::is_le),
        "$in" => among(),
        "$nin" => !among(),
        "$contains" => contains(),
        "$not_contains" => !contains(),
        _ => Match::Unknown,
    }
}

/// In a list, Chroma tells 1 from 1.0, and other indexes do not.
fn is_member(member: &Value, operand: &Value) -> Match {
    let found = equals(Some(member), operand);
    if member.is_f64() == operand.is_f64() { found } else { found.min(Match::Unknown) }
}

fn equals(held: Option<&Value>, operand: &Value) -> Match {
    use Value::{Array, Bool, Null, Number, Object};
    match (held, operand) {
        (_, Null | Array(_) | Object(_)) | (Some(Null | Object(_)), _) => Match::Unknown,
        (Some(Number(held)), Number(operand)) => compare(held, operand, Ordering::is_eq),
        // Some indexes take true for 1.
        (Some(Bool(_)), Number(_)) | (Some(Number(_)), Bool(_)) => Match::Unknown,
        _ => (held == Some(operand)).into(),
    }
}

fn compare(held: &Number, operand: &Number, passes: fn(Ordering) -> bool) -> Match {
    if let (Some(held), Some(operand)) = (held.as_i64(), operand.as_i64()) {
        return passes(held.cmp(&operand)).into();
    }
    let (Some(a), Some(b)) = (held.as_f64(), operand.as_f64()) else { return Match::Unknown };
    let against = |b: f64| a.partial_cmp(&b).is_some_and(passes);
    let differs_in_last_digit = a != b && (a - b).abs() <= a.abs() * LAST_DIGIT;
    // Some indexes cut the operand's fraction off to compare it with a whole number, so that
    // 1 equals 1.5.
    let cutting_matters = !held.is_f64() && against(b.trunc()) != against(b);
    if differs_in_last_digit || cutting_matters || a.abs().max(b.abs()) >= EXACT_WHOLE {
        return Match::Unknown;
    }
    against(b).into()
}

fn all(parts: impl Iterator<Item = Match>) -> Match {
    parts.min().unwrap_or(Match::Yes)
}

fn any(parts: impl Iterator<Item = Match>) -> Match {
    parts.max().unwrap_or(Match::No)
}

impl From<bool> for Match {
    fn from(matches: bool) -> Self {
        if matches { Self::Yes } else { Self::No }
    }
}

impl Not for Match {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::No => Self::Yes,
            Self::Unknown => Self::Unknown,
            Self::Yes => Self::No,
        }
    }
}
