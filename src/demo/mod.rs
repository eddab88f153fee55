//! What `cstp-cache demo` runs: a sample backend, and three agents' work against it.

pub mod agents;
pub mod backend;
