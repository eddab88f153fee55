//! The release binary against its peers, over real sockets. `scripts/bench` runs it.
//!
//! Each server runs on one core and the load on another. Rivals take turns, round by round, and
//! each figure is the median of its rounds. Arguments pick sections; `soak` runs only when named.

mod bare;
mod client;
mod latency;
mod memory;
mod origin;
mod process;
mod replicas;
mod semantic;
mod table;
mod throughput;

use std::env;

use origin::Origin;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments: Vec<String> =
        env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [role, address, size] = &arguments[..]
        && role == bare::ROLE
    {
        return bare::serve(address, size.parse().unwrap()).await;
    }
    process::pin_self();
    let origin = Origin::start().await;
    let wanted = |section: &str| {
        arguments.iter().any(|name| name == section) || arguments.is_empty() && section != "soak"
    };

    table::heading();
    if wanted("throughput") {
        throughput::json_rpc(&origin).await;
        throughput::grpc(&origin).await;
    }
    if wanted("latency") {
        latency::hits(&origin).await;
        latency::misses(&origin).await;
    }
    if wanted("scale") {
        latency::scale(&origin).await;
    }
    if wanted("semantic") {
        semantic::hits(&origin).await;
        semantic::misses(&origin).await;
        semantic::saturated(&origin).await;
    }
    if wanted("memory") {
        memory::entries(&origin).await;
    }
    if wanted("redis") {
        replicas::hits(&origin).await;
        replicas::backend_calls(&origin).await;
    }
    if wanted("soak") {
        memory::soak(&origin).await;
    }
}
