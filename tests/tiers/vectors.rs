//! Near hits beside Redis and SQLite. [`Line`] checks the rows of every hit.

use cstp_cache::internal::proto::Outcome;
use rustix::process::Signal;

use crate::{
    rig::{Door, Rig},
    server::Redis,
    support::*,
};

#[tokio::test]
async fn a_near_hit_sees_the_writes_of_every_replica() {
    let (rig, redis) = (Rig::new(Door::LookAside).await, Redis::start().await);
    let (a, b) = (rig.replica(&redis, &[]).await, rig.replica(&redis, &[]).await);
    let mut line = Line::default();
    for writer in [&b.client, &a.client, &b.client] {
        line.search_until_near(&a.client).await;
        let write = line.begin_delete(writer).await;
        assert_eq!(line.search(&a.client).await, Outcome::Miss);
        line.end_delete(writer, write).await;
    }
    line.search_until_near(&a.client).await;

    // No search comes between the two ends of this write.
    let write = line.begin_delete(&b.client).await;
    line.end_delete(&b.client, write).await;
    assert_eq!(line.search(&a.client).await, Outcome::Miss);
}

#[tokio::test]
async fn there_is_no_near_hit_while_redis_is_down() {
    let (rig, mut redis) = (Rig::new(Door::LookAside).await, Redis::start().await);
    let (node, mut line) = (rig.replica(&redis, &[]).await, Line::default());
    line.search_until_near(&node.client).await;
    redis.kill().await;
    for _ in 0..10 {
        assert_eq!(line.search(&node.client).await, Outcome::Miss);
    }
}

#[tokio::test]
async fn near_hits_work_with_a_file_and_a_restart_brings_no_row_back() {
    let (rig, mut line) = (Rig::new(Door::LookAside).await, Line::default());
    for signal in [Signal::TERM, Signal::KILL, Signal::TERM] {
        let node = rig.persistent(&[]).await;
        assert_eq!(line.search(&node.client).await, Outcome::Miss);
        line.search_until_near(&node.client).await;
        let write = line.begin_delete(&node.client).await;
        line.end_delete(&node.client, write).await;
        line.search_until_near(&node.client).await;
        node.end(signal).await;
    }
}
