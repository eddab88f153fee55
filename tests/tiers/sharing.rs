//! Replicas on a healthy Redis.

use std::time::Duration;

use cstp_cache::internal::Clock;
use rustix::process::Signal;
use serde_json::json;
use tokio::process::Command;

use crate::{
    rig::{Door, Got, Rig},
    server::*,
    support::*,
};

async fn pair(changes: &[(&str, &str)]) -> (Backend, Redis, Replica, Replica) {
    let (backend, redis) = (Backend::start().await, Redis::start().await);
    let a = Replica::start(backend.relay.url(), &redis.url(), changes).await;
    let b = Replica::start(backend.relay.url(), &redis.url(), changes).await;
    (backend, redis, a, b)
}

#[tokio::test]
async fn replicas_share_entries_and_drop_them_selectively() {
    let (backend, _redis, a, b) = pair(&[]).await;
    let security = json!({"query": "Keys", "filters": {"category": "security"}});
    let first = a.client.call("queryDecisions", &security).await;
    a.list().await;
    a.client.call("getDecision", json!({"id": "ffffffff"})).await;
    assert_eq!(b.client.call("queryDecisions", &security).await.text, first.text);
    assert_eq!(b.list().await.cache(), EXACT);
    assert_eq!(b.client.call("getDecision", json!({"id": "ffffffff"})).await.cache(), NEGATIVE);
    assert_eq!(backend.relay.seen().len(), 3);

    let id = a.client.record("Seen on every replica", "process").await;
    assert!(b.list().await.text.contains(&id));
    assert_eq!(b.client.call("getDecision", json!({"id": "ffffffff"})).await.cache(), MISS);
    assert_eq!(b.client.call("queryDecisions", &security).await.cache(), EXACT);
    assert_eq!(b.client.with_token("wrong").call("queryDecisions", &security).await.status, 401);
}

#[tokio::test]
async fn a_write_that_reports_failure_reaches_the_other_replica_and_a_refused_one_drops_nothing() {
    let (backend, _redis, a, b) = pair(&[]).await;
    let id = a.client.record("Partly applied", "process").await;
    let (get, update) = (json!({"id": id}), json!({"id": id, "updates": {"confidence": 0.25}}));
    b.client.call("getDecision", &get).await;
    a.client.with_token("wrong").call("updateDecision", &update).await;
    assert_eq!(b.client.call("getDecision", &get).await.cache(), EXACT);

    backend.relay.next("updateDecision", Step::ApplyAndFail(500));
    a.client.call("updateDecision", &update).await;
    assert_eq!(b.client.call("getDecision", &get).await.result()["decision"]["confidence"], 0.25);
}

#[tokio::test]
async fn a_slow_read_is_neither_joined_nor_stored_after_another_replicas_write() {
    let (backend, _redis, a, b) = pair(&[]).await;
    let gate = backend.relay.hold_reply("listDecisions");
    let slow = b.client.spawn("listDecisions", "{}");
    gate.arrived().await;
    let id = a.client.record("Overtake from afar", "process").await;
    assert!(b.list().await.text.contains(&id));
    gate.open();
    assert!(!slow.await.unwrap().text.contains(&id));
    for replica in [&a, &b] {
        assert!(replica.list().await.text.contains(&id));
    }
}

#[tokio::test]
async fn no_replica_caches_what_a_write_of_unknown_effect_touches() {
    let (backend, _redis, a, b) = pair(&[]).await;
    b.warm().await;
    backend.relay.next("recordDecision", Step::HangUp);
    a.client.call("recordDecision", json!({"decision": "Lost"})).await;
    for _ in 0..2 {
        assert_eq!(b.list().await.cache(), MISS);
    }
}

