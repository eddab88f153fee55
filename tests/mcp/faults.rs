//! A server or a gateway that refuses, hangs, gives up or forbids reuse.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use cstp_cache::internal::Clock;
use futures_util::{
    future::{join_all, select_all},
    stream::pending,
};
use http::StatusCode;
use serde_json::json;

use crate::{
    mock::{Mock, Rig, content, response},
    session::{Session, text, tool_call},
    support::{EXACT, Gate, MISS, Relay, Step, sidecar, until},
};

const JSON: (&str, &str) = ("content-type", "application/json");

fn error(code: i64) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": "no"}}).to_string()
}

async fn twice(session: &Session) -> [String; 2] {
    [session.status("get_a").await, session.status("get_a").await]
}

#[tokio::test]
async fn a_refusal_inside_a_200_ends_a_tokens_hits_until_that_tool_answers_it() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    assert_eq!(twice(&ann).await, [MISS, EXACT]);
    rig.mock.next("get_b", ([JSON], error(-32001)));
    ann.status("get_b").await;
    rig.advance(1);
    ann.request("ping", "{}").await.result();
    assert_eq!(twice(&ann).await, [MISS, EXACT]);
}

#[tokio::test]
async fn a_write_that_a_gateway_gave_up_on_is_quarantined() {
    for (status, body) in [
        (408, String::new()),
        (503, String::new()),
        (524, String::new()),
        (200, error(-32000)),
        (204, String::new()),
    ] {
        let rig = Rig::start().await;
        let ann = rig.session().await;
        rig.mock.next("create_a", (StatusCode::from_u16(status).unwrap(), [JSON], body));
        ann.status("create_a").await;
        rig.advance(1);
        assert_eq!(twice(&ann).await, [MISS, MISS], "after a {status}");
        rig.advance(60);
        assert_eq!(twice(&ann).await, [MISS, EXACT]);
    }
}

#[tokio::test]
async fn a_cancelled_write_is_quarantined_however_the_server_answers() {
    let failed = response(json!({"content": [], "isError": true}));
    for answer in [error(0), error(-32603), failed] {
        let rig = Rig::start().await;
        let (ann, feed) = (rig.session().await, rig.mock.stream("create_a"));
        let mut write = ann.stream(Some(tool_call("create_a", "{}"))).await;
        ann.post(
            r#"{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":1}}"#,
        )
        .await;
        feed.send(answer);
        write.event().await.unwrap();
        rig.advance(1);
        assert_eq!(twice(&ann).await, [MISS, MISS]);
        rig.advance(60);
        assert_eq!(twice(&ann).await, [MISS, EXACT]);
    }
}

#[tokio::test]
async fn a_json_reply_is_reused_as_its_headers_allow_and_a_stream_despite_no_cache() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    for control in ["no-cache", "max-age=0", "max-age=5"] {
        rig.mock.next("get_a", ([JSON, ("cache-control", control)], response(content("same"))));
        assert_eq!(ann.status("get_a").await, MISS);
    }
    assert_eq!(ann.status("get_a").await, EXACT);
    rig.advance(5);
    let headers =
        [("content-type", "text/event-stream"), ("cache-control", "no-cache, no-transform")];
    rig.mock.next("get_a", (headers, format!("data: {}\n\n", response(content("same")))));
    assert_eq!(twice(&ann).await, [MISS, EXACT]);
}

#[tokio::test]
async fn a_tool_that_keeps_failing_takes_nothing_from_the_others() {
    let rig = Rig::with(&[("breaker_failures", "2"), ("retries", "0")]).await;
    let ann = rig.session().await;
    for _ in 0..2 {
        rig.mock.next("get_slow", StatusCode::GATEWAY_TIMEOUT);
        ann.status("get_slow").await;
    }
    assert!(ann.call("get_slow", "{}").await.error_message().contains("circuit breaker is open"));
    assert_eq!(text(&ann.call("get_a", "{}").await), "1");
    rig.session().await.call("get_slow", "{}").await.result();
}

#[tokio::test]
async fn a_hung_tool_cannot_take_every_place_however_many_sessions_call_it() {
    let (mock, gate) = (Mock::start().await, Gate::default());
    let relay = Relay::start(&mock.url).await;
    // Every reply is scripted in the relay, which unlike the mock can hold back a reply's head.
    relay.answer("tools/list", r#"{"tools":[]}"#);
    relay.answer("get_a", content("free"));
    let changes = [("queue", "16"), ("timeout", "1h")];
    let server = sidecar(relay.url(), &changes, &Clock::manual()).await;
    let hung = (0..65).map(|n| {
        relay.next("create_a", Step::Answer(Some(gate.clone()), 200, response(content(n))));
        let mut session = Session::none(&server.url());
        session.client = session.client.with("authorization", &format!("Bearer {n}"));
        tokio::spawn(async move { session.call("create_a", "{}").await.status })
    });
    let (refused, _, others) = select_all(hung).await;
    assert_eq!(refused.unwrap(), 503);
    until(async || relay.count("create_a") == 48).await;
    assert_eq!(text(&Session::none(&server.url()).call("get_a", "{}").await), "free");

    gate.open();
    assert!(join_all(others).await.into_iter().all(|status| status.unwrap() == 200));
}

/// The next call of `tool` gets a reply whose body never comes.
fn hang(rig: &Rig, tool: &str) {
    rig.mock.next(tool, ([JSON], Body::from_stream(pending::<Result<String, Infallible>>())));
}

#[tokio::test]
async fn a_read_that_waits_for_a_hung_one_has_one_time_out_in_all() {
    let rig = Rig::with(&[("timeout", "60")]).await;
    let ann = rig.session().await;
    (0..3).for_each(|_| hang(&rig, "get_a"));
    let call = || {
        let ann = ann.clone();
        tokio::spawn(async move { ann.call("get_a", "{}").await.status })
    };
    let calls = [call(), call(), call()];
    until(async || rig.metric("waits") == 2 && rig.mock.count("get_a") == 1).await;
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(61)).await;
    tokio::time::resume();
    assert!(join_all(calls).await.into_iter().all(|status| status.unwrap() == 504));
}
