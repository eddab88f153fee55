//! The time of one call at a time: hits through each door, and misses.

use std::{env, iter, time::Instant};

use cstp_cache::internal::{SampleBackend, SampleOptions, proto::QueryDecisionsRequest};
use serde_json::json;
use tokio::net::TcpListener;

use crate::{
    client::{ANY, Client, EXACT, MISS, QUERY, new_search, request, search},
    grpc::{decisions, with_token},
    origin::{self, Origin},
    process::{Process, SERVER_CORE, free_address, on_core},
    table::{self, ROUNDS, Rounds},
    throughput::nginx,
};

pub const CALLS: usize = 1000;

pub async fn hits(origin: &Origin) {
    let (sidecar, (nginx, _folder)) =
        (Process::sidecar(&origin.url(), &[]).await, nginx(origin).await);
    let (mut ours, mut theirs, mut grpc) =
        (sidecar.client().await, nginx.client().await, decisions(&sidecar).await);
    for client in [&mut ours, &mut theirs] {
        client.time(search(QUERY), ANY).await;
    }
    let [mut json_rpc, mut peer, mut typed] = [(); 3].map(|()| Rounds::default());
    for _ in 0..ROUNDS {
        json_rpc.push(ours.time_all(iter::repeat_n(search(QUERY), CALLS), EXACT).await);
        peer.push(theirs.time_all(iter::repeat_n(search(QUERY), CALLS), ANY).await);
        let mut times = Vec::new();
        for _ in 0..CALLS {
            let (request, started) = (
                QueryDecisionsRequest { query: QUERY.into(), ..Default::default() },
                Instant::now(),
            );
            assert!(
                grpc.query_decisions(with_token(request))
                    .await
                    .unwrap()
                    .into_inner()
                    .cache
                    .unwrap()
                    .hit
            );
            times.push(started.elapsed().as_secs_f64());
        }
        typed.push(times);
    }
    table::versus(
        "JSON-RPC exact hit, p50",
        json_rpc.p(50),
        ("nginx, tuned", peer.p(50)),
        table::time,
    );
    table::versus(
        "JSON-RPC exact hit, p99",
        json_rpc.p(99),
        ("nginx, tuned", peer.p(99)),
        table::time,
    );
    table::latency("Typed gRPC exact hit, decoded", &typed);
    table::latency("MCP exact hit", &mcp_hits().await);
}

/// A backend in the client's own thread answers a direct call with no wake-up at all, so against
/// it the sidecar is charged for every change of core.
pub async fn misses(in_thread: &Origin) {
    let (address, mut command) =
        (free_address(), on_core(SERVER_CORE, env::current_exe().unwrap()));
    let process = Process::start(command.args([origin::ROLE, &address]), address.clone()).await;
    for (place, address) in
        [("on the server core", &process.address), ("in the client's thread", &in_thread.address)]
    {
        let sidecar = Process::sidecar(&format!("http://{address}"), &[]).await;
        let (mut through, mut direct) = (sidecar.client().await, Client::connect(address).await);
        let [mut ours, mut theirs] = [(); 2].map(|()| Rounds::default());
        for _ in 0..ROUNDS {
            ours.push(through.time_all(iter::repeat_with(new_search).take(CALLS), MISS).await);
            theirs.push(direct.time_all(iter::repeat_with(new_search).take(CALLS), ANY).await);
        }
        table::row(
            &format!("Time added to a miss, p50, backend {place}"),
            table::time(ours.p(50) - theirs.p(50)),
        );
    }
}

/// A search of ten rows on the sample backend's MCP endpoint.
async fn mcp_hits() -> Rounds {
    let backend = SampleBackend::start(
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        SampleOptions::default(),
    );
    let sidecar = Process::sidecar(&backend.url(), &[]).await;
    let mut client = sidecar.client().await;
    client.set("accept", "application/json, text/event-stream");
    let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "benchmark", "version": "1"}});
    let session =
        client.send("POST", "/mcp", request("initialize", hello)).await.headers()["mcp-session-id"]
            .clone();
    client.headers.insert("mcp-session-id", session);
    client.set("mcp-protocol-version", "2025-06-18");

    let call = request(
        "tools/call",
        json!({"name": "query_decisions", "arguments": {"query": QUERY, "limit": 10}}),
    );
    client.time_at("/mcp", call.clone(), MISS).await;
    let mut rounds = Rounds::default();
    for _ in 0..ROUNDS {
        let mut times = Vec::new();
        for _ in 0..CALLS {
            times.push(client.time_at("/mcp", call.clone(), EXACT).await);
        }
        rounds.push(times);
    }
    rounds
}
