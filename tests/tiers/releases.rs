//! This build beside an earlier release, which `scripts/test` builds from the git history.
//! `CSTP_TEST_EARLIER_BINARY` names another program to use in its place.
//!
//! `formats` checks stored samples instead, and so needs no other binary.

use std::{env, path::PathBuf};

use cstp_cache::internal::proto::{
    LookupRequest, Outcome, StoreRequest, lookup_response, store_request,
};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{
    rig::{Door, Got, Node, Rig, binary},
    server::Redis,
    support::*,
};

const DOORS: [Door; 4] = [Door::JsonRpc, Door::Grpc, Door::Mcp, Door::LookAside];

fn earlier() -> Command {
    let built = concat!(env!("CARGO_TARGET_TMPDIR"), "/../earlier/cstp-cache");
    let path = PathBuf::from(env::var_os("CSTP_TEST_EARLIER_BINARY").unwrap_or(built.into()));
    assert!(path.is_file(), "{} is missing: run scripts/test once", path.display());
    command_of(path)
}

/// A replica of the earlier release, and one of this build.
async fn mixed_pair(rig: &Rig, redis: &Redis) -> (Node, Node) {
    let old = rig.start_program(earlier(), &[("REDIS_URL", &redis.url())]).await;
    let new = rig.replica(redis, &[]).await;
    for node in [&old, &new] {
        rig.warm(&node.client).await;
    }
    (old, new)
}

/// Looks up a tagged value, and stores it on a miss. Returns whether it was a hit.
async fn tagged_value_hits(client: &Client) -> bool {
    let question = LookupRequest {
        namespace: "tools".into(),
        tenant: "acme/eu".into(),
        params_json: r#"{"n": 1}"#.into(),
        text: Some("Which tools send mail?".into()),
        tags: vec!["gateway".into()],
        ..Default::default()
    };
    match client.cache().lookup(question).await.unwrap().into_inner().result {
        Some(lookup_response::Result::Value(value)) => {
            assert_eq!(value, "[1]");
            true
        }
        Some(lookup_response::Result::Lease(lease)) => {
            let result = Some(store_request::Result::Value("[1]".into()));
            let store = StoreRequest { lease, result, ..Default::default() };
            client.cache().store(store).await.unwrap();
            false
        }
        None => false,
        other => panic!("{other:?}"),
    }
}

