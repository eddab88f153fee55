//! The MCP doors, end to end.

mod cstp;
mod faults;
mod files;
mod live;
mod marks;
mod mock;
mod per_call;
mod policy_file;
mod session;
mod stdio;
mod streams;
#[path = "../support/mod.rs"]
mod support;
mod tools;
mod transport;
mod versions;
