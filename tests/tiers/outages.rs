//! Replicas on a Redis that freezes, dies, forgets or goes back in time.

use futures_util::future::join_all;
use rustix::process::Signal;
use tokio_util::sync::CancellationToken;

use crate::{server::*, support::*};

const SHORT_TIMEOUT: &[(&str, &str)] = &[("redis_timeout", "500ms")];

#[tokio::test]
async fn a_frozen_redis_costs_one_wait_and_not_one_per_call() {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let replica = Replica::start(backend.relay.url(), &redis.url(), SHORT_TIMEOUT).await;
    replica.warm().await;
    redis.signal(Signal::STOP);
    assert_eq!(replica.list().await.cache(), MISS);
    assert_eq!(replica.metric("redis_up"), false, "the link is down, so no later call asks Redis");
    for _ in 0..49 {
        assert_eq!(replica.list().await.cache(), MISS);
    }
    let id = replica.client.record("Written in the freeze", "process").await;

    redis.signal(Signal::CONT);
    replica.warm().await;
    assert!(replica.list().await.text.contains(&id));
}

#[tokio::test]
async fn a_replica_that_was_cut_off_neither_keeps_nor_leaves_old_entries() {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let wire = Wire::to(redis.port).await;
    let a = Replica::start(backend.relay.url(), &redis.url(), &[]).await;
    let b = Replica::start(backend.relay.url(), &wire.url, SHORT_TIMEOUT).await;
    for (writer, reader) in [(&a, &b), (&b, &a)] {
        reader.warm().await;
        wire.set_connected(false);
        b.redis_is(false).await;
        let id = writer.client.record("Written during the cut", "process").await;
        assert!(b.list().await.text.contains(&id));
        wire.set_connected(true);
        b.redis_is(true).await;
        assert!(reader.list().await.text.contains(&id));
    }
}

#[tokio::test]
async fn nothing_that_redis_loses_makes_an_old_entry_valid() {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let a = Replica::start(backend.relay.url(), &redis.url(), &[]).await;
    let b = Replica::start(backend.relay.url(), &redis.url(), &[]).await;
    for lost in ["*", "*:tag:*"] {
        b.warm().await;
        let id = a.client.record("Then Redis forgets", "process").await;
        for key in redis.keys(lost).await {
            redis.query::<()>(&["DEL", &key]).await;
        }
        assert!(b.list().await.text.contains(&id), "{lost}");
    }
}

#[tokio::test]
async fn a_restart_from_an_old_snapshot_brings_nothing_back() {
    let (backend, mut redis) = (Backend::start().await, Redis::start().await);
    let old = Replica::start(backend.relay.url(), &redis.url(), &[]).await;
    old.warm().await;
    redis.query::<()>(&["SAVE"]).await;
    let id = old.client.record("After the snapshot", "process").await;
    // No replica that saw the outage is left to invalidate the fleet.
    old.server.shutdown().await;
    redis.kill().await;
    redis.restart().await;

    let new = Replica::start(backend.relay.url(), &redis.url(), &[]).await;
    assert_eq!(redis.keys("*:entry:*").await.len(), 1);
    assert!(new.list().await.text.contains(&id));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn three_replicas_serve_nothing_stale_through_kills_freezes_and_restarts() {
    let (ledger, mut redis, stop) =
        (Ledger::start().await, Redis::start().await, CancellationToken::new());
    let mut replicas = Vec::new();
    for _ in 0..3 {
        replicas.push(
            Replica::start(
                &ledger.url,
                &redis.url(),
                &[SHORT_TIMEOUT[0], ("breaker_failures", "1000")],
            )
            .await,
        );
    }
    let caller = |seed| {
        let clients: Vec<Client> = replicas.iter().map(|replica| replica.client.clone()).collect();
        let (ledger, stop, mut rng) =
            (ledger.clone(), stop.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            while !stop.is_cancelled() {
                assert!(ledger.operate(&clients[rng.usize(..3)], &mut rng).await);
            }
        })
    };
    let callers: Vec<_> = (0..6).map(caller).collect();
    // Each healthy stretch must have hits, or it would show nothing.
    let work = async |operations, hits| {
        let goal = (ledger.operations() + operations, ledger.hits() + hits);
        until(async || ledger.operations() >= goal.0 && ledger.hits() >= goal.1).await;
    };

    work(2500, 100).await;
    redis.query::<()>(&["SAVE"]).await;
    work(500, 20).await;
    redis.kill().await;
    work(1000, 0).await;
    redis.restart().await;
    work(2000, 100).await;
    redis.signal(Signal::STOP);
    work(1000, 0).await;
    redis.signal(Signal::CONT);
    work(2000, 100).await;
    redis.query::<()>(&["FLUSHALL"]).await;
    work(1000, 50).await;

    stop.cancel();
    for finished in join_all(callers).await {
        finished.unwrap();
    }
    assert_eq!(ledger.stale_reads(), 0);
}
