//! `stats`, `query`, `invalidate`, `config` and `completions`, run as the real binary.

use std::{fs, process::Stdio};

use cstp_cache::internal::{
    Clock,
    proto::{LookupRequest, StoreRequest, lookup_response, store_request},
};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::{
    support::{EXACT, MISS, Step, World, loopback, sidecar, soon},
    tools::{HOSTILE, cli, cli_in, nowhere, run, run_unread},
};

/// Lines with their columns one space apart.
fn rows(text: &str) -> Vec<String> {
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[tokio::test]
async fn stats_shows_the_running_sidecars_counts() {
    let world = World::start().await;
    for _ in 0..4 {
        world.alice.search("cache").await;
    }
    let shown = rows(&run(&mut cli_in(&world, &["stats"])).await.ok());
    assert!(shown.iter().any(|row| row.ends_with(" KiB), limit 100")), "{shown:#?}");
    for row in ["hit rate 75.0%", "misses 1 (0 collapsed)", "queryDecisions 3 1 0 75.0% 0.00 s"] {
        assert!(shown.contains(&row.to_owned()), "{shown:#?}");
    }
    let json = run(&mut cli_in(&world, &["stats", "--json"])).await.ok();
    let expected = world.alice.call("getMetrics", "{}").await.result();
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), expected);
}

#[tokio::test]
async fn a_watch_follows_the_counts_and_ends_with_its_reader() {
    let world = World::start().await;
    let mut watch = cli_in(&world, &["stats", "--json", "--watch", "20ms"]);
    let mut child = watch.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut misses = async || {
        let line = lines.next_line().await.unwrap().unwrap();
        serde_json::from_str::<Value>(&line).unwrap()["cache"]["misses"].as_u64().unwrap()
    };
    assert_eq!(soon(misses()).await, 0);
    world.alice.search("cache").await;
    soon(async { while misses().await == 0 {} }).await;
    drop(lines);
    assert!(soon(child.wait()).await.unwrap().success());
}

#[tokio::test]
async fn query_shows_how_a_call_was_answered_and_can_explain_it() {
    // A hit's replay would reach the backend at a time of its own.
    let world = World::with(&[("trail", "off")]).await;
    let query = async |args: &[&str]| run(cli_in(&world, &["query"]).args(args)).await;
    let id = world.alice.record("Keep the zebra ledger", "process").await;

    assert!(query(&["--explain", "zebra ledger"]).await.ok().contains("miss"));
    let first = query(&["zebra ledger"]).await.ok();
    assert!(first.contains(MISS) && first.contains(&id) && first.contains("Keep the"), "{first}");
    assert!(query(&["Zebra  Ledger"]).await.ok().contains(EXACT));
    assert!(query(&["--explain", "zebra ledger"]).await.ok().contains("exact"));
    assert_eq!(world.relay.count("queryDecisions"), 1);
    assert!(query(&["--refresh", "zebra ledger"]).await.ok().contains(MISS));
    assert!(query(&["--no-cache", "zebra ledger"]).await.ok().contains("fwd=bypass"));

    let params = json!({"id": id}).to_string();
    let ran = query(&["--json", "--method", "get-decision", "--params", &params]).await;
    assert!(ran.err.contains(MISS), "{ran:?}");
    assert_eq!(serde_json::from_str::<Value>(&ran.ok()).unwrap()["decision"]["id"], id);

    query(&["--method", "nonesuch"]).await.fails_with("-32601");
    query(&["x", "--params", "[1]"]).await.fails_with("--params must be a JSON object");
    run(cli_in(&world, &["query", "x"]).env_remove("CSTP_TOKEN")).await.fails_with("CSTP_TOKEN");
}

