//! The binary, as a user runs it.

use rustix::process::Signal;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
};

use crate::support::*;

#[tokio::test]
async fn the_demo_needs_nothing_else() {
    let output = command().arg("demo").output().await.unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success());
    for part in ["sample backend", "exact hit", "miss", "bypass", "ms saved"] {
        assert!(text.contains(part), "{part} is not in\n{text}");
    }
}

#[tokio::test]
async fn a_bad_setting_stops_the_start_with_its_name_and_what_is_allowed() {
    let output =
        command().arg("serve").env("CSTP_QUERY_CACHE_SIM_THRESHOLD", "95").output().await.unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(
        text.contains("CSTP_QUERY_CACHE_SIM_THRESHOLD") && text.contains("from 0 to 1"),
        "{text}"
    );
}

#[tokio::test]
async fn sigterm_drains_calls_in_flight_and_logs_hold_no_token() {
    let backend = Backend::start().await;
    let mut process = Process::serve(backend.relay.url(), &[("LOG", "trace"), ("TLL", "5")]).await;
    let gate = backend.relay.hold_reply("recordDecision");
    let write = process.client().spawn("recordDecision", json!({"decision": "Finish me"}));
    gate.arrived().await;
    process.signal(Signal::TERM);
    until(async || process.log().contains("finishing the calls in flight")).await;
    gate.open();

    assert_eq!(write.await.unwrap().result()["success"], true);
    assert!(process.wait().await.success());
    let log = process.log();
    assert!(log.contains("CSTP_QUERY_CACHE_TLL") && !log.contains(token(0)), "{log}");
}

#[tokio::test]
async fn a_unix_socket_serves_even_after_a_kill_left_its_file() {
    let (backend, folder) = (Backend::start().await, tempfile::tempdir().unwrap());
    let path = folder.path().join("cache.sock");
    let listen = format!("unix:{}", path.display());
    for _ in 0..2 {
        let mut process = Process::serve(&backend.url, &[("LISTEN", &listen)]).await;
        let (mut stream, mut reply) = (UnixStream::connect(&path).await.unwrap(), String::new());
        stream.write_all(b"GET /health HTTP/1.0\r\n\r\n").await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply.contains("healthy"), "{reply}");
        process.signal(Signal::KILL);
        process.wait().await;
    }
}

#[tokio::test]
async fn a_supervised_sidecar_ends_with_its_input_and_removes_its_folder() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("private");
    std::fs::create_dir(&folder).unwrap();
    let socket = folder.join("socket");
    let mut serve = command();
    serve.args(["serve", "--supervised", &format!("--listen=unix:{}", socket.display())]);
    let mut child = serve.stdin(std::process::Stdio::piped()).spawn().unwrap();
    until(async || UnixStream::connect(&socket).await.is_ok()).await;
    drop(child.stdin.take());
    assert!(soon(child.wait()).await.unwrap().success());
    assert!(!folder.exists());
}

#[tokio::test]
async fn without_the_model_it_says_how_to_get_it_and_matches_exactly() {
    let (backend, empty) = (Backend::start().await, tempfile::tempdir().unwrap());
    let process = Process::serve(
        &backend.url,
        &[("SEMANTIC", "true"), ("MODEL_DIR", empty.path().to_str().unwrap())],
    )
    .await;
    let client = process.client();
    until(async || {
        process.log().contains("cstp-cache model install")
            && client.get("/readyz").await.status == 200
    })
    .await;
    for (query, expected) in [
        ("deploy config change", MISS),
        ("deploying config changes", MISS),
        ("deploy config change", EXACT),
    ] {
        assert_eq!(client.search(query).await.cache(), expected);
    }
    assert_eq!(
        client.call("getMetrics", "{}").await.result()["cache"]["semantic"]["model"],
        "missing"
    );
}
