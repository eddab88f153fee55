//! Replicas on a Redis that freezes, dies, forgets or goes back in time.

use rustix::process::Signal;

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
        redis.evict(lost).await;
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
