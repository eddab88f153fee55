//! `doctor` finds each fault, says how to mend it, and changes nothing.

use std::fs;

use tempfile::TempDir;

use crate::{
    support::{Step, World, token},
    tools::{Ran, cli_in, nowhere, run, run_unread},
};

#[track_caller]
fn assert_only_fault(ran: &Ran, subject: &str, cause: &str) {
    let lines: Vec<_> = ran.out.lines().collect();
    let faults: Vec<_> = lines.windows(2).filter(|pair| pair[0].starts_with("FAULT")).collect();
    let [[fault, mend]] = faults[..] else { panic!("{subject}:\n{}", ran.out) };
    assert_eq!(fault.split_whitespace().nth(1), Some(subject), "{}", ran.out);
    assert!(fault.contains(cause) && mend.contains("to mend: "), "{cause}:\n{}", ran.out);
    assert_eq!(ran.code, Some(1));
    assert!(!ran.out.contains("hunter2") && !ran.out.contains(token(0)), "{}", ran.out);
}

#[tokio::test]
async fn a_sound_setup_passes_and_is_left_as_it_was() {
    let (world, folder) = (World::start().await, TempDir::new().unwrap());
    let persist = folder.path().join("cache.db").display().to_string();
    let out = run(&mut cli_in(&world, &["doctor", "--persist", &persist])).await.ok();
    for said in ["running at", "admin calls answer", "accepts CSTP_TOKEN", "No faults."] {
        assert!(out.contains(said), "{out}");
    }
    assert_eq!(world.relay.take_names(), ["/health", "listGuardrails"]);

    let before_the_start = ["doctor", "--listen", &nowhere(&folder)];
    assert!(run(&mut cli_in(&world, &before_the_start)).await.ok().contains("not running"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[tokio::test]
async fn a_running_sidecar_that_is_switched_off_is_noticed() {
    let world = World::with(&[("enabled", "false")]).await;
    let out = run(&mut cli_in(&world, &["doctor"])).await.ok();
    assert!(out.contains("but its cache is switched off"), "{out}");
}

#[tokio::test]
async fn with_no_upstream_the_running_sidecars_backend_is_checked() {
    let world = World::with(&[("admin_token", "right")]).await;
    let doctor = |admin: &str| {
        let mut doctor = cli_in(&world, &["doctor", "--admin-token", admin]);
        doctor.env_remove("CSTP_QUERY_CACHE_UPSTREAM");
        doctor
    };
    let out = run(&mut doctor("right")).await.ok();
    assert!(out.contains(&format!("the sidecar reaches {}", world.relay.url())), "{out}");
    assert!(out.contains("accepts CSTP_TOKEN"), "{out}");
    assert_eq!(world.relay.take_names(), ["/health", "listGuardrails"]);

    assert_only_fault(&run(&mut doctor("hunter2")).await, "admin", "ADMIN_TOKEN");
    assert_only_fault(&run(doctor("right").env("CSTP_TOKEN", "hunter2")).await, "token", "401");
    world.relay.fail("/health", 404);
    assert_only_fault(&run(&mut doctor("right")).await, "backend", "404");
    let _never_opened = world.relay.hold_request("/health");
    assert_only_fault(&run(&mut doctor("right")).await, "backend", "the server did not answer");
}

#[tokio::test]
async fn a_ttl_of_zero_is_noticed() {
    let world = World::start().await;
    let out = run(&mut cli_in(&world, &["doctor", "--ttl", "0"])).await.ok();
    assert!(out.contains("the TTL is 0"), "{out}");
}

#[tokio::test]
async fn each_faulty_setting_is_found_with_its_remedy() {
    let (world, folder) = (World::start().await, TempDir::new().unwrap());
    let path = |name: &str| folder.path().join(name).display().to_string();
    fs::write(path("junk"), "neither TOML nor a database").unwrap();
    let redis = format!("unix://{}?pass=hunter2", path("redis.sock"));
    let taken = world.backend.url.trim_start_matches("http://");
    let in_no_folder = format!("unix:{}", path("absent/c.sock"));
    for (args, subject, cause) in [
        (&["--ttl", "soon"][..], "settings", "CSTP_QUERY_CACHE_TTL"),
        (&["--config", &path("junk")], "settings", "line 1"),
        (&["--tls-key", &path("junk")], "tls", "TLS_CERT"),
        (&["--listen", taken], "listener", taken),
        (&["--listen", &in_no_folder], "listener", "absent"),
        (&["--upstream", &world.server.url()], "backend", "itself"),
        (&["--semantic", "true", "--model-dir", &path("absent")], "model", "model install"),
        (&["--redis-url", &redis], "redis", ""),
        (&["--persist", &path("junk")], "persist", "not an SQLite file"),
        (&["--persist", &path("junk/cache.db")], "persist", "junk"),
        (&["--mcp-policy", &path("junk")], "policy", "junk"),
    ] {
        assert_only_fault(&run(cli_in(&world, &["doctor"]).args(args)).await, subject, cause);
    }
}

#[tokio::test]
async fn a_failing_backend_and_wrong_tokens_are_found() {
    let world = World::with(&[("admin_token", "right")]).await;
    let doctor = |admin: &str| cli_in(&world, &["doctor", "--admin-token", admin]);
    assert_only_fault(&run(&mut doctor("hunter2")).await, "admin", "ADMIN_TOKEN");
    assert_only_fault(&run(doctor("right").env("CSTP_TOKEN", "hunter2")).await, "token", "401");
    world.relay.next("/health", Step::HangUp);
    assert_only_fault(&run(&mut doctor("right")).await, "backend", "broke off");
    world.relay.fail("/health", 404);
    assert_only_fault(&run(&mut doctor("right")).await, "backend", "404");
    world.relay.next("/tools", Step::HangUp);
    let mut mcp_only = doctor("right");
    mcp_only.env_remove("CSTP_QUERY_CACHE_UPSTREAM");
    mcp_only.args(["--mcp-upstream", &format!("{}/tools", world.relay.url())]);
    assert_only_fault(&run(&mut mcp_only).await, "mcp", "broke off");
    world.relay.next("/tools", Step::HangUp);
    mcp_only.args(["--upstream", world.relay.url(), "--allowed-origins", "http://app.test"]);
    let ran = run(&mut mcp_only).await;
    assert!(ran.out.contains("cors      not checked"), "{}", ran.out);
    assert_eq!(run_unread(&mut doctor("hunter2")).await.code, Some(1));
}
