//! The MCP doors: streamable HTTP at `/mcp`, and a wrapper around a local server's stdio.

mod caller;
mod events;
mod http;
pub mod stdio;

pub use self::http::{Door, is_metadata};
