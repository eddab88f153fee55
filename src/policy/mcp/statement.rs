//! Judges an SQL statement that is given to a tool that looks like a read.

use super::words::among;
use crate::stats::Bypass;

/// The words that a statement which reads can start with.
#[rustfmt::skip]
const OPENINGS: &[&str] = &[
    "select", "with", "values", "table", "show", "explain", "describe", "from", "match",
];

#[rustfmt::skip]
const WRITES: &[&str] = &[
    "insert", "update", "delete", "merge", "create", "drop", "alter", "truncate", "into", "set",
    "call", "exec", "execute", "pragma", "attach", "detach", "vacuum", "grant", "revoke", "begin",
    "commit", "rollback", "use", "nextval", "setval",
];

/// Words that make a result depend on the clock, on chance or on the database server's own state,
/// and that need no parentheses to do so.
#[rustfmt::skip]
const LIVE: &[&str] = &[
    "now", "today", "yesterday", "tomorrow", "localtime", "localtimestamp", "sysdate",
    "systimestamp", "tablesample", "sample", "show", "explain", "processlist",
    "performance_schema", "sys", "system",
];
const LIVE_PREFIXES: &[&str] = &["current_", "utc_", "pg_", "pragma_", "dbms_"];

/// What may stand before a parenthesis: keywords, types, and functions of their arguments alone.
#[rustfmt::skip]
const PURE: &[&str] = &[
    "select", "from", "where", "and", "or", "not", "in", "exists", "as", "on", "using", "join",
    "by", "having", "over", "filter", "values", "union", "all", "any", "distinct", "when", "then",
    "else", "between", "cast", "decimal", "numeric", "varchar", "count", "sum", "total", "avg",
    "min", "max", "abs", "round", "floor", "ceil", "coalesce", "nullif", "ifnull", "iif", "length",
    "lower", "upper", "trim", "substr", "substring", "instr", "replace", "concat", "group_concat",
    "string_agg", "typeof", "json_extract", "row_number", "rank", "dense_rank", "lag", "lead",
];

/// Why the statement must reach the server. `None` if it need not, or is no statement.
pub fn bypass(text: &str) -> Option<Bypass> {
    let text = text.trim_start().to_ascii_lowercase();
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    let words = || text.split(|c| !is_letter(c)).filter(|word| !word.is_empty());
    let first = words().next()?;
    let is_statement = ["--", "/*", "#"].iter().any(|comment| text.starts_with(comment))
        || among(OPENINGS, first)
        || among(WRITES, first)
        || first == "replace";
    if !is_statement {
        return None;
    }
    if words().any(|word| among(WRITES, word)) {
        return Some(Bypass::MaybeWrite);
    }
    // Any function that is not known may be `random()` under another name.
    let ends_in_unknown_function = |before: &str| {
        let before = before.trim_end();
        let name = &before[before.trim_end_matches(is_letter).len()..];
        match name {
            "" => before.ends_with(['"', '`', ']']) || before.ends_with("*/"),
            name => !among(PURE, name),
        }
    };
    let is_live = |word: &str| {
        among(LIVE, word) || LIVE_PREFIXES.iter().any(|prefix| word.starts_with(prefix))
    };
    let calls = text.rsplit_once('(').into_iter().flat_map(|(before, _)| before.split('('));
    // A comment could stand between a function's name and its parenthesis.
    let hides_a_call = text.contains("--") && text.contains('(');
    (hides_a_call
        || text.contains("@@")
        || words().any(is_live)
        || calls.into_iter().any(ends_in_unknown_function))
    .then_some(Bypass::Live)
}
