//! The `replay` and `trace` commands.

use std::process::Output;

use serde_json::{Value, json};

use crate::support::*;

async fn replay(trace: impl AsRef<[u8]>, arguments: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    command()
        .arg("replay")
        .arg(file.path())
        .args(arguments)
        .env("CSTP_TOKEN", token(0))
        .output()
        .await
        .unwrap()
}

fn report(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

#[tokio::test]
async fn a_trace_is_aged_by_its_own_times_and_replays_count_against_the_saving() {
    let search = |at, agent| json!({"at": at, "agent": agent, "method": "queryDecisions", "params": {"query": "deploy"}});
    let trace = [
        json!({"at": 0, "agent": "b", "method": "cstp.listGuardrails"}),
        search(1, "a"),
        search(2, "a"),
        search(3, "b"),
        json!({"at": 4, "agent": "b", "method": "recordDecision", "params": {"decision": "Deploy"}}),
        json!({"at": 5, "agent": "a", "method": "getDecision", "params": {"id": "$0"}}),
        search(6, "a"),
        search(36, "a"),
    ];
    let output =
        replay(trace.map(|step| step.to_string()).join("\r\n"), &["--sample", "--json"]).await;
    let report = report(&output);
    assert_eq!(
        [&report["reads"], &report["hits"], &report["replays"], &report["repeat_rate"]],
        [&json!(6), &json!(2), &json!(1), &json!(0.5)]
    );
    assert_eq!([&report["with_cache"]["backend_calls"], &report["with_cache"]["failures"]], [7, 0]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("with the cache: 8 of 8 calls"));
}

#[tokio::test]
async fn a_repeated_failure_is_no_repeat_but_a_repeated_not_found_is() {
    let failure = json!({"method": "queryDecisions", "params": {"query": "a", "limit": "x"}});
    let not_found = json!({"method": "getDecision", "params": {"id": "00000000"}});
    let trace = [&failure, &failure, &not_found, &not_found].map(|step| step.to_string());
    let report = report(&replay(trace.join("\n"), &["--sample", "--json"]).await);
    assert_eq!([&report["reads"], &report["without_cache"]["failures"]], [4, 4]);
    assert_eq!(report["repeat_rate"], 0.25);
}

#[tokio::test]
async fn the_synthetic_trace_is_labelled_repeatable_and_runs_without_a_failure() {
    let generate = async || {
        command()
            .args(["trace", "--calls", "100", "--writes", "0.2"])
            .output()
            .await
            .unwrap()
            .stdout
    };
    let trace = generate().await;
    assert!(trace.starts_with(br#"{"comment":"Synthetic"#) && trace == generate().await);
    let report = report(&replay(trace, &["--sample", "--json"]).await);
    assert_eq!([&report["calls"], &report["with_cache"]["failures"]], [100, 0]);
    assert!(report["hits"].as_u64().unwrap() > 0);
}

#[tokio::test]
async fn nothing_is_sent_if_a_line_is_bad_or_writes_are_not_allowed() {
    let backend = Backend::start().await;
    let read = r#"{"at":2,"method":"getCalibration"}"#;
    for (second_line, cause) in [
        (r#"{"params":{}}"#, "line 2: missing field `method`"),
        (r#"{"at":1,"method":"ready"}"#, "line 2: `at` is 1"),
        (r#"{"method":"reindex"}"#, "--allow-writes"),
    ] {
        let output =
            replay(format!("{read}\n{second_line}"), &["--upstream", backend.relay.url()]).await;
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert!(backend.relay.seen().is_empty());
}
