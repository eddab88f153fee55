//! A Redis that answers, but will not take a write.

use crate::{rig::*, server::*};

through_doors!(a_redis_that_cannot_record_a_write_serves_no_hit);
async fn a_redis_that_cannot_record_a_write_serves_no_hit(door: Door) {
    let (rig, redis) = (Rig::new(door).await, Redis::start().await);
    let (a, b) = (rig.replica(&redis, &[]).await, rig.replica(&redis, &[]).await);
    for refusal in Refusal::ALL {
        rig.warm(&a.client).await;
        rig.warm(&b.client).await;
        redis.refuse(refusal, true).await;
        let count = rig.write(&a.client).await;
        for replica in [&b, &b, &a] {
            assert_eq!(rig.read(&replica.client).await, Got::Miss(count), "{refusal:?}");
        }
        redis.refuse(refusal, false).await;
    }
}

through_doors!(a_refusal_that_is_over_before_the_next_read_hides_no_write);
async fn a_refusal_that_is_over_before_the_next_read_hides_no_write(door: Door) {
    let (rig, redis) = (Rig::new(door).await, Redis::start().await);
    let (a, b) = (rig.replica(&redis, &[]).await, rig.replica(&redis, &[]).await);
    for refusal in Refusal::ALL {
        rig.warm(&b.client).await;
        redis.refuse(refusal, true).await;
        let count = rig.write(&a.client).await;
        redis.refuse(refusal, false).await;
        assert_eq!(rig.read(&b.client).await, Got::Miss(count), "{refusal:?}");
    }
}

through_doors!(a_write_through_the_only_replica_that_is_denied_is_not_hidden);
async fn a_write_through_the_only_replica_that_is_denied_is_not_hidden(door: Door) {
    let (rig, redis) = (Rig::new(door).await, Redis::start().await);
    let allow = ["ACL", "SETUSER", "a", "on", ">secret", "~*", "+@all"];
    redis.query::<()>(&allow).await;
    let url = redis.url().replace("//", "//a:secret@");
    let (a, b) =
        (rig.replica(&redis, &[("REDIS_URL", &url)]).await, rig.replica(&redis, &[]).await);
    for rule in ["-@write", "-hdel", "-time", "-@scripting", "resetkeys", "-info"] {
        rig.warm(&b.client).await;
        redis.query::<()>(&["ACL", "SETUSER", "a", rule]).await;
        let count = rig.write(&a.client).await;
        assert_eq!(rig.read(&b.client).await, Got::Miss(count), "{rule}");
        redis.query::<()>(&allow).await;
    }
}

#[tokio::test]
async fn another_programs_denied_commands_cost_no_hit() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
    let replica = rig.replica(&redis, &[]).await;
    rig.warm(&replica.client).await;
    redis.query::<()>(&["ACL", "SETUSER", "default", "-dbsize"]).await;
    assert_eq!(redis.try_query::<()>(&["DBSIZE"]).await.unwrap_err().code(), Some("NOPERM"));
    assert_eq!(rig.read(&replica.client).await, Got::Hit(0));
}

#[tokio::test]
async fn a_replica_that_starts_on_a_full_redis_reports_its_writes() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
    let first = rig.replica(&redis, &[]).await;
    rig.warm(&first.client).await;
    drop(first);
    let tags = redis.keys("*:tag:*").await.len();
    redis.refuse(Refusal::Full, true).await;
    rig.write(&rig.start(&[("REDIS_URL", &redis.url())]).await.client).await;
    assert!(redis.keys("*:tag:*").await.len() < tags);
}
