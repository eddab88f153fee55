//! A write that got an error and may still land, beside a restart or a Redis that forgets.

use rustix::process::Signal;

use crate::{rig::*, server::*, support::*};

async fn assert_sees_it_land(rig: &Rig, client: &Client) {
    rig.read(client).await;
    let count = rig.land();
    assert_eq!(rig.read(client).await, Got::Miss(count));
}

through_doors!(it_outlasts_a_restart_with_the_file);
async fn it_outlasts_a_restart_with_the_file(door: Door) {
    for signal in [Signal::TERM, Signal::KILL] {
        let rig = Rig::new(door).await;
        let first = rig.persistent(&[]).await;
        rig.write_in_vain(&first.client).await;
        first.end(signal).await;
        for _ in 0..2 {
            let next = rig.persistent(&[]).await;
            assert_sees_it_land(&rig, &next.client).await;
            next.end(signal).await;
        }
        rig.warm(&rig.persistent(&[("QUARANTINE", "1ms")]).await.client).await;
    }
}

through_doors!(a_write_in_flight_at_a_crash_is_quarantined);
async fn a_write_in_flight_at_a_crash_is_quarantined(door: Door) {
    let rig = Rig::new(door).await;
    let (first, gate) = (rig.persistent(&[]).await, rig.relay.hold_request(rig.names()[1]));
    let client = first.client.clone();
    tokio::select! {
        _ = call(door, &client, rig.names()[1]) => unreachable!(),
        () = gate.arrived() => first.end(Signal::KILL).await,
    }
    assert_sees_it_land(&rig, &rig.persistent(&[]).await.client).await;
}

through_doors!(it_outlasts_its_replica_and_the_eviction_of_its_tags);
async fn it_outlasts_its_replica_and_the_eviction_of_its_tags(door: Door) {
    let (rig, redis) = (Rig::new(door).await, Redis::start().await);
    let a = rig.replica(&redis, &[]).await;
    rig.write_in_vain(&a.client).await;
    a.end(Signal::KILL).await;
    redis.evict("*:tag:*").await;
    assert_sees_it_land(&rig, &rig.replica(&redis, &[]).await.client).await;
}

through_doors!(its_replica_puts_it_back_when_redis_forgets_everything);
async fn its_replica_puts_it_back_when_redis_forgets_everything(door: Door) {
    let (rig, mut redis) = (Rig::new(door).await, Redis::with_date().await);
    let timeout = [("REDIS_TIMEOUT", "2s")];
    let (a, b) = (rig.replica(&redis, &timeout).await, rig.replica(&redis, &timeout).await);
    rig.write_in_vain(&a.client).await;
    for loss in 0..3 {
        match loss {
            0 => redis.query(&["FLUSHALL"]).await,
            1 => redis.date().set(10 * 86_400_000),
            _ => {
                redis.kill().await;
                redis.restart().await;
            }
        }
        until(async || redis.holds_a_write().await).await;
        a.trusts_redis().await;
        b.trusts_redis().await;
        assert_sees_it_land(&rig, &b.client).await;
    }
}

#[tokio::test]
async fn the_file_puts_it_back_in_a_redis_that_forgot_it_during_the_restart() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
    let url = redis.url();
    let first = rig.persistent(&[("REDIS_URL", &url)]).await;
    rig.write_in_vain(&first.client).await;
    first.end(Signal::KILL).await;
    redis.query::<()>(&["FLUSHALL"]).await;
    let _next = rig.persistent(&[("REDIS_URL", &url)]).await;
    until(async || redis.holds_a_write().await).await;
    assert_sees_it_land(&rig, &rig.replica(&redis, &[]).await.client).await;
}