#[tokio::test]
async fn a_cold_key_on_two_replicas_makes_one_call_and_a_failure_passes_it_on() {
    // A claim lapses after this, so a try that took longer shows nothing.
    const CLAIM: Duration = Duration::from_secs(5);
    for (status, calls) in [(200, 1), (500, 2)] {
        until(async || {
            let (backend, _redis, a, b) = pair(&[]).await;
            let (gate, started) = (Gate::default(), Clock::default().now());
            backend.relay.next(
                "listDecisions",
                Step::Answer(Some(gate.clone()), status, r#"{"result":{}}"#.into()),
            );
            let first = a.client.spawn("listDecisions", "{}");
            gate.arrived().await;
            let second = b.client.spawn("listDecisions", "{}");
            until(async || b.metric("waits") == 1 || second.is_finished()).await;
            gate.open();
            assert_eq!(first.await.unwrap().status, status);
            second.await.unwrap().result();
            let in_time = Clock::default().now() < started + CLAIM;
            assert!(!in_time || backend.relay.count("listDecisions") == calls);
            in_time
        })
        .await;
    }
}

#[tokio::test]
async fn an_entry_keeps_its_first_deadline_on_another_replica() {
    let (backend, redis, a, _) = pair(&[]).await;
    a.list().await;
    // As if it had been read fifty minutes ago.
    let entry = redis.keys("*:entry:*").await.remove(0);
    for time in ["born", "expires"] {
        redis.query::<i64>(&["HINCRBY", &entry, time, "-3000000"]).await;
    }
    let clock = Clock::manual();
    let long = ["ttl", "negative_ttl", "idle"].map(|name| (name, "1h"));
    let url = redis.url();
    let settings = [&long[..], &[("redis_url", &url), ("redis_timeout", "2m")]].concat();
    let late = sidecar(backend.relay.url(), &settings, &clock).await;
    let client = Client::new(&late.url(), Some(token(0)));
    let hit = client.call("listDecisions", "{}").await;
    assert!(hit.headers["age"].to_str().unwrap().parse::<u64>().unwrap() >= 3000);

    redis.query::<i64>(&["DEL", &entry]).await;
    assert_eq!(client.call("listDecisions", "{}").await.cache(), EXACT);
    clock.advance(Duration::from_secs(600));
    assert_eq!(client.call("listDecisions", "{}").await.cache(), MISS);
}

#[tokio::test]
async fn a_rewording_hits_on_another_replica_with_the_embedding_that_travelled() {
    until(async || rewording_hits().await.is_some()).await;
}

async fn rewording_hits() -> Option<()> {
    let (_backend, redis, a, b) = pair(&[("semantic", "on"), ("audit_rate", "0")]).await;
    let reply = a.client.search("deploy config change").await;
    let entry = redis.keys("*:entry:*").await.remove(0);
    until(async || {
        redis.query::<usize>(&["HSTRLEN", &entry, "record"]).await > reply.text.len() + 384 * 4
    })
    .await;

    for _ in 0..2 {
        assert_eq!(
            model_in_time(b.client.search("deploying config changes")).await?.cache(),
            SEMANTIC
        );
    }
    assert_eq!(b.metric("embeddings"), 1);
    a.client.record("Deploy config slowly", "process").await;
    assert_eq!(b.client.search("deploying config changes").await.cache(), MISS);
    Some(())
}

#[tokio::test]
async fn other_backends_and_settings_share_no_entry_and_no_token_is_stored() {
    let (backend, redis, a, _) = pair(&[]).await;
    a.warm().await;
    let (relay, url) = (backend.relay.url(), redis.url());
    let mut others = Vec::new();
    for (upstream, change) in
        [(&*backend.url, ("max", "100")), (relay, ("redis_prefix", "blue")), (relay, ("ttl", "2h"))]
    {
        let other = Replica::start(upstream, &url, &[change]).await;
        other.client.call("listGuardrails", "{}").await;
        assert_eq!(other.list().await.cache(), MISS, "{change:?}");
        others.push(other);
    }
    let id = others[2].client.record("Other settings, same backend", "process").await;
    assert!(a.list().await.text.contains(&id));

    redis.query::<()>(&["CONFIG", "SET", "rdbcompression", "no"]).await;
    for key in redis.keys("*").await {
        assert!(redis.query::<i64>(&["PTTL", &key]).await != -1, "{key} never expires");
        let dump: Vec<u8> = redis.query(&["DUMP", &key]).await;
        assert!(!format!("{key}{}", String::from_utf8_lossy(&dump)).contains(token(0)));
    }
}

#[tokio::test]
async fn a_three_node_cluster_works_with_any_prefix() {
    let mut nodes = Vec::new();
    for _ in 0..3 {
        nodes.push(
            Redis::with(&["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()])
                .await,
        );
    }
    let addresses = nodes.iter().map(|node| format!("127.0.0.1:{}", node.port));
    let created = Command::new("redis-cli")
        .args(["--cluster", "create"])
        .args(addresses)
        .arg("--cluster-yes")
        .output();
    assert!(soon(created).await.unwrap().status.success());
    for node in &nodes {
        until(async || {
            node.query::<String>(&["CLUSTER", "INFO"]).await.contains("cluster_state:ok")
        })
        .await;
    }

    let backend = Backend::start().await;
    for prefix in ["plain", "a{}b", "{}{}", "{own}", "a{", "}{}{b}"] {
        let mut replicas = Vec::new();
        for node in &nodes {
            let changes = [("redis_prefix", prefix)];
            replicas.push(Replica::start(backend.relay.url(), &node.url(), &changes).await);
        }
        for writer in &replicas {
            let id = writer.client.record("Across the cluster", "process").await;
            backend.relay.take_names();
            for replica in &replicas {
                assert!(replica.list().await.text.contains(&id));
            }
            assert_eq!(backend.relay.count("listDecisions"), 1, "{prefix}");
        }
    }
}

#[tokio::test]
async fn tls_and_a_password_work_and_the_password_is_never_logged() {
    let (backend, folder) = (Backend::start().await, tempfile::tempdir().unwrap());
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    std::fs::write(&cert, identity.cert.pem()).unwrap();
    std::fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
    let port = free_port().to_string();
    let _redis = Redis::with(&[
        "--tls-port",
        &port,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
        "--tls-auth-clients",
        "no",
        "--requirepass",
        "hunter2",
    ])
    .await;

    for (password, second_read) in [("hunter2", EXACT), ("hunter3", MISS)] {
        let mut command = command();
        command.env("SSL_CERT_FILE", &cert).env_remove("SSL_CERT_DIR");
        let url = format!("rediss://:{password}@localhost:{port}");
        let process = Process::start(
            command,
            &backend.url,
            &[("REDIS_URL", &url), ("REDIS_TIMEOUT", "2m"), ("TTL", "1h"), ("LOG", "trace")],
        )
        .await;
        process.client().search(password).await.result();
        assert_eq!(process.client().search(password).await.cache(), second_read);
        assert!(!process.log().contains("hunter"), "{}", process.log());
    }
}

#[tokio::test]
async fn a_refresh_that_cannot_be_stored_leaves_the_older_answer_in_neither_tier() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
    let small = [("MAX_BYTES", "64KiB")];
    let refresh = async |client: &Client| {
        rig.warm(client).await;
        let count = rig.land();
        let too_large = json!({"counts": [count], "padding": "x".repeat(100_000)});
        rig.relay.answer("listDecisions", too_large);
        assert_eq!(rig.read(&client.with("cache-control", "no-cache")).await, Got::Miss(count));
        count
    };

    let replica = rig.replica(&redis, &small).await;
    let count = refresh(&replica.client).await;
    assert_eq!(rig.read(&replica.client).await, Got::Miss(count));

    let first = rig.persistent(&small).await;
    let count = refresh(&first.client).await;
    first.end(Signal::TERM).await;
    assert_eq!(rig.read(&rig.persistent(&small).await.client).await, Got::Miss(count));
}
