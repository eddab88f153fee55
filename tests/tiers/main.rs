//! The Redis and SQLite tiers, with a real `redis-server` and real crashes.

mod busy;
mod clocks;
mod date;
mod doctor;
mod doors;
mod fleet;
mod formats;
mod levels;
mod models;
mod outages;
mod policies;
mod quarantine;
mod refusals;
mod releases;
mod restart;
mod rig;
mod server;
mod sharing;
#[path = "../support/mod.rs"]
mod support;
mod vectors;
mod verdicts;
