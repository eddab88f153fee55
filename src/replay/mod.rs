//! Runs a trace of calls against a backend, with and without the cache.

pub mod player;
pub mod report;
pub mod synthetic;
pub mod trace;
