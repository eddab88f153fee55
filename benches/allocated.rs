//! The bytes that 100 entries add to a running sidecar, counted at the allocator.
//!
//! The resident size can hide them, because an allocator reuses pages that it already holds. This
//! is a program of its own, as counting would slow down the benchmarks that measure time.

#![allow(clippy::disallowed_methods, reason = "the shared client has a stopwatch")]

#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "compare/client.rs"]
mod client;
#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "compare/origin.rs"]
mod origin;

use std::alloc::System;

use cstp_cache::internal::{Clock, Server, Settings};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

use crate::{client::Client, origin::Origin};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let origin = Origin::start("127.0.0.1:0").await;
    for (name, semantic) in [("without the model", false), ("with the model", true)] {
        let settings = Settings::with(&[
            ("listen", "127.0.0.1:0"),
            ("upstream", &origin.url()),
            ("semantic", &semantic.to_string()),
        ]);
        let server = Server::start(settings.unwrap(), Clock::default()).await.unwrap();
        server.sidecar.ready().await;
        let mut client = Client::connect(&server.address.to_string()).await;
        client.warm_up(semantic).await;

        let region = Region::new(ALLOCATOR);
        client.fill(100, semantic).await;
        let change = region.change();
        assert_eq!(client.metric("entries").await, 100);
        let grown = change.bytes_allocated as f64 - change.bytes_deallocated as f64;
        println!("Allocated for 100 entries, {name}: {:.0} KB", grown / 1e3);
        drop(client);
        server.shutdown().await;
    }
}
