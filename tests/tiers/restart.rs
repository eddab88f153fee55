//! A warm restart from the SQLite file.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, time::Duration};

use cstp_cache::internal::{Clock, Server, Settings, proto::ExplainRequest};
use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::{
    server::{model_in_time, stop},
    support::*,
};

struct Rig {
    backend: Backend,
    clock: Clock,
    path: PathBuf,
    folder: TempDir,
}

impl Rig {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            backend: Backend::start().await,
            clock: Clock::manual(),
            path: folder.path().join("cache.db"),
            folder,
        }
    }

    fn file(&self) -> &str {
        self.path.to_str().unwrap()
    }

    /// One life of a sidecar, from start to clean stop.
    async fn run<T>(&self, changes: &[(&str, &str)], work: impl AsyncFnOnce(&Client) -> T) -> T {
        let server = sidecar(
            self.backend.relay.url(),
            &[changes, &[("persist", self.file())]].concat(),
            &self.clock,
        )
        .await;
        let output = work(&Client::new(&server.url(), Some(token(0)))).await;
        stop(server).await;
        output
    }

    async fn lists(&self, changes: &[(&str, &str)]) -> String {
        self.run(changes, async |client| {
            client.call("listDecisions", "{}").await.cache().to_owned()
        })
        .await
    }
}

#[tokio::test]
async fn entries_come_back_with_their_remaining_life_and_counts() {
    let rig = Rig::new().await;
    rig.run(&[], async |client| {
        for _ in 0..3 {
            client.search("deploy").await;
        }
    })
    .await;
    assert_eq!(fs::metadata(&rig.path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!String::from_utf8_lossy(&fs::read(&rig.path).unwrap()).contains(token(0)));

    rig.clock.advance(Duration::from_secs(20));
    rig.run(&[], async |client| {
        let request = ExplainRequest {
            method: "cstp.queryDecisions".into(),
            params_json: r#"{"query":"deploy"}"#.into(),
            ..Default::default()
        };
        assert!(
            client
                .cache()
                .explain(request)
                .await
                .unwrap()
                .into_inner()
                .reason
                .ends_with("hit count is 2")
        );
        let hit = client.search("DEPLOY").await;
        assert_eq!(
            (hit.cache(), hit.headers["age"].to_str().unwrap(), &hit.result()["query"]),
            (EXACT, "20", &json!("DEPLOY"))
        );
        assert_eq!(client.with_token("wrong").search("deploy").await.status, 401);
        client.call("listGuardrails", "{}").await;
        rig.clock.advance(Duration::from_secs(10));
        assert_eq!(client.search("deploy").await.cache(), MISS);
    })
    .await;
}

#[tokio::test]
async fn a_write_drops_saved_entries_selectively_even_with_the_cache_off() {
    let rig = Rig::new().await;
    let lists = async |client: &Client| {
        let mut statuses = Vec::new();
        for category in ["process", "security"] {
            statuses.push(
                client
                    .call("listDecisions", json!({"category": category}))
                    .await
                    .cache()
                    .to_owned(),
            );
        }
        statuses
    };
    rig.run(&[], lists).await;
    rig.run(&[("enabled", "false")], async |client| {
        client.record("While switched off", "process").await;
        client.with_token("wrong").call("reindex", "{}").await;
    })
    .await;
    assert_eq!(rig.run(&[], lists).await, [MISS, EXACT]);
}

#[tokio::test]
async fn embeddings_are_saved_too() {
    until(async || {
        let (rig, on) = (Rig::new().await, [("semantic", "on"), ("audit_rate", "0")]);
        rig.run(&on, async |client| client.search("deploy config change").await).await;
        rig.run(&on, async |client| {
            let reworded = model_in_time(client.search("deploying config changes")).await;
            let Some(reworded) = reworded else { return false };
            assert_eq!(reworded.cache(), SEMANTIC);
            assert_eq!(client.call("getMetrics", "{}").await.result()["cache"]["embeddings"], 1);
            true
        })
        .await
    })
    .await;
}

#[tokio::test]
async fn entries_saved_under_other_settings_are_not_loaded() {
    let rig = Rig::new().await;
    assert_eq!(
        [rig.lists(&[]).await, rig.lists(&[("max", "5")]).await, rig.lists(&[("ttl", "5")]).await],
        [MISS, EXACT, MISS]
    );
}

#[tokio::test]
async fn the_file_stays_within_the_byte_limit_and_keeps_the_latest() {
    let (rig, limit) = (Rig::new().await, [("max_bytes", "256KiB"), ("max", "1000")]);
    rig.run(&limit, async |client| {
        for offset in (0..200).rev() {
            rig.backend.relay.answer("listDecisions", json!({"padding": "x".repeat(5000)}));
            client.call("listDecisions", json!({"offset": offset})).await;
            assert!(fs::metadata(&rig.path).unwrap().len() <= 256 << 10);
        }
    })
    .await;
    assert_eq!(rig.lists(&limit).await, EXACT);
    rig.lists(&[("max_bytes", "64KiB")]).await;
    assert!(fs::metadata(&rig.path).unwrap().len() <= 64 << 10);
}

#[tokio::test]
async fn a_damaged_or_newer_file_is_set_aside_unchanged() {
    let rig = Rig::new().await;
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| *bytes = b"not a database, but somebody's notes".repeat(50),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| {
            let inside_an_entry =
                bytes.windows(10).rposition(|window| window == b"confidence").unwrap();
            bytes[inside_an_entry] ^= 1;
        },
        // The format version, in SQLite's header.
        |bytes| bytes[63] = 2,
    ];
    rig.lists(&[]).await;
    for (number, damage) in damages.into_iter().enumerate() {
        let mut bytes = fs::read(&rig.path).unwrap();
        damage(&mut bytes);
        fs::write(&rig.path, &bytes).unwrap();
        assert_eq!([rig.lists(&[]).await, rig.lists(&[]).await], [MISS, EXACT], "damage {number}");
        assert!(
            fs::read(rig.folder.path().join(format!("cache.db.set-aside-{}", number + 1))).unwrap()
                == bytes
        );
    }
}

