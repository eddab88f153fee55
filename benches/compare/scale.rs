//! What grows with the cache: each measure at 100,000 entries beside the same at 100.

use std::{iter, time::Instant};

use bytes::Bytes;
use serde_json::json;

use crate::{
    client::{ANY, Client, EXACT, MISS, record, request},
    latency::CALLS,
    origin::Origin,
    process::Process,
    table::{self, Rounds},
};

const ROUNDS: usize = 7;
const SCRAPES: usize = 100;
const MEASURES: [&str; 9] = [
    "Hit, p50",
    "Write, p50",
    "Scrape of `/metrics`, p50",
    "`getMetrics`, p50",
    "The status page's data, p50",
    "Slowest hit beside 100 scrapes",
    "Slowest call of 5,000, with nothing beside it",
    "Slowest call of 5,000, beside a sweep of live entries",
    "Slowest call of 5,000, while all is invalidated and swept",
];

pub async fn run(origin: &Origin) {
    let mut sides = Vec::new();
    for entries in [100_000, 100] {
        let flags = ["--max", &entries.to_string(), "--max-bytes", "1GiB", "--trail", "off"];
        sides.push((
            entries,
            Process::sidecar(&origin.url(), &flags).await,
            MEASURES.map(|_| Rounds::default()),
        ));
    }
    for _ in 0..ROUNDS {
        for (entries, sidecar, rounds) in &mut sides {
            let samples = measure(sidecar, *entries).await;
            rounds.iter_mut().zip(samples).for_each(|(rounds, samples)| rounds.push(samples));
        }
    }
    for (at, measure) in MEASURES.iter().enumerate() {
        let measure = format!("{measure}, at 100,000 entries");
        table::paired(&measure, &sides[0].2[at], ("at 100", &sides[1].2[at]), table::time);
    }
}

/// Fills the sidecar, and leaves it empty.
async fn measure(sidecar: &Process, entries: usize) -> [Vec<f64>; MEASURES.len()] {
    let fill = async |lane: usize| {
        sidecar.client().await.time_all((lane..entries).step_by(4).map(filtered), MISS).await
    };
    futures_util::future::join_all((0..4).map(fill)).await;
    // These connect after the fill, as the sidecar closes a new connection that stays silent.
    let (mut client, mut operator) = (sidecar.client().await, sidecar.client().await);
    let hits = |count| (0..count).map(|_| filtered(fastrand::usize(..entries)));
    let metrics = request("cstp.getMetrics", json!({}));

    let hit = client.time_all(hits(CALLS), EXACT).await;
    let write = client.time_all(iter::repeat_n(record("process"), CALLS), ANY).await;
    let prometheus = gets(&mut operator, "/metrics", SCRAPES).await;
    let json = operator.time_all(iter::repeat_n(metrics, SCRAPES), ANY).await;
    let page = gets(&mut operator, "/status/data.json", SCRAPES).await;
    let (beside_scrapes, _) = tokio::join!(
        client.time_all(hits(SCRAPES), EXACT),
        gets(&mut operator, "/metrics", SCRAPES)
    );

    // A probe needs no entry, and waits for the same core as a hit does. An invalidation sweeps
    // twice, to count what it drops.
    let alone = gets(&mut client, "/livez", 5000).await;
    let mut beside = async |target: &'static str| {
        let invalidation = operator.send("POST", "/v1/invalidate", target.into());
        let (times, reply) = tokio::join!(gets(&mut client, "/livez", 5000), invalidation);
        (times, reply.into_body())
    };
    let (sweep, _) = beside(r#"{"tag":"unused"}"#).await;
    let (all, reply) = beside(r#"{"all":true}"#).await;
    assert_eq!(reply, format!(r#"{{"dropped":{entries}}}"#));
    let slowest = |times: Vec<f64>| vec![times.into_iter().fold(0.0, f64::max)];
    [
        hit,
        write,
        prometheus,
        json,
        page,
        slowest(beside_scrapes),
        slowest(alone),
        slowest(sweep),
        slowest(all),
    ]
}

fn filtered(n: usize) -> Bytes {
    request(
        "cstp.queryDecisions",
        json!({"query": format!("entry {n}"), "filters": {"category": "security"}}),
    )
}

async fn gets(client: &mut Client, path: &str, count: usize) -> Vec<f64> {
    let mut times = Vec::new();
    for _ in 0..count {
        let started = Instant::now();
        assert!(client.send("GET", path, Bytes::new()).await.status().is_success(), "{path}");
        times.push(started.elapsed().as_secs_f64());
    }
    times
}
