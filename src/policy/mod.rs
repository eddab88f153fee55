//! Policies say what a call is: a read (its key, free text, TTL and tags), a write (the tags it
//! touches), or neither. They do no I/O.

pub mod aside;
pub mod cstp;
pub mod mcp;

use crate::cache::Tag;

/// Larger read-through requests are forwarded, which bounds the work of keying and the trail.
const MAX_KEYED_BYTES: usize = 128 << 10;

/// The tag of one MCP tool's entries.
pub fn tool_tag(name: &str) -> Tag {
    Tag::named("tool").child(name.as_bytes())
}

/// The fraction of the longer list that is in both.
pub fn common_fraction<T: PartialEq>(a: &[T], b: &[T]) -> Option<f32> {
    let longer = a.len().max(b.len());
    let shared = a.iter().filter(|item| b.contains(item)).count();
    (longer > 0).then(|| shared as f32 / longer as f32)
}
