//! Input past a limit of size or number is refused by name, and the next call works.

use cstp_cache::internal::proto::{
    CallRequest, GetMetricsRequest, QueryDecisionsRequest, QueryFilters,
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::Code;

use crate::{
    support::{Backend, Client, EXACT, MISS, Process, World, soon, until},
    tools::{CALL, Http2, prefix, raw, refusal, until_closed, until_seen},
};

const MAX_BODY: usize = 4 << 20;
const MAX_STREAMS: usize = 256;
const WATCH: &str = "/grpc.health.v1.Health/Watch";
/// What opens an HTTP/2 connection: the greeting, and a frame with no settings.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const PATIENT: (&str, &str) = ("CLIENT_TIMEOUT", "1h");

/// Parameters that make a request of nearly the largest size.
fn large() -> String {
    json!({"padding": "x".repeat(MAX_BODY - 1000)}).to_string()
}

async fn has_room(client: &Client) -> bool {
    client.call("getMetrics", large()).await.status == 200
}

#[tokio::test]
async fn headers_are_limited_in_size_and_number() {
    let world = World::start().await;
    let status = async |fields: String| {
        let head = format!("GET /livez HTTP/1.1\r\nconnection: close\r\n{fields}\r\n");
        until_closed(raw(&world.server.address, head).await).await[9..12].to_owned()
    };
    let long = |size: usize| format!("x-long: {}\r\n", "a".repeat(size));
    let many = |count: usize| "x-many: 1\r\n".repeat(count);
    assert_eq!(status(long(16_000)).await, "200");
    assert_eq!(status(long(16_400)).await, "431");
    assert_eq!(status(long(100_000)).await, "431");
    assert_eq!(status(many(99)).await, "200");
    assert_eq!(status(many(100)).await, "431");

    let mut cache = world.alice.cache();
    let heavy = world.alice.with("x-long", &"a".repeat(16_400));
    let refused = cache.get_metrics(heavy.grpc(GetMetricsRequest {})).await.unwrap_err();
    assert_eq!(refused.code(), Code::ResourceExhausted);
    assert!(refused.message().contains("16 KiB"), "{refused}");
    cache.get_metrics(GetMetricsRequest {}).await.unwrap();
}

#[tokio::test]
async fn a_body_past_the_limit_is_refused_however_its_length_is_told() {
    let world = World::start().await;
    let address = &world.server.address;
    let announced = format!("POST /cstp HTTP/1.1\r\ncontent-length: {}\r\n\r\n", MAX_BODY + 1);
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    let chunked =
        format!("POST /cstp HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n{}", chunk.repeat(5));
    for request in [announced, chunked] {
        let reply = until_seen(&mut raw(address, request).await, "}}").await;
        assert!(reply.starts_with("HTTP/1.1 413") && reply.contains("4 MiB"), "{reply}");
    }

    let http2 = Http2::connect(address).await;
    for path in [CALL, "/cstp.cache.v1.Cache/Explain"] {
        let (code, message) = refusal(&http2.grpc(path, prefix(MAX_BODY + 1), false).await);
        assert_eq!((code, message.contains("4 MiB")), (Code::ResourceExhausted, true));
    }
    assert_eq!(world.alice.search("next").await.cache(), MISS);
}

#[tokio::test]
async fn a_message_of_too_many_values_is_refused_and_a_long_text_is_not() {
    let world = World::start().await;
    let search = async |query: String, tags: usize| {
        let filters = Some(QueryFilters { tags: vec![String::new(); tags], ..Default::default() });
        let request = QueryDecisionsRequest { query, filters, ..Default::default() };
        world.relay.answer("queryDecisions", r#"{"decisions":[]}"#);
        world.alice.decisions().query_decisions(world.alice.grpc(request)).await
    };
    let refused = search("q".into(), 32_767).await.unwrap_err();
    assert_eq!(refused.code(), Code::ResourceExhausted);
    assert!(refused.message().contains("32768 fields"), "{refused}");
    search("q".into(), 32_766).await.unwrap();
    // As protobuf, this text would be a field in every two bytes.
    search("h".repeat(200_000), 0).await.unwrap();
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so_until_a_place_is_free() {
    let world = World::with(&[("max_connections", "2"), ("client_timeout", "1h")]).await;
    let livez = "GET /livez HTTP/1.1\r\n\r\n";
    let [mut first, second] =
        [raw(&world.server.address, "").await, raw(&world.server.address, "").await];

    // A refusal that a busy machine was too slow to read is a closed connection.
    until(async || {
        let reply = until_closed(raw(&world.server.address, livez).await).await;
        reply.starts_with("HTTP/1.1 503") && reply.contains("MAX_CONNECTIONS")
    })
    .await;
    until(async || {
        let refused = world.alice.cache().get_metrics(GetMetricsRequest {}).await.unwrap_err();
        refused.code() == Code::ResourceExhausted
    })
    .await;

    first.write_all(livez.as_bytes()).await.unwrap();
    assert!(until_seen(&mut first, "ok\n").await.starts_with("HTTP/1.1 200"));
    drop(second);
    until(async || world.alice.cache().get_metrics(GetMetricsRequest {}).await.is_ok()).await;
}

#[tokio::test]
async fn streams_and_calls_in_progress_are_limited() {
    let world = World::start().await;
    // SETTINGS_MAX_CONCURRENT_STREAMS, 256.
    until_seen(&mut raw(&world.server.address, PREFACE).await, "\0\x03\0\0\x01\0").await;

    let mut watches = Vec::new();
    for _ in 0..4096 / MAX_STREAMS {
        let http2 = Http2::connect(&world.server.address).await;
        let opened = (0..MAX_STREAMS).map(|_| http2.grpc(WATCH, prefix(0), true));
        watches.extend(opened.collect::<FuturesUnordered<_>>().collect::<Vec<_>>().await);
    }
    assert!(watches.iter().all(|watch| !watch.headers().contains_key("grpc-status")));
    let refused = world.alice.search("one too many").await;
    assert_eq!(refused.status, 503);
    assert!(refused.error_message().contains("too many calls"));

    watches.pop();
    until(async || world.alice.search("next").await.status == 200).await;
}

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const GOAWAY: u8 = 7;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const CANCEL: u32 = 8;
const ENHANCE_YOUR_CALM: u32 = 11;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The frames that start a call for the metrics. Its message is still to come.
fn opening(stream: u32) -> Vec<u8> {
    let fields = [
        (":method", "POST"),
        (":scheme", "http"),
        (":authority", "localhost"),
        (":path", "/cstp.cache.v1.Cache/GetMetrics"),
        ("content-type", "application/grpc"),
    ];
    let literal = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let fields = fields.map(|(name, value)| [vec![0], literal(name), literal(value)].concat());
    frame(HEADERS, END_HEADERS, stream, &fields.concat())
}

/// Calls on the streams after the first, each of which is cancelled as soon as it is made.
fn cancelled_calls(count: u32) -> Vec<u8> {
    let cancelled = |stream| [opening(stream), frame(RST_STREAM, 0, stream, &CANCEL.to_be_bytes())];
    (1..=count).flat_map(|call| cancelled(2 * call + 1)).flatten().collect()
}

/// Reads until the first stream has its whole reply, or else returns the code of the goodbye.
async fn first_reply(connection: &mut (impl AsyncReadExt + Unpin)) -> Result<(), u32> {
    let mut has_message = false;
    loop {
        let mut head = [0; 9];
        soon(connection.read_exact(&mut head)).await.unwrap();
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        soon(connection.read_exact(&mut payload)).await.unwrap();
        match (head[3], head[5..] == 1_u32.to_be_bytes()) {
            (GOAWAY, _) => return Err(u32::from_be_bytes(payload[4..8].try_into().unwrap())),
            (DATA, true) => has_message = true,
            (HEADERS, true) if has_message => return Ok(()),
            _ => {}
        }
    }
}

#[tokio::test]
async fn calls_that_are_cancelled_together_fail_no_other_call() {
    let world = World::start().await;
    for count in [30, 200, 1000] {
        let message = frame(DATA, END_STREAM, 1, &prefix(0));
        let sent = [PREFACE, &opening(1), &cancelled_calls(count), &message].concat();
        assert_eq!(first_reply(&mut raw(&world.server.address, sent).await).await, Ok(()));
    }
}

#[tokio::test]
async fn a_flood_of_resets_is_cut_off() {
    let world = World::start().await;
    let connection = TcpStream::connect(world.server.address.to_string()).await.unwrap();
    let (mut from_sidecar, mut to_sidecar) = connection.into_split();
    let flood = [PREFACE, &cancelled_calls(20_000)].concat();
    // The sidecar hangs up on it, so the write may fail.
    let (_, ended) = tokio::join!(to_sidecar.write_all(&flood), first_reply(&mut from_sidecar));
    assert_eq!(ended, Err(ENHANCE_YOUR_CALM));
    assert_eq!(world.alice.search("next").await.cache(), MISS);
}

// The budget is the process's, so these two have a process of their own.

#[tokio::test]
async fn large_uploads_share_one_budget_and_small_calls_still_pass() {
    let backend = Backend::start().await;
    let sidecar = Process::serve(&backend.url, &[PATIENT]).await;
    let client = sidecar.client();
    let head = format!(
        "POST /cstp HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: {MAX_BODY}\r\n\r\n"
    );
    let mut uploads = Vec::new();
    for _ in 0..7 {
        let mut upload = raw(&sidecar.address, &head).await;
        assert!(until_seen(&mut upload, "\r\n").await.contains("100 Continue"));
        uploads.push(upload);
    }
    let http2 = Http2::connect(&sidecar.address).await;
    let mut streams: FuturesUnordered<_> =
        (0..2).map(|_| http2.grpc(CALL, prefix(MAX_BODY), false)).collect();
    let (code, message) = refusal(&streams.next().await.unwrap());
    assert_eq!((code, message.contains("32 MiB")), (Code::ResourceExhausted, true));

    let refused = client.call("getMetrics", large()).await;
    assert_eq!(refused.status, 503);
    assert!(refused.error_message().contains("32 MiB"));
    assert_eq!(client.search("small").await.cache(), MISS);
    assert_eq!(client.search("small").await.cache(), EXACT);

    drop(streams);
    until(async || has_room(&client).await).await;
}

#[tokio::test]
async fn a_large_call_keeps_its_share_after_its_caller_hangs_up() {
    let backend = Backend::start().await;
    let sidecar = Process::serve(backend.relay.url(), &[PATIENT, ("TIMEOUT", "1h")]).await;
    let client = sidecar.client();
    let mut gates = Vec::new();
    for call in 0..8 {
        let (gate, client) = (backend.relay.hold_request("getStats"), client.clone());
        let caller = tokio::spawn(async move {
            if call % 2 == 0 {
                client.call("getStats", large()).await;
            } else {
                let request =
                    CallRequest { method: "cstp.getStats".into(), params_json: large().into() };
                client.decisions().call(client.grpc(request)).await.unwrap();
            }
        });
        gate.arrived().await;
        caller.abort();
        assert!(soon(caller).await.unwrap_err().is_cancelled());
        gates.push(gate);
    }
    assert!(!has_room(&client).await);
    gates[1].open();
    until(async || has_room(&client).await).await;
}
