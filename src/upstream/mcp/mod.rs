//! The ways to an MCP server: its HTTP endpoint, its login metadata, or a child process.

mod endpoint;
mod headers;
pub mod oauth;
mod old_sse;
pub mod sse;
pub mod stdio;

pub use self::{
    endpoint::Endpoint,
    headers::{SESSION, VERSION, is_event_stream},
};
