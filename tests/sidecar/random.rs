//! Random concurrent reads, writes, failures and hang-ups.

use std::time::Duration;

use cstp_cache::internal::Clock;
use futures_util::future::join_all;

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_read_is_stale_and_the_store_stays_sound() {
    let (ledger, clock) = (Ledger::start().await, Clock::manual());
    let server = sidecar(&ledger.url, &[("max", "8"), ("breaker_failures", "1000")], &clock).await;
    let caller = |seed: u64| {
        let (ledger, clock, engine) =
            (ledger.clone(), clock.clone(), server.sidecar.engine.clone());
        let client = Client::new(&server.url(), Some(&format!("token-{}", seed % 3)));
        tokio::spawn(async move {
            let mut rng = fastrand::Rng::with_seed(seed);
            for _ in 0..500 {
                assert!(ledger.operate(&client, &mut rng).await);
                clock.advance(Duration::from_millis(rng.u64(..100)));
                engine.validate();
            }
        })
    };
    for finished in join_all((0..8).map(caller)).await {
        finished.unwrap();
    }
    assert_eq!(ledger.stale_reads(), 0);
    assert!(ledger.hits() > 100, "with {} hits, the test shows little", ledger.hits());
    until(async || !server.sidecar.engine.has_flights()).await;
}
