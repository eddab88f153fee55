//! What an operator meets: the commands, the status page, the metrics, TLS and the limits.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod doctor;
mod limits;
mod metrics;
mod page;
mod slow;
mod tls;
mod tools;
mod transport;