#[tokio::test]
async fn another_programs_database_is_left_alone() {
    let rig = Rig::new().await;
    rusqlite::Connection::open(&rig.path)
        .unwrap()
        .execute_batch("CREATE TABLE decisions (id)")
        .unwrap();
    let before = fs::read(&rig.path).unwrap();
    assert_eq!([rig.lists(&[]).await, rig.lists(&[]).await], [MISS, MISS]);
    assert!(fs::read(&rig.path).unwrap() == before);
}

#[tokio::test]
async fn a_file_in_use_is_refused_by_name() {
    assert_a_second_start_is_refused(&Rig::new().await).await;
}

#[tokio::test]
async fn so_is_one_behind_a_link_that_led_nowhere_at_the_first_start() {
    let rig = Rig::new().await;
    std::os::unix::fs::symlink("elsewhere.db", &rig.path).unwrap();
    assert_a_second_start_is_refused(&rig).await;
}

async fn assert_a_second_start_is_refused(rig: &Rig) {
    let settings = Settings::with(&[
        ("persist", rig.file()),
        ("listen", "127.0.0.1:0"),
        ("upstream", &rig.backend.url),
    ])
    .unwrap();
    let refusal = rig
        .run(&[], async |_| {
            Server::start(settings, Clock::manual()).await.err().unwrap().to_string()
        })
        .await;
    assert!(refusal.contains(rig.file()) && refusal.contains("in use"), "{refusal}");
}

#[tokio::test]
async fn a_full_disk_costs_only_persistence() {
    let rig = Rig::new().await;
    // Under a limit on file size, writes fail as on a full disk.
    let mut limited = tokio::process::Command::new("sh");
    limited
        .args([
            "-c",
            r#"trap "" XFSZ; ulimit -f 200; exec "$0" "$@""#,
            env!("CARGO_BIN_EXE_cstp-cache"),
        ])
        .kill_on_drop(true);
    let settings = [("PERSIST", rig.file()), ("TTL", "1h")];
    let mut process = Process::start(limited, rig.backend.relay.url(), &settings).await;
    let client = process.client();
    client.call("listDecisions", "{}").await;
    rig.backend.relay.answer("getCalibration", json!({"padding": "x".repeat(1 << 20)}));
    client.call("getCalibration", "{}").await;
    until(async || process.log().contains("persistence is off")).await;

    assert_eq!(client.call("getCalibration", "{}").await.cache(), EXACT);
    let id = client.record("Written with the disk full", "process").await;
    process.signal(Signal::KILL);
    process.wait().await;
    let restarted = Process::serve(rig.backend.relay.url(), &settings).await;
    assert!(restarted.client().call("listDecisions", "{}").await.text.contains(&id));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_hundred_kills_during_writes_bring_back_nothing_stale() {
    let (ledger, folder, mut rng) =
        (Ledger::start().await, tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let path = folder.path().join("cache.db");
    let mut warm_hits = 0;
    for round in 0..100 {
        // No write lands late here, and a quarantine would leave no entry to bring back.
        let settings = [("PERSIST", path.to_str().unwrap()), ("TTL", "1h"), ("QUARANTINE", "0")];
        let mut process = Process::serve(&ledger.url, &settings).await;
        assert!(!process.log().contains("set aside"), "{}", process.log());
        // Whatever the backend has applied counts, as nothing was written around the sidecar.
        ledger.settle().await;
        let (client, hits) = (process.client(), ledger.hits());
        for filter in [None, Some(0), Some(1), Some(2)] {
            assert!(ledger.read(&client, filter, 0, 0).await);
        }
        warm_hits += ledger.hits() - hits;

        let caller = |category: Option<usize>| {
            let (ledger, client) = (ledger.clone(), client.clone());
            tokio::spawn(async move {
                while match category {
                    Some(category) => ledger.write(&client, category, 0).await,
                    None => ledger.read(&client, Some(round % 3), 0, 0).await,
                } {}
            })
        };
        let (goal, callers) =
            (ledger.applied() + rng.u64(1..4), [Some(round % 3), None].map(caller));
        until(async || ledger.applied() >= goal).await;
        process.signal(Signal::KILL);
        process.wait().await;
        for caller in callers {
            caller.await.unwrap();
        }
    }
    assert_eq!(ledger.stale_reads(), 0);
    assert!(warm_hits >= 50, "with {warm_hits} hits after a restart, the test shows little");
}