/// The earlier release stores an answer of each cached kind and stops. This build must then give
/// each of them as a hit, and drop them on a write.
async fn assert_every_kind_opens(tier: (&str, &str)) {
    let backend = Backend::start().await;
    let id = backend.direct().record("Deploy config changes in stages", "process").await;
    let action = json!({"description": "Deploy config change", "stakes": "low"});
    let reads = [
        ("queryDecisions", json!({"query": "Deploy config change"})),
        ("queryDecisions", json!({"query": "keys", "filters": {"category": "security"}})),
        ("getCalibration", json!({})),
        ("getSessionContext", json!({"taskDescription": "deploy"})),
        ("getSessionContext", json!({"format": "markdown"})),
        ("getDecision", json!({"id": id})),
        ("getDecision", json!({"id": "ffffffff"})),
        ("preAction", json!({"action": action, "options": {"autoRecord": false}})),
        ("listDecisions", json!({})),
    ];
    let settings = [tier, ("TTL", "1h"), ("NEGATIVE_TTL", "1h"), ("REDIS_TIMEOUT", "20")];

    let process = Process::start(earlier(), backend.relay.url(), &settings).await;
    let old = Node { client: process.client(), process };
    let mut stored = Vec::<Value>::new();
    for (method, params) in &reads {
        until(async || old.client.call(method, params).await.cache().contains("hit")).await;
        stored.push(old.client.call(method, params).await.json());
    }
    until(async || tagged_value_hits(&old.client).await).await;
    old.end(Signal::TERM).await;

    let process = Process::start(binary(), backend.relay.url(), &settings).await;
    let new = Node { client: process.client(), process };
    if tier.0 == "REDIS_URL" {
        new.trusts_redis().await;
    }
    for ((method, params), stored) in reads.iter().zip(stored) {
        let reply = new.client.call(method, params).await;
        assert!(reply.cache().contains("hit"), "{method} {params}: {}", reply.cache());
        // The guardrails of a `preAction` are checked anew, so that part of its answer may differ.
        let part = if *method == "preAction" { "/result/relevantDecisions" } else { "" };
        assert_eq!(reply.json().pointer(part).unwrap(), stored.pointer(part).unwrap());
    }
    assert!(tagged_value_hits(&new.client).await);

    let id = new.client.record("Written after the upgrade", "process").await;
    assert!(new.client.call("listDecisions", "{}").await.text.contains(&id));
    new.client.post("/v1/invalidate", r#"{"tag": "gateway"}"#).await;
    assert!(!tagged_value_hits(&new.client).await);
}

#[tokio::test]
async fn every_kind_of_answer_in_its_file_opens() {
    let folder = tempfile::tempdir().unwrap();
    assert_every_kind_opens(("PERSIST", folder.path().join("cache.db").to_str().unwrap())).await;
}

#[tokio::test]
async fn every_kind_of_answer_that_it_put_in_redis_opens() {
    let redis = Redis::start().await;
    assert_every_kind_opens(("REDIS_URL", &redis.url())).await;
}

#[tokio::test]
async fn what_each_door_saved_opens_and_a_write_drops_it() {
    for door in DOORS {
        let rig = Rig::new(door).await;
        let file = rig.path("cache.db");
        let old = rig.start_program(earlier(), &[("PERSIST", file.to_str().unwrap())]).await;
        rig.warm(&old.client).await;
        old.end(Signal::TERM).await;

        let new = rig.persistent(&[]).await;
        assert_eq!(rig.read(&new.client).await, Got::Hit(0), "{door:?}");
        let count = rig.write(&new.client).await;
        assert_eq!(rig.read(&new.client).await, Got::Miss(count), "{door:?}");
    }
}

#[tokio::test]
async fn mixed_replicas_see_each_others_writes_at_every_door() {
    for door in DOORS {
        let (rig, redis) = (Rig::new(door).await, Redis::start().await);
        let (old, new) = mixed_pair(&rig, &redis).await;
        for (reader, writer) in [(&old, &new), (&new, &old)] {
            rig.warm(&reader.client).await;
            let count = rig.write(&writer.client).await;
            assert_eq!(rig.read(&reader.client).await, Got::Miss(count), "{door:?}");
        }
    }
}

#[tokio::test]
async fn mixed_replicas_keep_each_others_quarantines() {
    for writer_is_old in [true, false] {
        let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
        let (old, new) = mixed_pair(&rig, &redis).await;
        let (reader, writer) = if writer_is_old { (new, old) } else { (old, new) };
        rig.call_in_vain(&writer.client, "recordDecision", 504).await;
        assert_eq!(rig.read(&reader.client).await, Got::Miss(0));
        let count = rig.land();
        assert_eq!(rig.read(&reader.client).await, Got::Miss(count));
    }
}

#[tokio::test]
async fn mixed_replicas_see_each_others_look_aside_invalidations() {
    let (rig, redis) = (Rig::new(Door::LookAside).await, Redis::start().await);
    let (old, new) = mixed_pair(&rig, &redis).await;
    let key = json!({"namespace": "tools", "params": {"n": 1}, "text": "Which tools send mail?"});
    for target in [
        json!({"tag": "gateway"}),
        json!({"tenant": "acme"}),
        json!({"namespace": "tools"}),
        json!({"key": key, "tenant": "acme/eu"}),
        json!({"all": true}),
    ] {
        for (reader, writer) in [(&old, &new), (&new, &old)] {
            until(async || tagged_value_hits(&reader.client).await).await;
            assert_eq!(writer.client.post("/v1/invalidate", target.to_string()).await.status, 200);
            assert!(!tagged_value_hits(&reader.client).await, "{target}");
        }
    }
}

#[tokio::test]
async fn mixed_replicas_see_each_others_vector_writes() {
    let (rig, redis) = (Rig::new(Door::LookAside).await, Redis::start().await);
    let (old, new) = mixed_pair(&rig, &redis).await;
    // The first search of a new line is always the same one.
    let search = async |node: &Node| Line::default().search(&node.client).await;
    for (reader, writer) in [(&old, &new), (&new, &old)] {
        until(async || search(reader).await == Outcome::Exact).await;
        let mut line = Line::default();
        let write = line.begin_delete(&writer.client).await;
        line.end_delete(&writer.client, write).await;
        assert_eq!(search(reader).await, Outcome::Miss);
    }

    let mut line = Line::default();
    line.search_until_near(&new.client).await;
    let write = line.begin_delete(&old.client).await;
    assert_eq!(line.search(&new.client).await, Outcome::Miss);
    line.end_delete(&old.client, write).await;
    line.search_until_near(&new.client).await;
}
