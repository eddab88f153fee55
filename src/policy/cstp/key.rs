//! Turns a read's parameters into its key.
//!
//! Requests that mean the same to the server get the same key. So the order of members is ignored,
//! and the server's aliases and defaults are resolved. Free text is folded: lower-cased, with its
//! spaces collapsed. Parameters that the server is not known to read are compared exactly.

use crate::{
    cache::{Credential, Key, fold},
    json::{self, Json, Object},
    method::ReadMethod,
};

pub struct ReadKeys<'a> {
    pub key: Key,
    /// The key without the free text. Only reads with the same bucket can be matched by meaning.
    pub bucket: Key,
    pub text: Option<Json<'a>>,
}

/// A parameter that the server knows.
struct Field {
    name: &'static str,
    /// Another name, which the server reads when `name` is absent. It is empty if there is none.
    alias: &'static str,
    kind: FieldKind,
}

enum FieldKind {
    /// An ordinary value. When it equals this default, in canonical JSON, it is keyed as if absent.
    Value(&'static str),
    /// The server falls back on the alias also when the value is falsy in Python, such as `""`.
    FirstTruthy,
    /// Free text, which is folded if it is a string.
    Text,
    Nested(&'static [Field]),
}

const fn field(name: &'static str, alias: &'static str, kind: FieldKind) -> Field {
    Field { name, alias, kind }
}

use FieldKind::{FirstTruthy, Nested, Text, Value};

const QUERY: &[Field] = &[
    field("query", "", Text),
    field("limit", "top_k", Value("10")),
    field("retrievalMode", "retrieval_mode", Value("\"semantic\"")),
    field("hybridWeight", "hybrid_weight", Value("0.7")),
    field("bridgeSide", "bridge_side", Value("null")),
    field("includeReasons", "", Value("false")),
    field("includeDetail", "include_detail", Value("false")),
    field("compacted", "", Value("false")),
    field("filters", "", Nested(&[])),
];

const CALIBRATION: &[Field] = &[
    field("filters", "", Nested(&[field("minDecisions", "", Value("5"))])),
    field("window", "", Value("null")),
];

const SESSION_CONTEXT: &[Field] = &[
    field("taskDescription", "task_description", Text),
    field("include", "", Value(r#"["decisions","guardrails","calibration","ready","patterns"]"#)),
    field("decisionsLimit", "decisions_limit", Value("10")),
    field("readyLimit", "ready_limit", Value("5")),
    field("format", "", Value("\"json\"")),
];

const DECISION: &[Field] = &[field("id", "decision_id", FirstTruthy)];

const LIST: &[Field] = &[
    field("limit", "", Value("20")),
    field("offset", "", Value("0")),
    field("dateFrom", "date_from", FirstTruthy),
    field("dateTo", "date_to", FirstTruthy),
    field("sort", "", Value("\"created_at\"")),
    field("order", "", Value("\"desc\"")),
];

const ACTION: &[Field] =
    &[field("description", "", Text), field("stakes", "", Value("\"medium\""))];

const OPTIONS: &[Field] = &[
    field("queryLimit", "query_limit", Value("5")),
    field("autoRecord", "auto_record", Value("true")),
    field("includePatterns", "include_patterns", Value("true")),
];

const PRE_ACTION: &[Field] =
    &[field("action", "", Nested(ACTION)), field("options", "", Nested(OPTIONS))];

/// `None` if two requests that differ could get one key, as with a duplicate member. With an
/// `owner`, the entry is that caller's alone.
pub fn of<'a>(
    method: ReadMethod,
    params: &Object<'a>,
    owner: Option<&Credential>,
) -> Option<ReadKeys<'a>> {
    let fields = match method {
        ReadMethod::Query => QUERY,
        ReadMethod::Calibration => CALIBRATION,
        ReadMethod::SessionContext => SESSION_CONTEXT,
        ReadMethod::Decision => DECISION,
        ReadMethod::List => LIST,
        ReadMethod::PreAction => PRE_ACTION,
    };
    let (mut rest, mut text) = (Vec::with_capacity(128), None);
    write_members(params, fields, &mut rest, &mut text)?;
    let owner = owner.map_or(&[][..], |owner| &owner.0.0);
    let bucket = Key::of(&[b"rpc", owner, method.name().as_bytes(), &rest]);

    let written = text.map_or(Some("".into()), Json::string)?;
    let folded = fold(&written);
    // To the server, a query of spaces is the same as none, and lists all decisions. But a task
    // description of spaces runs a search, while an empty one does not.
    let blank = folded.is_empty() && !written.is_empty() && method != ReadMethod::Query;
    let key = Key::of(&[&bucket.0, if blank { b" " } else { folded.as_bytes() }]);
    Some(ReadKeys { key, bucket, text })
}

/// Identifies the line that a `preAction`'s search adds to the server's deliberation trail. It is
/// the same whether or not the call records a decision.
pub fn pre_action_line(params: &Object) -> Option<Key> {
    let action = params.object("action")?;
    let options = params.object("options").unwrap_or_default();
    let limit = options.get("queryLimit").or_else(|| options.get("query_limit"));
    Some(Key::of(&[
        b"preAction",
        action.string("description")?.as_bytes(),
        action.get("category").unwrap_or(Json::NULL).raw().as_bytes(),
        limit.map_or("5", Json::raw).as_bytes(),
    ]))
}

/// Writes an object to `out` in one canonical form: the known fields in their order, then the
/// others sorted. The free text goes to `text` instead.
fn write_members<'a>(
    object: &Object<'a>,
    fields: &[Field],
    out: &mut Vec<u8>,
    text: &mut Option<Json<'a>>,
) -> Option<()> {
    for field in fields {
        let Some(value) = field.find(object) else { continue };
        let start = out.len();
        json::write_member_name(out, field.name);
        let value_start = out.len();
        let absent = match field.kind {
            Text if value.raw().starts_with('"') => {
                *text = Some(value);
                ""
            }
            Nested(fields) if value.raw().starts_with('{') => {
                out.push(b'{');
                write_members(&value.object()?, fields, out, text)?;
                out.push(b'}');
                "{}"
            }
            Value(default) => value.write_canonical(out).map(|()| default)?,
            _ => value.write_canonical(out).map(|()| "")?,
        };
        if out[value_start..] == *absent.as_bytes() {
            out.truncate(start);
        }
    }

    let mut others: Vec<_> =
        object.iter().filter(|(name, _)| !fields.iter().any(|f| f.has(name))).collect();
    others.sort_unstable_by_key(|(name, _)| *name);
    for (name, value) in others {
        json::write_member_name(out, name);
        value.write_canonical(out)?;
    }
    Some(())
}

impl Field {
    fn has(&self, name: &str) -> bool {
        name == self.name || !name.is_empty() && name == self.alias
    }

    fn find<'a>(&self, object: &Object<'a>) -> Option<Json<'a>> {
        match (&self.kind, self.alias) {
            (FirstTruthy, alias) => object.first_truthy(&[self.name, alias]),
            (_, "") => object.get(self.name),
            (_, alias) => object.get(self.name).or_else(|| object.get(alias)),
        }
    }
}