#[tokio::test]
async fn other_peoples_text_cannot_steer_the_terminal() {
    let world = World::start().await;
    let found = json!({"decisions": [{"id": HOSTILE, "title": HOSTILE}]});
    let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": 1, "message": HOSTILE}});
    world.relay.answer("queryDecisions", &found);
    world.relay.answer("getStats", &found);
    world.relay.next("ready", Step::Answer(None, 200, error.to_string()));
    for args in [&["x"][..], &["x", "--json"], &["--method", "getStats"], &["--method", "ready"]] {
        let ran = run(cli_in(&world, &["query"]).args(args)).await;
        let all = format!("{}{}", ran.out, ran.err);
        assert!(all.contains("<script>") && !all.contains("\nX-Forged"), "{all}");
        assert!(!all.contains(['\u{1b}', '\u{9b}', '\r', '\u{202e}']), "{all:?}");
        if args.contains(&"--json") {
            assert_eq!(serde_json::from_str::<Value>(&ran.out).unwrap(), found);
        }
    }
}

#[tokio::test]
async fn invalidate_drops_what_it_names_and_needs_the_admin_token() {
    let world = World::with(&[("admin_token", "s3cret")]).await;
    let invalidate = async |args: &[&str]| {
        run(cli_in(&world, &["invalidate", "--admin-token", "s3cret"]).args(args)).await
    };
    let id = world.alice.record("A decision", "process").await;
    world.alice.search("cache").await;
    world.alice.call("getDecision", json!({"id": id})).await;

    run(&mut cli_in(&world, &["invalidate", "--all"])).await.fails_with("ADMIN_TOKEN");
    invalidate(&[]).await.fails_with("required");
    invalidate(&["--all", "--tool", "x"]).await.fails_with("cannot be used with");
    invalidate(&["--tag", "x", "--key", "{}"]).await.fails_with("cannot be used with");
    invalidate(&["--method", "nonesuch"]).await.fails_with("queryDecisions");
    assert_eq!(invalidate(&["--tool", "search"]).await.ok(), "Dropped 0 entries.\n");
    assert_eq!(invalidate(&["--method", "queryDecisions"]).await.ok(), "Dropped 1 entry.\n");
    assert_eq!(invalidate(&["--decision", &id]).await.ok(), "Dropped 1 entry.\n");
    assert_eq!(world.alice.search("cache").await.cache(), MISS);
    assert_eq!(invalidate(&["--all"]).await.ok(), "Dropped 1 entry.\n");
}

