//! The loose and off guard levels over a restart and across replicas.

use cstp_cache::internal::Clock;

use crate::{
    server::{Redis, model_in_time, stop},
    support::*,
};

const STORED: &str = "how can I speed up the nightly build";
const PARAPHRASE: &str = "how can I speed up the nightly build process";
const ON: [(&str, &str); 2] = [("semantic", "on"), ("audit_rate", "0")];

#[tokio::test]
async fn a_file_saved_at_any_level_is_scanned_after_a_restart() {
    until(async || scan_after_a_restart().await.is_some()).await;
}

/// Returns `None` if the machine was too busy for the model to answer in time.
async fn scan_after_a_restart() -> Option<()> {
    let (backend, clock) = (Backend::start().await, Clock::manual());
    // The saved embedding serves only if it is of the text as written.
    for (before, after, embeddings) in [("strict", "loose", 2), ("loose", "off", 1)] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("cache.db");
        for (level, query, expected) in [(before, STORED, MISS), (after, PARAPHRASE, SEMANTIC)] {
            let own = [("guard", level), ("persist", path.to_str().unwrap())];
            let server = sidecar(&backend.url, &[ON, own].concat(), &clock).await;
            let client = Client::new(&server.url(), Some(token(0)));
            let reply = model_in_time(client.search(query)).await?;
            assert_eq!(reply.cache(), expected, "{before}, then {after}");
            if expected == SEMANTIC {
                assert_eq!(server.sidecar.snapshot().to_json()["embeddings"], embeddings);
            }
            stop(server).await;
        }
    }
    Some(())
}

#[tokio::test]
async fn a_replica_scans_what_it_holds_and_sees_the_others_writes() {
    let (backend, redis, clock) = (Backend::start().await, Redis::start().await, Clock::manual());
    let url = redis.url();
    let own = [("guard", "loose"), ("redis_url", &url), ("redis_timeout", "20")];
    let settings = [&ON[..], &own].concat();
    let servers = [
        sidecar(&backend.url, &settings, &clock).await,
        sidecar(&backend.url, &settings, &clock).await,
    ];
    let [a, b] = servers.each_ref().map(|server| Client::new(&server.url(), Some(token(0))));

    a.search("deploy config change").await;
    assert_eq!(b.search("deploying config changes").await.cache(), SEMANTIC, "as under strict");
    a.search(STORED).await;
    assert_eq!(b.search(STORED).await.cache(), EXACT);
    assert_eq!(b.search(PARAPHRASE).await.cache(), SEMANTIC);
    a.record("Cache the nightly build", "process").await;
    assert_eq!(b.search(PARAPHRASE).await.cache(), MISS);
}
