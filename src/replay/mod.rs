//! The `replay` command's parts. It runs a trace of calls against a backend twice, without the
//! cache and with it, to show what the cache would save on that work.

pub mod player;
pub mod report;
pub mod synthetic;
pub mod trace;