#[tokio::test]
async fn invalidate_reaches_look_aside_entries() {
    let world = World::start().await;
    let mut cache = world.alice.cache();
    for (hits, spares) in [
        (&["--tag", "red"][..], &["--tag", "blue"][..]),
        (&["--namespace", "docs"], &["--namespace", "docs", "--tenant", "other"]),
        (&["--tenant", "acme"], &["--tenant", "other"]),
        (
            &["--namespace", "docs", "--key", r#"{"n":1}"#, "--text", "hello"],
            &["--namespace", "docs", "--key", r#"{"n":2}"#, "--text", "hello"],
        ),
    ] {
        let lookup = LookupRequest {
            namespace: "docs".into(),
            params_json: r#"{"n":1}"#.into(),
            text: Some("hello".into()),
            tags: vec!["red".into()],
            tenant: "acme".into(),
            ..Default::default()
        };
        let found = cache.lookup(lookup).await.unwrap().into_inner().result;
        let Some(lookup_response::Result::Lease(lease)) = found else { panic!("{found:?}") };
        let result = Some(store_request::Result::Value("v".into()));
        cache.store(StoreRequest { lease, result, ..Default::default() }).await.unwrap();
        for (args, said) in [(spares, "Dropped 0 entries.\n"), (hits, "Dropped 1 entry.\n")] {
            assert_eq!(
                run(cli_in(&world, &["invalidate"]).args(args)).await.ok(),
                said,
                "{args:?}"
            );
        }
    }
}

#[tokio::test]
async fn commands_find_the_sidecar_wherever_it_listens() {
    let (world, folder) = (World::start().await, TempDir::new().unwrap());
    let (socket, absent) = (format!("unix:{}/c.sock", folder.path().display()), nowhere(&folder));
    let _on_socket = sidecar(world.relay.url(), &[("listen", &socket)], &Clock::manual()).await;
    let address = world.server.address.to_string();
    let everywhere = address.replace("127.0.0.1", "0.0.0.0");
    for args in [
        &["--listen", &socket, "invalidate", "--all"][..],
        &["stats", "--listen", &everywhere],
        &["stats", "--listen", &absent, "--address", &socket],
        &["stats", "--listen", &absent, "--address", &address],
        &["stats", "--listen", &absent, "--address", &format!("http://{address}/cstp")],
    ] {
        run(&mut cli(args)).await.ok();
    }
}

#[tokio::test]
async fn an_absent_silent_or_foreign_listener_is_named() {
    let (world, folder, silent) = (World::start().await, TempDir::new().unwrap(), loopback().await);
    let absent = nowhere(&folder);
    for args in [&["stats"][..], &["query", "x"], &["invalidate", "--all"]] {
        let ran = run(cli(args).args(["--listen", &absent])).await;
        ran.fails_with(&format!("nothing is listening at {absent}"));
    }
    let silent = silent.local_addr().unwrap().to_string();
    for (address, cause) in [
        (&*silent, "did not answer within"),
        (world.relay.url(), "check that it is a cstp-cache"),
        ("ftp://x", "--address must be"),
    ] {
        run(&mut cli(&["stats", "--address", address])).await.fails_with(cause);
    }
}

#[tokio::test]
async fn config_names_each_source_and_masks_secrets() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("cache.toml").display().to_string();
    let text = "max = 7\nttl = 1\nadmin_token = 'hunter2'\nsynonyms = [['k8s', 'kubernetes']]\n\
                [method_ttl]\ngetCalibration = '5m'";
    fs::write(&file, text).unwrap();
    let mut config = cli(&["config", "--config", &file, "--ttl", "9"]);
    config.env("CSTP_QUERY_CACHE_REDIS_URL", "redis://me:hunter2@127.0.0.1/0");
    let out = run(&mut config).await.ok();
    for row in [
        "ttl 9 flag".to_owned(),
        "idle 300 default".to_owned(),
        "persist (unset) default".to_owned(),
        "redis_url redis://****@127.0.0.1/0 environment".to_owned(),
        format!("max 7 {file}"),
        format!("admin_token **** {file}"),
        format!("method_ttl.getCalibration 5m {file}"),
        format!("synonyms k8s = kubernetes {file}"),
    ] {
        assert!(rows(&out).contains(&row), "{row}\n{out}");
    }
    assert!(
        !out.contains("hunter2") && rows(&out).iter().any(|row| row.starts_with("model_dir /"))
    );
}

#[tokio::test]
async fn help_lists_only_the_settings_that_a_command_uses() {
    let help = async |command: &str| run(&mut cli(&[command, "--help"])).await.ok();
    assert!(help("serve").await.contains("--redis-url"));
    for command in ["stats", "query", "invalidate"] {
        let help = help(command).await;
        assert!(help.contains("--listen") && !help.contains("--redis-url"), "{help}");
    }
}

#[tokio::test]
async fn the_bash_completions_complete() {
    let script = run(&mut cli(&["completions", "bash"])).await.ok();
    let folder = TempDir::new().unwrap();
    let ask = "COMP_WORDS=(cstp-cache stats --wa); COMP_CWORD=2\n\
               $(complete -p cstp-cache | grep -o '_cstp[^ ]*') cstp-cache --wa stats\n\
               echo ${COMPREPLY[@]}";
    let file = folder.path().join("try.bash");
    fs::write(&file, script + ask).unwrap();
    assert_eq!(run(tokio::process::Command::new("bash").arg(file)).await.ok(), "--watch\n");
    for shell in ["zsh", "fish"] {
        assert!(run(&mut cli(&["completions", shell])).await.ok().contains("invalidate"));
    }
}

#[tokio::test]
async fn a_closed_pipe_ends_a_command_quietly() {
    let world = World::start().await;
    for args in [&["stats"][..], &["query", "x"], &["config"], &["completions", "zsh"], &["doctor"]]
    {
        let ran = run_unread(&mut cli_in(&world, args)).await;
        assert_eq!((ran.code, &*ran.err), (Some(0), ""), "{args:?}");
    }
}
