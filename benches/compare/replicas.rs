//! With Redis: what a hit costs, and how the backend's load changes with more replicas.

use std::iter;

use futures_util::future::join_all;

use crate::{
    client::{ANY, EXACT, MISS, QUERY, record, search},
    latency::CALLS,
    origin::Origin,
    process::{LOAD_CORE, Process, free_address, on_core},
    table::{self, ROUNDS, Rounds},
    throughput::wrk,
};

const AGENTS: u64 = 8;
const CALLS_EACH: usize = 1000;

/// On the load core, as Redis would be on another machine than the sidecar.
async fn redis() -> (Process, String) {
    let (address, mut command) = (free_address(), on_core(LOAD_CORE, "redis-server"));
    command.args([
        "--bind",
        "127.0.0.1",
        "--save",
        "",
        "--port",
        address.rsplit_once(':').unwrap().1,
    ]);
    (Process::start(&mut command, address.clone()).await, format!("redis://{address}"))
}

pub async fn hits(origin: &Origin) {
    let (redis, url) = redis().await;
    let sidecar = Process::sidecar(&origin.url(), &["--redis-url", &url]).await;
    let mut client = sidecar.client().await;
    client.time(search(QUERY), MISS).await;
    let [mut times, mut rates, mut costs] = [(); 3].map(|()| Rounds::default());
    for _ in 0..ROUNDS {
        times.push(client.time_all(iter::repeat_n(search(QUERY), CALLS), EXACT).await);
        let (hits, cpu) = (client.metric("hits").await, redis.cpu_time());
        rates.push(vec![wrk(&sidecar).await]);
        costs.push(vec![(redis.cpu_time() - cpu) / (client.metric("hits").await - hits) as f64]);
    }
    table::latency("Exact hit with Redis", &times);
    table::row("Exact hits a second with Redis", table::count(rates.p(50)));
    table::row("Redis's processor time for one hit", table::time(costs.p(50)));
}

/// The same seeded work each time: 20 searches and 1% writes, each agent on one replica.
pub async fn backend_calls(origin: &Origin) {
    for count in [1, 2, 4] {
        let (_redis, url) = redis().await;
        let mut replicas = Vec::new();
        for _ in 0..count {
            replicas.push(Process::sidecar(&origin.url(), &["--redis-url", &url]).await);
        }
        let before = origin.calls();
        join_all((0..AGENTS).map(|agent| work(agent, &replicas[agent as usize % count]))).await;
        let measure = format!(
            "Backend calls for {} calls, {count} × sidecar on Redis",
            AGENTS as usize * CALLS_EACH
        );
        table::row(&measure, origin.calls() - before);
    }
}

async fn work(agent: u64, replica: &Process) {
    let (mut client, mut rng) = (replica.client().await, fastrand::Rng::with_seed(agent));
    client.set("authorization", &format!("Bearer agent-{agent}"));
    let call = |_| {
        if rng.u8(..100) == 0 {
            record("process")
        } else {
            search(&format!("topic {}", rng.u8(..20)))
        }
    };
    client.time_all((0..CALLS_EACH).map(call), ANY).await;
}
