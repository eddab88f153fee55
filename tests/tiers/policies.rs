//! Replicas with different MCP policies, as in a rolling change.

use crate::{rig::*, server::*};

fn with_drops(drops: &str) -> String {
    format!("{POLICY}[[tool]]\nname = 'set_apples'\ndrops = ['{drops}']\n")
}

#[tokio::test]
async fn a_write_narrowed_by_one_policy_reaches_the_replicas_with_another() {
    let (rig, redis) = (Rig::new(Door::Mcp).await, Redis::start().await);
    let mut replicas = vec![rig.replica(&redis, &[]).await];
    for (file, drops) in [("a", "get_apples"), ("a", "get_apples"), ("b", "*_apples")] {
        let policy = rig.policy(file, &with_drops(drops));
        replicas.push(rig.replica(&redis, &[("MCP_POLICY", &policy)]).await);
    }
    for writer in &replicas {
        for reader in &replicas {
            rig.warm(&reader.client).await;
            let count = rig.write(&writer.client).await;
            assert_eq!(rig.read(&reader.client).await, Got::Miss(count));
        }
    }
}

#[tokio::test]
async fn it_stays_narrow_among_those_with_the_same_even_when_it_may_land_late() {
    let (rig, redis) = (Rig::new(Door::Mcp).await, Redis::start().await);
    let policy = rig.policy("narrow", &with_drops("get_apples"));
    let narrow = [("MCP_POLICY", &*policy)];
    let (a, b) = (rig.replica(&redis, &narrow).await, rig.replica(&redis, &narrow).await);
    let other = rig.replica(&redis, &[]).await;
    let pears_hit = async |node: &Node| call(Door::Mcp, &node.client, "get_pears").await.unwrap().1;
    crate::support::until(async || pears_hit(&b).await).await;
    for writer in [&a, &b, &a] {
        rig.write(&writer.client).await;
        assert!(pears_hit(&b).await);
    }

    rig.warm(&other.client).await;
    rig.write_in_vain(&a.client).await;
    assert!(pears_hit(&b).await);
    rig.read(&other.client).await;
    let count = rig.land();
    assert_eq!(rig.read(&other.client).await, Got::Miss(count));
}
