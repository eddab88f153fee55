//! The backend client: retries, the breaker, limits and loops.

use cstp_cache::internal::{
    Clock, SampleBackend, SampleOptions, Server, Settings, TOKENS, proto::GetCalibrationRequest,
};
use serde_json::json;
use tokio::net::TcpSocket;

use crate::support::*;

#[tokio::test]
async fn a_read_is_retried_and_a_guardrail_check_is_not() {
    let world = World::start().await;
    world.relay.next("getCalibration", Step::HangUp);
    world.relay.fail("getCalibration", 503);
    world.alice.call("getCalibration", "{}").await.result();
    assert_eq!((world.relay.count("getCalibration"), world.metric("retries")), (3, json!(2)));

    world.relay.next("checkGuardrails", Step::HangUp);
    assert_eq!(world.alice.call("checkGuardrails", "{}").await.status, 502);
    assert_eq!(world.relay.count("checkGuardrails"), 1);
}

#[tokio::test]
async fn an_open_breaker_spares_the_backend_serves_hits_and_recovers() {
    let changes = [("retries", "0"), ("breaker_failures", "3"), ("quarantine", "0")];
    let world = World::with(&changes).await;
    for method in ["getCalibration", "reindex"].repeat(3) {
        world.relay.fail(method, 503);
        world.alice.call(method, "{}").await;
    }
    world.alice.search("warm").await;
    assert_eq!(world.metric("breaker_open"), true);
    world.relay.take_names();
    assert!(
        world
            .alice
            .call("getCalibration", "{}")
            .await
            .error_message()
            .contains("circuit breaker is open")
    );
    assert_eq!(world.alice.call("reindex", "{}").await.status, 503);
    assert_eq!(
        world.alice.search("warm").await.cache(),
        EXACT,
        "a write that was never sent drops nothing"
    );
    assert!(world.relay.seen().is_empty());

    world.advance(2);
    world.alice.call("getCalibration", "{}").await.result();
    assert_eq!(world.metric("breaker_open"), false);
}

