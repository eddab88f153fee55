//! The backend's newest verdict on a token holds on every replica, and after a restart.

use rustix::process::Signal;

use crate::{rig::*, server::*, support::*};

/// Gets a call accepted by the backend before `meanwhile`, and answered after it.
async fn slow_success(rig: &Rig, client: &Client, meanwhile: impl Future<Output = ()>) {
    let name = if rig.door == Door::Mcp { "get_plums" } else { "getCalibration" };
    let gate = rig.relay.hold_reply(name);
    let overtake = async {
        gate.arrived().await;
        meanwhile.await;
        gate.open();
    };
    assert!(tokio::join!(call(rig.door, client, name), overtake).0.is_some());
}

async fn assert_gets_no_hit(rig: &Rig, client: &Client) {
    rig.call_in_vain(client, rig.names()[0], 401).await;
}

through_doors!(a_refusal_on_one_replica_holds_on_all: JsonRpc, Grpc, Mcp);
async fn a_refusal_on_one_replica_holds_on_all(door: Door) {
    for (changes, lost) in
        [(&[][..], "nothing"), (&[("TTL", "2h")], "nothing"), (&[], "*:fleet"), (&[], "*")]
    {
        let (rig, redis) = (Rig::new(door).await, Redis::start().await);
        let (a, b) = (rig.replica(&redis, &[]).await, rig.replica(&redis, changes).await);
        rig.warm(&b.client).await;
        rig.refuse(&a.client).await;
        redis.evict(lost).await;
        // Where tokens share entries, there is one for the refused token to hit.
        rig.warm(&b.client.with_token("another")).await;
        assert_gets_no_hit(&rig, &b.client).await;
        rig.warm(&b.client).await;
    }
}

through_doors!(a_slow_success_on_another_replica_undoes_no_refusal: JsonRpc, Grpc, Mcp);
async fn a_slow_success_on_another_replica_undoes_no_refusal(door: Door) {
    for reader in 0..3 {
        let (rig, redis) = (Rig::new(door).await, Redis::start().await);
        let start = async || rig.replica(&redis, &[]).await;
        let replicas = [start().await, start().await, start().await];
        rig.warm(&replicas[0].client).await;
        slow_success(&rig, &replicas[1].client, rig.refuse(&replicas[0].client)).await;
        assert_gets_no_hit(&rig, &replicas[reader].client).await;
    }
}

#[tokio::test]
async fn a_refusal_that_redis_would_not_take_holds_once_it_is_back() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
    let (a, b) = (rig.replica(&redis, &[]).await, rig.replica(&redis, &[]).await);
    rig.warm(&b.client).await;
    redis.refuse(Refusal::TooFewReplicas, true).await;
    rig.refuse(&a.client).await;
    redis.refuse(Refusal::TooFewReplicas, false).await;
    a.trusts_redis().await;
    rig.warm(&b.client.with_token("another")).await;
    assert_gets_no_hit(&rig, &b.client).await;
}

through_doors!(a_refusal_outlasts_a_slow_success_and_a_restart: JsonRpc, Grpc, Mcp);
async fn a_refusal_outlasts_a_slow_success_and_a_restart(door: Door) {
    for signal in [Signal::TERM, Signal::KILL] {
        let rig = Rig::new(door).await;
        let first = rig.persistent(&[]).await;
        rig.warm(&first.client).await;
        slow_success(&rig, &first.client, rig.refuse(&first.client)).await;
        first.end(signal).await;
        let next = rig.persistent(&[]).await;
        // A refusal may be for one method, so another's success does not end it.
        let another = if door == Door::Mcp { "get_pears" } else { "getSessionContext" };
        call(door, &next.client, another).await.unwrap();
        assert_gets_no_hit(&rig, &next.client).await;
    }
}

#[tokio::test]
async fn one_token_that_is_refused_again_and_again_pushes_no_other_out_of_the_file() {
    // A file of this size keeps 64 refused tokens.
    let (rig, small) = (Rig::new(Door::JsonRpc).await, [("MAX_BYTES", "64KiB")]);
    let first = rig.persistent(&small).await;
    rig.warm(&first.client).await;
    rig.refuse(&first.client).await;
    for _ in 0..100 {
        rig.refuse(&first.client.with_token("wrong")).await;
    }
    first.end(Signal::TERM).await;
    let next = rig.persistent(&small).await;
    call(rig.door, &next.client, "getSessionContext").await.unwrap();
    assert_gets_no_hit(&rig, &next.client).await;
}
