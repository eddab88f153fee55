//! Resident memory: idle, for a hundred entries, and over a long run.

use std::{
    iter,
    time::{Duration, Instant},
};

use crate::{
    client::{ANY, new_search, record},
    origin::Origin,
    process::Process,
    table,
};

const MIB: f64 = (1 << 20) as f64;

pub async fn entries(origin: &Origin) {
    for (name, semantic) in [("without the model", false), ("with the model", true)] {
        let sidecar = Process::sidecar(&origin.url(), &["--semantic", &semantic.to_string()]).await;
        let mut client = sidecar.client().await;
        client.warm_up(semantic).await;
        table::row(
            &format!("Memory, idle, {name}"),
            format!("{:.1} MiB", sidecar.memory("VmRSS") / MIB),
        );

        let before = sidecar.memory("RssAnon");
        client.fill(100, semantic).await;
        let grown = sidecar.memory("RssAnon") - before;
        table::row(&format!("Memory for 100 entries, {name}"), format!("{:.0} KB", grown / 1e3));
    }
}

/// Ten minutes in which no token and no key comes back after its few calls.
pub async fn soak(origin: &Origin) {
    let sidecar = Process::sidecar(&origin.url(), &["--ttl", "30", "--idle", "300"]).await;
    let (mut client, mut levels, mut tokens) = (sidecar.client().await, Vec::new(), 0_u64);
    for _ in 0..10 {
        let started = Instant::now();
        while started.elapsed() < Duration::from_secs(60) {
            tokens += 1;
            client.set("authorization", &format!("Bearer token-{tokens}"));
            client.time_all(iter::repeat_n(new_search(), 2), ANY).await;
            if tokens % 20 == 0 {
                client.time(record("process"), ANY).await;
            }
        }
        levels.push(format!("{:.1}", sidecar.memory("VmRSS") / MIB));
    }
    table::row(
        &format!("Memory by the minute, over {tokens} tokens and keys"),
        format!("{} MiB", levels.join(", ")),
    );
}