#[tokio::test]
async fn another_servers_outage_does_not_open_the_breaker() {
    let other = Backend::start_sample().await;
    let mcp = format!("{}/mcp", other.relay.url());
    let world =
        World::with(&[("mcp_upstream", &mcp), ("breaker_failures", "1"), ("retries", "0")]).await;
    other.relay.fail("ping", 503);
    let ping =
        async || world.alice.post("/mcp", r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#).await;
    ping().await;
    assert!(ping().await.error_message().contains("circuit breaker is open"));
    world.alice.search("cache").await.result();
}

#[tokio::test]
async fn one_callers_malformed_requests_do_not_open_the_breaker() {
    let world = World::with(&[("breaker_failures", "2")]).await;
    for _ in 0..3 {
        assert_eq!(
            world.alice.post("/cstp", r#"{"jsonrpc":"2.0","id":1,"method":5}"#).await.status,
            500
        );
    }
    world.bob.search("cache").await.result();
}

#[tokio::test]
async fn the_breaker_takes_nothing_from_another_caller_method_or_door() {
    let world = World::with(&[("breaker_failures", "2"), ("retries", "0")]).await;
    for _ in 0..3 {
        world.relay.fail("queryDecisions", 500);
        assert_eq!(world.alice.search("half an emoji").await.status, 500);
        world.relay.fail("ping", 503);
        world.alice.post("/mcp", r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#).await;
    }
    world.alice.search("a whole emoji").await.result();

    for _ in 0..2 {
        world.relay.fail("getCalibration", 504);
        world.alice.call("getCalibration", "{}").await;
    }
    let calibrate = async |client: &Client| {
        client.decisions().get_calibration(client.grpc(GetCalibrationRequest::default())).await
    };
    assert!(calibrate(&world.alice).await.unwrap_err().message().contains("breaker is open"));
    world.alice.record("Writes go on", "process").await;
    calibrate(&world.bob).await.unwrap();
}

#[tokio::test]
async fn a_backend_that_is_back_gets_the_very_next_call() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    let server = sidecar(&url, &[("breaker_failures", "1")], &Clock::manual()).await;
    let client = Client::new(&server.url(), Some(TOKENS[0].1));
    for _ in 0..2 {
        assert_eq!(client.search("cache").await.status, 502);
    }
    let metrics = server.sidecar.snapshot().to_json();
    assert_eq!((&metrics["breaker_open"], &metrics["retries"]), (&json!(true), &json!(2)));

    let _backend = SampleBackend::start(socket.listen(8).unwrap(), SampleOptions::default());
    client.search("cache").await.result();
}

#[tokio::test]
async fn past_the_limit_calls_queue_and_past_the_queue_they_are_refused() {
    let world = World::with(&[("concurrency", "1"), ("queue", "1")]).await;
    let gate = world.relay.hold_request("getCalibration");
    let running = world.alice.spawn("getCalibration", "{}");
    gate.arrived().await;
    let others = [1, 2].map(|limit| world.alice.spawn("listDecisions", json!({"limit": limit})));
    let (refused, _, queued) = futures_util::future::select_all(others).await;
    assert!(refused.unwrap().error_message().contains("overloaded"));
    assert_eq!(world.relay.count("listDecisions"), 0);

    gate.open();
    for call in queued.into_iter().chain([running]) {
        call.await.unwrap().result();
    }
}

#[tokio::test]
async fn a_dead_backend_is_named_at_both_doors() {
    // Bound and not listening, so the port stays ours and refuses connections.
    let dead = TcpSocket::new_v4().unwrap();
    dead.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = dead.local_addr().unwrap().to_string();
    let server = sidecar(&format!("http://{address}"), &[("retries", "0")], &Clock::manual()).await;
    let client = Client::new(&server.url(), Some(token(0)));

    let reply = client.search("cache").await;
    assert!(
        reply.error_message().contains(&address)
            && reply.json()["id"] == 1
            && reply.cache() == MISS
    );
    let status = client
        .decisions()
        .get_calibration(client.grpc(GetCalibrationRequest::default()))
        .await
        .unwrap_err();
    assert!(status.code() == tonic::Code::Unavailable && status.message().contains(&address));
    assert_eq!(
        (client.get("/health").await.status.as_u16(), client.get("/readyz").await.status.as_u16()),
        (502, 200)
    );
}

#[tokio::test]
async fn a_sidecar_pointed_at_itself_says_so() {
    let address = loopback().await.local_addr().unwrap().to_string();
    let own = format!("http://{address}");
    let settings = Settings::with(&[("listen", &address), ("upstream", &own)]).unwrap();
    let refused = Server::start(settings, Clock::manual()).await.err().unwrap();
    assert!(refused.to_string().contains("pointed at itself"));

    let detour = Relay::start(&own).await;
    let _server = sidecar(detour.url(), &[("listen", &address)], &Clock::manual()).await;
    let reply = Client::new(&own, Some(token(0))).search("cache").await;
    assert!(reply.status == 508 && reply.error_message().contains("pointed at itself"));
    assert_eq!(detour.seen().len(), 1);
}

#[tokio::test]
async fn an_https_backend_must_have_a_trusted_certificate() {
    let (backend, folder) = (Backend::start().await, tempfile::tempdir().unwrap());
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let outsider = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let write = |name: &str, pem: String| {
        std::fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name).to_str().unwrap().to_owned()
    };
    let (cert, key) = (
        write("cert.pem", identity.cert.pem()),
        write("key.pem", identity.signing_key.serialize_pem()),
    );
    let https = sidecar(
        &backend.url,
        &[("tls_cert", &cert), ("tls_key", &key), ("enabled", "false")],
        &Clock::manual(),
    )
    .await;
    let upstream = https.url().replace("http://127.0.0.1", "https://localhost");

    for (roots, status) in [(cert, 200), (write("other.pem", outsider.cert.pem()), 502)] {
        let mut command = command();
        command.env("SSL_CERT_FILE", roots).env_remove("SSL_CERT_DIR");
        let process = Process::start(command, &upstream, &[("RETRIES", "0")]).await;
        assert_eq!(process.client().search("cache").await.status, status);
    }
}

#[tokio::test]
async fn a_hung_method_leaves_places_for_the_others() {
    let world = World::with(&[("concurrency", "4"), ("queue", "1"), ("timeout", "1h")]).await;
    let gate = Gate::default();
    let hung = [1, 2, 3, 4, 5].map(|limit| {
        world.relay.next("listDecisions", Step::HoldRequest(gate.clone()));
        world.alice.spawn("listDecisions", json!({"limit": limit}))
    });
    // Three run and one waits, so the last to come is refused.
    let (refused, _, others) = futures_util::future::select_all(hung).await;
    assert!(refused.unwrap().error_message().contains("overloaded"));
    world.bob.record("Not held up", "process").await;

    gate.open();
    for call in others {
        call.await.unwrap().result();
    }
}
