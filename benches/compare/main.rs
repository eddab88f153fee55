//! The release binary against its peers, over real sockets. `scripts/bench` runs it.
//!
//! Each server runs on one core and the load on another. Rivals take turns, round by round.
//! Arguments pick sections; `soak` runs only when named.

#![allow(clippy::disallowed_methods, reason = "a benchmark is a stopwatch")]

mod bare;
mod client;
mod grpc;
mod latency;
mod memory;
mod origin;
mod process;
mod replicas;
mod scale;
mod semantic;
mod table;
mod throughput;

use std::{env, time::Instant};

use origin::Origin;

const SECTIONS: [&str; 8] =
    ["throughput", "latency", "scale", "semantic", "saturated", "memory", "redis", "replicas"];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments: Vec<String> =
        env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match &arguments[..] {
        [role, address] if role == bare::HYPER => return bare::serve_hyper(address).await,
        [role, address, size] if role == bare::TONIC => {
            return bare::serve_tonic(address, size.parse().unwrap()).await;
        }
        [role, address] if role == origin::ROLE => {
            let _origin = Origin::start(address).await;
            return std::future::pending().await;
        }
        _ => {}
    }
    process::pin_self();
    let origin = Origin::start("127.0.0.1:0").await;
    let sections = if arguments.is_empty() { SECTIONS.map(String::from).into() } else { arguments };

    table::heading();
    for section in sections {
        let (started, stolen) = (Instant::now(), process::stolen());
        run(&section, &origin).await;
        // On a shared host this can be a third or more, and the figures then say little.
        let stolen = (process::stolen() - stolen) / started.elapsed().as_secs_f64() / 2.0;
        eprintln!("{section}: the hypervisor took {:.0}% of the two cores", stolen * 100.0);
    }
}

async fn run(section: &str, origin: &Origin) {
    match section {
        "throughput" => {
            throughput::json_rpc(origin).await;
            throughput::grpc(origin).await;
        }
        "latency" => {
            latency::hits(origin).await;
            latency::misses(origin).await;
        }
        "scale" => scale::run(origin).await,
        "semantic" => {
            semantic::hits(origin).await;
            semantic::misses(origin).await;
        }
        "saturated" => semantic::saturated(origin).await,
        "memory" => memory::entries(origin).await,
        "redis" => replicas::hits(origin).await,
        "replicas" => replicas::backend_calls(origin).await,
        "soak" => memory::soak(origin).await,
        // `scripts/bench` runs this one itself.
        "python" => {}
        _ => panic!("the sections are {SECTIONS:?}, python and soak"),
    }
}
