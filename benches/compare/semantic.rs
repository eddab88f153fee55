//! What semantic matching costs: on a hit, on a miss, and to the exact hits beside it.

use std::{
    env, iter,
    time::{Duration, Instant},
};

use cstp_cache::internal::{Embedder, Guard, Settings};
use serde_json::json;
use tokio::time::sleep;

use crate::{
    client::{ANY, EXACT, MISS, QUERY, SEMANTIC, new_search, search},
    latency::CALLS,
    origin::{self, Origin},
    process::{LOAD_CORE, Process, SERVER_CORE, on_core, output},
    table::{self, ROUNDS, Rounds},
};

const PAIRS: usize = 30;
/// The pairs score about 0.95, so the threshold is lowered for all of them to hit with any model.
const ON: [&str; 6] = ["--semantic", "true", "--audit-rate", "0", "--sim-threshold", "0.9"];

/// Stored texts, and rewordings that the guard does not level, so that each needs its own embedding.
fn pairs(round: usize) -> (Vec<String>, Vec<String>) {
    let pair = |n| {
        (
            format!("deploy config change to billing service {n}"),
            format!("deploying config changes to the billing service {n}"),
        )
    };
    (round * PAIRS..(round + 1) * PAIRS).map(pair).unzip()
}

pub async fn hits(origin: &Origin) {
    let model_dir = env::var("CSTP_QUERY_CACHE_MODEL_DIR")
        .map_or_else(|_| Settings::with(&[]).unwrap().model_dir, Into::into);
    let (mut embedder, guard) = (Embedder::load(&model_dir).unwrap(), Guard::new(&[]).unwrap());
    let mut sidecars = Vec::new();
    for entries in [100, 10_000] {
        let sidecar =
            Process::sidecar(&origin.url(), &[&ON[..], &["--max", &entries.to_string()]].concat())
                .await;
        let mut client = sidecar.client().await;
        client.time_all(iter::repeat_with(new_search).take(entries), MISS).await;
        client.embeddings_settle().await;
        sidecars.push((sidecar, Rounds::default()));
    }

    let [mut embedding, mut on_disk, mut in_memory, mut levelled, mut repeated, mut exact] =
        [(); 6].map(|()| Rounds::default());
    for round in 0..ROUNDS {
        let (stored, reworded) = pairs(round);
        // One token would run out of room in its deliberation trail.
        let bearer = format!("Bearer round-{round}");
        let searches = |texts: &[String]| texts.iter().map(|text| search(text)).collect::<Vec<_>>();
        for (sidecar, first) in &mut sidecars {
            let mut client = sidecar.client().await;
            client.set("authorization", &bearer);
            client.time_all(searches(&stored), MISS).await;
            client.embeddings_settle().await;
            let before = client.metric("embeddings").await;
            first.push(client.time_all(searches(&reworded), SEMANTIC).await);
            assert_eq!(client.metric("embeddings").await - before, PAIRS as u64);
        }
        let mut client = sidecars[0].0.client().await;
        client.set("authorization", &bearer);
        let polite = stored.iter().map(|text| search(&format!("please {text}")));
        levelled.push(client.time_all(polite, SEMANTIC).await);
        repeated.push(
            client.time_all(searches(&reworded).into_iter().cycle().take(CALLS), SEMANTIC).await,
        );
        exact.push(client.time_all(searches(&stored).into_iter().cycle().take(CALLS), EXACT).await);

        let embed = |text: &String| {
            let (reading, started) = (guard.read(text).unwrap(), Instant::now());
            embedder.embed(reading.canonical()).unwrap();
            started.elapsed().as_secs_f64()
        };
        embedding.push(reworded.iter().map(embed).collect());

        let work = json!({"model_dir": model_dir, "stored": stored, "reworded": reworded, "folders": [env!("CARGO_TARGET_TMPDIR"), "/dev/shm"], "answer": str::from_utf8(&origin::reply()).unwrap()});
        let python = env::var("BENCH_PYTHON").expect("scripts/bench sets BENCH_PYTHON");
        let times = output(
            on_core(SERVER_CORE, python)
                .env("ORT_DISABLE_TELEMETRY", "1")
                .args(["benches/gptcache_peer.py", &work.to_string()]),
        )
        .await;
        let (disk, memory) = serde_json::from_str(&times).unwrap();
        on_disk.push(disk);
        in_memory.push(memory);
    }
    let (small, large, one) =
        (sidecars[0].1.p(50), sidecars[1].1.p(50), ("one embedding", embedding.p(50)));
    table::versus(
        "Semantic hit, first wording, p50",
        small,
        ("GPTCache", on_disk.p(50)),
        table::time,
    );
    table::versus("The same", small, ("GPTCache, tuned", in_memory.p(50)), table::time);
    table::versus("The same, at 100 entries", small, one, table::time);
    table::versus("The same, at 10,000 entries", large, one, table::time);
    table::row(
        "Semantic hit, first wording that needs no embedding, p50",
        table::time(levelled.p(50)),
    );
    table::versus(
        "Semantic hit, repeated wording, p50",
        repeated.p(50),
        ("exact hit", exact.p(50)),
        table::time,
    );
}

/// With a pause after each miss, as a real search takes longer than the embedding that follows it.
pub async fn misses(origin: &Origin) {
    let sidecars =
        [Process::sidecar(&origin.url(), &ON).await, Process::sidecar(&origin.url(), &[]).await];
    let mut rounds = [Rounds::default(), Rounds::default()];
    for _ in 0..ROUNDS {
        for (sidecar, rounds) in sidecars.iter().zip(&mut rounds) {
            let (mut client, mut times) = (sidecar.client().await, Vec::new());
            for _ in 0..50 {
                times.push(client.time(new_search(), MISS).await);
                sleep(Duration::from_millis(10)).await;
            }
            rounds.push(times);
        }
    }
    table::versus(
        "Miss with no candidate, p50",
        rounds[0].p(50),
        ("semantic off", rounds[1].p(50)),
        table::time,
    );
}

/// The model's thread is never out of work. A second core is the one that the load runs on.
pub async fn saturated(origin: &Origin) {
    saturated_on(origin, SERVER_CORE, "one core").await;
    saturated_on(origin, &format!("{SERVER_CORE},{LOAD_CORE}"), "two cores").await;
}

async fn saturated_on(origin: &Origin, cores: &str, name: &str) {
    let flags = [&ON[..], &["--max", "100000"]].concat();
    let sidecar = Process::sidecar_on(cores, &origin.url(), &flags).await;
    let (mut client, mut flooder, mut rounds) =
        (sidecar.client().await, sidecar.client().await, Rounds::default());
    client.time(search(QUERY), MISS).await;
    flooder.time_all(iter::repeat_with(new_search).take(1000), MISS).await;
    let flood = tokio::spawn(async move {
        loop {
            flooder.time_all([new_search(), new_search()], ANY).await;
            sleep(Duration::from_millis(1)).await;
        }
    });
    for _ in 0..ROUNDS {
        let (shed, mut times) = (client.metric("embeddings_shed").await, Vec::new());
        // Spaced out, so that each hit has to take the core back from the model.
        for _ in 0..500 {
            sleep(Duration::from_millis(1)).await;
            times.push(client.time(search(QUERY), EXACT).await);
        }
        rounds.push(times);
        assert!(client.metric("embeddings_shed").await > shed, "the queue was full");
    }
    flood.abort();
    table::latency(&format!("Exact hit while the model is saturated, on {name}"), &rounds);
}
