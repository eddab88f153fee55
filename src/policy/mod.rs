//! Policies say what a call is: a read (its key, free text, TTL and tags), a write (the tags it
//! touches), or neither. They do no I/O.

pub mod aside;
pub mod cstp;
pub mod mcp;

use crate::cache::Tag;

/// A CSTP or MCP request larger than this is forwarded and not cached. That bounds the time spent
/// on its key, and the memory that it takes while it waits for a replay.
const MAX_KEYED_BYTES: usize = 128 << 10;

/// The tag of one MCP tool's entries.
pub fn tool_tag(name: &str) -> Tag {
    Tag::named("tool").child(name.as_bytes())
}

/// How alike two lists are: the share of the longer one's length that they have in common. `None`
/// if both are empty.
pub fn common_fraction<T: PartialEq>(a: &[T], b: &[T]) -> Option<f32> {
    let longer = a.len().max(b.len());
    let shared = a.iter().filter(|item| b.contains(item)).count();
    (longer > 0).then(|| shared as f32 / longer as f32)
}
