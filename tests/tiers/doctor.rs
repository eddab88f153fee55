//! `doctor` names what is wrong with a tier, and says what to do.

use std::process::Stdio;

use rustix::process::Signal;

use crate::{busy::lock, rig::*, server::*, support::*};

/// The finding on `subject`, with the line after it.
async fn finding(rig: &Rig, subject: &str, args: &[&str]) -> String {
    let mut doctor = binary();
    doctor.args(["doctor", "--upstream", rig.relay.url(), "--redis-timeout", "20", "--listen"]);
    doctor.arg(format!("unix:{}", rig.path("unused.sock").display())).args(args);
    let out = String::from_utf8(soon(doctor.output()).await.unwrap().stdout).unwrap();
    let lines = out.lines().skip_while(|line| line.split_whitespace().nth(1) != Some(subject));
    lines.take(2).collect::<Vec<_>>().join("\n")
}

#[track_caller]
fn assert_says(finding: &str, [mark, cause, remedy]: [&str; 3]) {
    let (what, mend) = finding.split_once("to mend: ").unwrap_or((finding, ""));
    assert!(what.starts_with(mark) && what.contains(cause) && mend.contains(remedy), "{finding}");
}

#[tokio::test]
async fn a_redis_that_refuses_is_a_fault_with_its_cause() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::start().await);
    let check = async |url: &str| finding(&rig, "redis", &["--redis-url", url]).await;
    assert_says(&check(&redis.url()).await, ["ok", "single node", ""]);
    assert_eq!(redis.keys("*").await.len(), 0);
    for (refusal, cause, remedy) in [
        (Refusal::Full, "full", "maxmemory"),
        (Refusal::ReadOnly, "read-only replica", "primary"),
        (Refusal::WritableReplica, "replica", "primary"),
        (Refusal::TooFewReplicas, "min-replicas-to-write", "replicas"),
        (Refusal::CannotSave, "cannot save", "disk"),
        (Refusal::Denies("hset"), "ACL denies", "+@write"),
        (Refusal::Denies("pexpireat"), "PEXPIREAT", "+@write"),
        (Refusal::Denies("info"), "INFO", "+info"),
        (Refusal::Denies("evalsha"), "evalsha", "+evalsha"),
    ] {
        redis.refuse(refusal, true).await;
        assert_says(&check(&redis.url()).await, ["FAULT", cause, remedy]);
        redis.refuse(refusal, false).await;
    }
    redis.query::<()>(&["ACL", "SETUSER", "a", "on", ">secret", "~other:*", "+@all"]).await;
    for (account, cause, remedy) in [("a:secret", "ACL", "PREFIX"), ("a:wrong", "password", "URL")]
    {
        let url = redis.url().replace("//", &format!("//{account}@"));
        assert_says(&check(&url).await, ["FAULT", cause, remedy]);
    }
}

#[tokio::test]
async fn what_costs_a_fleet_its_hits_is_a_warning() {
    let (rig, redis) = (Rig::new(Door::JsonRpc).await, Redis::with_date().await);
    let url = redis.url();
    let check = async || finding(&rig, "redis", &["--redis-url", &url]).await;
    let finds = async |cause| until(async || check().await.contains(cause)).await;
    let replica = rig.replica(&redis, &[]).await;
    finds("other settings").await;
    rig.write_in_vain(&replica.client).await;
    assert_says(&check().await, ["warn", "unknown effect", "wait"]);
    replica.end(Signal::KILL).await;
    redis.date().set(-3_600_000);
    assert_says(&check().await, ["warn", "set back", "NTP"]);
    assert_says(&check().await, ["warn", "from this machine's", "NTP"]);

    redis.query::<()>(&["SETRANGE", "ballast", "30000000", "x"]).await;
    let memory: String = redis.query(&["INFO", "memory"]).await;
    let used = memory.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap();
    let limit = used.parse::<u64>().unwrap() * 21 / 20;
    redis.query::<()>(&["CONFIG", "SET", "maxmemory", &limit.to_string()]).await;
    assert_says(&check().await, ["warn", "of maxmemory", "allkeys-lru"]);

    redis.query::<()>(&["ACL", "SETUSER", "a", "on", ">secret", "~*", "+@all", "-hset"]).await;
    let _denied = rig.start(&[("REDIS_URL", &url.replace("//", "//a:secret@"))]).await;
    finds("turning away another client").await;
}

#[tokio::test]
async fn a_primary_that_can_be_failed_over_is_a_warning_until_it_would_stop_by_itself() {
    let rig = Rig::new(Door::JsonRpc).await;
    let primary = Redis::with(&["--repl-diskless-sync-delay", "0"]).await;
    let standby = Redis::with(&["--replicaof", "127.0.0.1", &primary.port.to_string()]).await;
    let replication = async || primary.query::<String>(&["INFO", "replication"]).await;
    until(async || replication().await.contains("state=online")).await;
    let check = async || finding(&rig, "redis", &["--redis-url", &primary.url()]).await;
    assert_says(&check().await, ["warn", "Sentinel", "min-replicas-to-write"]);

    primary.query::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]).await;
    assert_says(&check().await, ["ok", "single node", ""]);
    let replica = rig.replica(&primary, &[]).await;
    rig.warm(&replica.client).await;
    // This is how Sentinel promotes a standby. The write is one that only the new primary hears of.
    standby.query::<()>(&["REPLICAOF", "NO", "ONE"]).await;
    let count = rig.land();
    until(async || rig.read(&replica.client).await == Got::Miss(count)).await;
}

#[tokio::test]
async fn a_sentinel_in_place_of_its_primary_is_a_fault() {
    let rig = Rig::new(Door::JsonRpc).await;
    let (config, port) = (rig.path("sentinel.conf"), free_port());
    std::fs::write(&config, format!("bind 127.0.0.1\nport {port}\n")).unwrap();
    let mut sentinel = tokio::process::Command::new("redis-server");
    sentinel.arg(config).arg("--sentinel").stdout(Stdio::null()).kill_on_drop(true);
    let _sentinel = sentinel.spawn().unwrap();
    until(async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    let found =
        finding(&rig, "redis", &["--redis-url", &format!("redis://127.0.0.1:{port}")]).await;
    assert_says(&found, ["FAULT", "Sentinel", "primary"]);
}

#[tokio::test]
async fn a_busy_file_is_a_warning_and_another_programs_a_fault() {
    for (is_ours, expected) in
        [(true, ["warn", "busy", "backup"]), (false, ["FAULT", "another program's", "PERSIST"])]
    {
        let rig = Rig::new(Door::JsonRpc).await;
        match is_ours {
            true => rig.persistent(&[]).await.end(Signal::TERM).await,
            false => drop(lock(&rig, "CREATE TABLE notes (id)")),
        }
        let (_backup, path) = (lock(&rig, "BEGIN EXCLUSIVE"), rig.path("cache.db"));
        assert_says(
            &finding(&rig, "persist", &["--persist", path.to_str().unwrap()]).await,
            expected,
        );
    }
}
