//! Event streams, and writes whose result comes late or never.

use std::{convert::Infallible, future::ready};

use axum::body::Body;
use futures_util::{
    StreamExt,
    stream::{once, pending},
};
use serde_json::json;

use crate::{
    mock::{Rig, content, notification, response},
    session::{message, stateless, text, tool_call},
    support::{COLLAPSED, EXACT, MISS, soon, until},
};

#[tokio::test]
async fn events_are_relayed_as_they_come_and_only_the_result_is_shared() {
    let rig = Rig::start().await;
    let (ann, feed) = (rig.session().await, rig.mock.stream("get_a"));
    let mut stream = ann.stream(Some(tool_call("get_a", "{}"))).await;
    assert_eq!(stream.0.headers()["x-accel-buffering"], "no");
    assert_eq!(rig.mock.requests("get_a")[0].0.headers["mcp-session-id"], "s1");
    let follower = ann.clone();
    let follower = tokio::spawn(async move { follower.call("get_a", "{}").await });
    until(async || rig.metric("waits") == 1).await;

    for event in
        ["id: e1\ndata:\n\n".to_owned(), format!(": hi\ndata: {}\n\n", notification("progress"))]
    {
        feed.0.send(event.clone()).unwrap();
        assert_eq!(stream.event().await.unwrap(), event);
    }
    feed.send(response(content("done")));
    stream.event().await.unwrap();
    for (reply, status) in
        [(follower.await.unwrap(), COLLAPSED), (ann.call("get_a", "{}").await, EXACT)]
    {
        assert_eq!((reply.cache(), reply.text.clone()), (status, response(content("done"))));
    }
}

#[tokio::test]
async fn a_result_that_needed_the_clients_input_is_not_stored() {
    let rig = Rig::start().await;
    let (ann, feed) = (rig.session().await, rig.mock.stream("get_a"));
    feed.send(json!({"jsonrpc": "2.0", "id": 1, "method": "elicitation/create"}));
    feed.send(response(content("what the user typed")));
    drop(feed);
    assert!(ann.call("get_a", "{}").await.text.contains("what the user typed"));
    assert_eq!(text(&ann.call("get_a", "{}").await), "2");
}

#[tokio::test]
async fn a_write_holds_the_cache_until_its_result_not_until_its_stream_ends() {
    let rig = Rig::start().await;
    let (ann, feed) = (rig.session().await, rig.mock.stream("create_a"));
    ann.status("get_a").await;
    let mut stream = ann.stream(Some(tool_call("create_a", "{}"))).await;
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, MISS]);
    feed.send(response("{}"));
    stream.event().await.unwrap();
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
}

#[tokio::test]
async fn a_slow_read_is_not_stored_over_a_write() {
    let rig = Rig::start().await;
    let (ann, feed) = (rig.session().await, rig.mock.stream("get_a"));
    let mut slow = ann.stream(Some(tool_call("get_a", "{}"))).await;
    ann.status("create_a").await;
    feed.send(response(content("old")));
    slow.event().await.unwrap();
    assert_eq!(text(&ann.call("get_a", "{}").await), "2");
}

#[tokio::test]
async fn a_write_whose_result_comes_on_a_resumed_stream_drops_what_was_read_meanwhile() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    rig.mock.stream("create_a").0.send("id: e1\nretry: 10\ndata:\n\n".to_owned()).unwrap();
    ann.status("create_a").await;
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, MISS]);
    rig.advance(60);
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);

    let feed = rig.mock.stream("GET");
    let mut resumed = ann.stream(None).await;
    assert_eq!(rig.mock.requests("GET")[0].0.headers["last-event-id"], "e1");
    feed.send(response("{}"));
    resumed.event().await.unwrap();
    assert_eq!(ann.status("get_a").await, MISS);
}

#[tokio::test]
async fn a_write_run_as_a_task_drops_entries_again_when_its_state_is_told() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    rig.mock.answer("create_a", json!({"task": {"taskId": "t", "status": "working"}}));
    ann.status("create_a").await;
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, MISS]);
    rig.advance(60);
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
    ann.request("tasks/get", json!({"taskId": "t"})).await;
    assert_eq!(ann.status("get_a").await, MISS);
}

#[tokio::test]
async fn a_write_outlives_its_callers_hang_up() {
    let rig = Rig::start().await;
    let (ann, feed) = (rig.session().await, rig.mock.stream("create_a"));
    drop(ann.stream(Some(tool_call("create_a", "{}"))).await);
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, MISS]);
    feed.send(response("{}"));
    // With the clock still, a write given up for lost would keep this from ever hitting.
    until(async || ann.status("get_a").await == EXACT).await;
    assert_eq!(rig.mock.count("create_a"), 1);
}

#[tokio::test]
async fn hanging_up_cancels_a_stateless_write_and_its_effect_is_unknown() {
    let rig = Rig::start().await;
    let (ann, feed) = (rig.sessionless(), rig.mock.stream("create_a"));
    let params = json!({"name": "create_a", "_meta": stateless()});
    drop(ann.stream(Some(message("tools/call", params))).await);
    soon(feed.0.closed()).await;
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, MISS]);
}

#[tokio::test]
async fn a_reader_that_hangs_up_does_not_fail_those_who_wait_for_it() {
    let rig = Rig::start().await;
    let (ann, _feed) = (rig.session().await, rig.mock.stream("get_a"));
    let leader = ann.stream(Some(tool_call("get_a", "{}"))).await;
    let follower = tokio::spawn(async move { ann.call("get_a", "{}").await });
    until(async || rig.metric("waits") == 1).await;
    drop(leader);
    assert_eq!(text(&follower.await.unwrap()), "2");
}

#[tokio::test]
async fn a_subscription_is_relayed_as_it_comes_whatever_its_content_type() {
    let rig = Rig::start().await;
    let lines = once(ready(Ok::<_, Infallible>("{}\n\n"))).chain(pending());
    let reply = ([("content-type", "application/json")], Body::from_stream(lines));
    rig.mock.next("subscriptions/listen", reply);
    let mut stream = rig.sessionless().stream(Some(message("subscriptions/listen", "{}"))).await;
    assert_eq!(stream.event().await.unwrap(), "{}\n\n");
}

#[tokio::test]
async fn endless_streams_end_at_shutdown() {
    let rig = Rig::with(&[("timeout", "1h")]).await;
    let ann = rig.session().await;
    let _feeds = [rig.mock.stream("GET"), rig.mock.stream("subscriptions/listen")];
    let streams =
        [ann.stream(None).await, ann.stream(Some(message("subscriptions/listen", "{}"))).await];
    soon(rig.server.shutdown()).await;
    for mut stream in streams {
        assert_eq!(stream.event().await, None);
    }
}
