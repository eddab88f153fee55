//! The Redis and SQLite tiers, with a real `redis-server` and real crashes.

mod doors;
mod formats;
mod outages;
mod restart;
mod server;
mod sharing;
#[path = "../support/mod.rs"]
mod support;
