//! What MCP entries depend on, beside their tool and the CSTP tags.

use crate::{
    cache::{Key, Tag},
    method::ReadMethod,
    policy::cstp::tags as cstp,
};

/// Every entry of the MCP server.
pub const SERVER: Tag = Tag::named("mcp");
/// Every tool's results.
pub const TOOLS: Tag = Tag::MCP_TOOLS;
/// The entries of tools that have no built-in CSTP rule. Every write by a CSTP tool drops them.
pub const GENERIC: Tag = Tag::named("mcp.generic");

pub fn method(name: &str) -> Tag {
    Tag::named("mcp.method").child(name.as_bytes())
}

/// The entries kept to one session, or to the callers that have none.
pub fn session(session: Option<Key>) -> Tag {
    Tag::named("mcp.session").child(session.as_ref().map_or(&[], |session| &session.0))
}

/// The tools that a pattern in some rule's `drops` matches.
pub fn pattern(pattern: &str) -> Tag {
    Tag::named("mcp.pattern").child(pattern.as_bytes())
}

pub fn resources() -> [Tag; 3] {
    ["resources/read", "resources/list", "resources/templates/list"].map(method)
}

/// Tags that together make an entry depend on every CSTP write: each write touches at least one.
pub fn any_cstp_write() -> Vec<Tag> {
    let mut tags = cstp::of_subject(ReadMethod::List, None);
    tags.push(cstp::method(ReadMethod::SessionContext));
    tags
}
