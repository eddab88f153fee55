//! A date that is set back, in Redis or under a sidecar with a file.

use std::time::Duration;

use rustix::process::Signal;
use tokio::time::sleep;

use crate::{rig::*, server::*, support::*};

const TTL: Duration = Duration::from_secs(2);
const SHORT_TTL: &[(&str, &str)] = &[("TTL", "2s")];
/// Further than any entry's age, and by less: then no entry is seen to be born in the future.
const STEPS: [i64; 2] = [-3_600_000, -1500];

through_doors!(a_step_back_of_the_redis_clock_extends_no_ttl);
async fn a_step_back_of_the_redis_clock_extends_no_ttl(door: Door) {
    for step in STEPS {
        let (rig, redis) = (Rig::new(door).await, Redis::with_date().await);
        let (a, b) = (rig.replica(&redis, SHORT_TTL).await, rig.replica(&redis, SHORT_TTL).await);
        rig.warm(&a.client).await;
        let count = rig.land();
        redis.date().set(step);
        sleep(TTL).await;
        assert_eq!(rig.read(&b.client).await, Got::Miss(count), "{step}");
        rig.warm(&a.client).await;
    }
}

through_doors!(nor_does_a_step_while_no_replica_runs);
async fn nor_does_a_step_while_no_replica_runs(door: Door) {
    for (step, sidecars_too) in [(STEPS[0], true), (STEPS[1], false)] {
        let (rig, redis) = (Rig::new(door).await, Redis::with_date().await);
        let first = rig.replica(&redis, SHORT_TTL).await;
        rig.warm(&first.client).await;
        first.end(Signal::KILL).await;
        let count = rig.land();
        redis.date().set(step);
        rig.date.set(if sidecars_too { step } else { 0 });
        sleep(TTL).await;
        let next = rig.replica(&redis, SHORT_TTL).await;
        assert_eq!(rig.read(&next.client).await, Got::Miss(count), "{step}");
    }
}

#[tokio::test]
async fn a_step_back_extends_no_tokens_acceptance() {
    for step in STEPS {
        let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::with_date().await);
        let replica = rig.replica(&redis, SHORT_TTL).await;
        rig.warm(&replica.client).await;
        redis.date().set(step);
        sleep(TTL).await;
        rig.warm(&replica.client.with_token("another")).await;
        assert_eq!(rig.read(&replica.client).await, Got::Miss(0), "{step}");
    }
}

#[tokio::test]
async fn replicas_share_entries_whatever_the_three_clocks_show() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::with_date().await);
    redis.date().set(-86_400_000);
    let a = rig.replica(&redis, &[]).await;
    rig.date.set(7_200_000);
    let b = rig.replica(&redis, &[]).await;
    until(async || {
        let count = rig.write(&a.client).await;
        rig.warm(&a.client).await;
        rig.read(&b.client).await == Got::Hit(count)
    })
    .await;
}

through_doors!(a_step_back_extends_no_ttl_in_the_file);
async fn a_step_back_extends_no_ttl_in_the_file(door: Door) {
    let rig = Rig::new(door).await;
    let first = rig.persistent(SHORT_TTL).await;
    rig.warm(&first.client).await;
    first.end(Signal::TERM).await;
    let count = rig.land();
    rig.date.set(STEPS[1]);
    sleep(TTL).await;
    assert_eq!(rig.read(&rig.persistent(SHORT_TTL).await.client).await, Got::Miss(count));
}
