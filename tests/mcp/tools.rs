//! The default policy, on a server that is not CSTP.

use cstp_cache::internal::proto::{InvalidateRequest, invalidate_request::Target};
use http::StatusCode;
use serde_json::json;

use crate::{
    mock::{Mock, Rig, content, marked},
    session::{
        DISABLED, LIVE, MAYBE_WRITE, NO_STORE, NOT_CACHEABLE, Session, WRITE, message, stateless,
        text, tool_call,
    },
    support::{EXACT, MISS, World},
};

#[tokio::test]
async fn a_read_is_cached_until_a_write_by_anyone_or_the_ttl() {
    let rig = Rig::start().await;
    let (ann, bo) = (rig.session().await, rig.session().await);
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
    for (write, why) in [("create_a", WRITE), ("frobnicate", MAYBE_WRITE)] {
        assert_eq!(bo.twice(write, "{}").await, [why; 2]);
        assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
    }
    rig.advance(30);
    assert_eq!(text(&ann.call("get_a", "{}").await), "4");
}

#[tokio::test]
async fn a_clock_is_never_cached_and_drops_nothing() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    assert_eq!([ann.status("get_time").await, ann.status("get_time").await], [LIVE; 2]);
    assert_eq!(ann.status("get_a").await, EXACT);
}

#[tokio::test]
async fn marks_in_the_tool_list_are_followed() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let tools = [marked("tree", true), marked("get_b", false), marked("delete_c", true)];
    rig.mock.answer("tools/list", json!({"tools": tools}));
    ann.request("tools/list", "{}").await;
    for write in ["get_b", "delete_c"] {
        assert_eq!([ann.status("tree").await, ann.status("tree").await], [MISS, EXACT]);
        assert_eq!(ann.status(write).await, WRITE);
    }
}

#[tokio::test]
async fn nothing_crosses_a_token_a_session_or_any_header_that_may_name_a_caller() {
    let rig = Rig::start().await;
    let nobody = rig.sessionless();
    let callers = [
        nobody.with("authorization", "Bearer admin"),
        nobody.with("authorization", "Bearer reader"),
        nobody.with("x-api-key", "admin"),
        nobody.with("baggage", "tenant=acme"),
        nobody.with("cookie", "user=admin"),
        rig.session().await,
        rig.session().await,
        nobody,
    ];
    for (caller, number) in callers.iter().zip(1..) {
        let list = json!({"tools": [], "ttlMs": 9000, "cacheScope": "private", "for": number});
        rig.mock.answer("tools/list", list);
        assert_eq!(caller.request("tools/list", "{}").await.cache(), MISS);
        assert_eq!(caller.status("get_a").await, MISS);
    }
    for (caller, number) in callers.iter().zip(1..) {
        let caller = caller.with("traceparent", "another").with("user-agent", "another");
        assert_eq!(caller.request("tools/list", "{}").await.result()["for"], number);
        assert_eq!(text(&caller.call("get_a", "{}").await), number.to_string());
    }
    let in_url = callers[7].client.post("/mcp?key=k", tool_call("get_a", "{}")).await;
    assert_eq!(in_url.cache(), MISS);
    let seen = rig.mock.requests("get_a");
    assert_eq!(seen[2].0.headers["x-api-key"], "admin");
    assert_eq!(seen[8].0.uri, "/mcp?key=k");
}

#[tokio::test]
async fn a_refused_token_loses_its_hits_and_its_write_drops_nothing() {
    let rig = Rig::start().await;
    let [ann, bo] = ["ann", "bo"].map(|token| rig.sessionless().with("authorization", token));
    assert_eq!([ann.status("get_a").await, bo.status("get_a").await], [MISS, MISS]);
    rig.mock.next("create_a", (StatusCode::UNAUTHORIZED, [("www-authenticate", "Bearer a=b")]));
    assert_eq!(bo.call("create_a", "{}").await.headers["www-authenticate"], "Bearer a=b");
    assert_eq!([ann.status("get_a").await, bo.status("get_a").await], [EXACT, MISS]);
}

#[tokio::test]
async fn failures_requests_for_input_and_task_handles_are_never_stored() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let results = [
        json!({"content": [], "isError": true}),
        content(r#"{"error":"internal_error"}"#),
        content(r#"{"success":false}"#),
        content("Error: try later"),
        json!({"content": [], "structuredContent": {"error": {"code": 1}}}),
        json!({"content": [{"type": "text", "text": "not found"}], "isError": true}),
        json!({"resultType": "input_required", "requestState": "s"}),
        json!({"resultType": "later"}),
        json!({"task": {"taskId": "t"}}),
    ];
    for (number, result) in results.iter().enumerate() {
        rig.mock.answer("get_a", result);
        assert_eq!(ann.call("get_a", json!({"n": number})).await.result(), *result);
        assert_eq!(ann.call("get_a", json!({"n": number})).await.cache(), MISS, "{result}");
    }
    rig.mock.next("get_b", r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32603,"message":"no"}}"#);
    assert_eq!([ann.status("get_b").await, ann.status("get_b").await], [MISS, MISS]);
}

#[tokio::test]
async fn a_retry_with_input_and_a_call_as_a_task_go_to_the_server() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    for member in ["inputResponses", "requestState", "task"] {
        for _ in 0..2 {
            let reply = ann.request("tools/call", json!({"name": "get_a", member: {}})).await;
            assert_eq!(reply.cache(), NOT_CACHEABLE);
        }
    }
}

#[tokio::test]
async fn arguments_are_compared_exactly_and_numbers_keep_their_spelling() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let result = r#"{"structuredContent": {"n":18446744073709551617, "x":1.10}}"#;
    let values =
        ["18446744073709551617", "18446744073709551618", "7", "7.0", r#""7""#, r#""a""#, r#""A""#];
    for value in values {
        rig.mock.answer("get_a", result);
        let first = ann.call("get_a", format!(r#"{{"query":{value},"b":1}}"#)).await;
        let again = ann.call("get_a", format!(r#"{{ "b":1, "query":{value} }}"#)).await;
        assert_eq!([first.cache(), again.cache()], [MISS, EXACT]);
        assert!(again.text.contains(result));
    }
    for _ in 0..2 {
        assert_eq!(ann.call("get_a", r#"{"a":1,"a":2}"#).await.cache(), NOT_CACHEABLE);
    }
}

#[tokio::test]
async fn a_hit_has_the_callers_id_and_ignores_only_per_call_metadata() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let call =
        |meta| message("tools/call", json!({"name": "get_a", "arguments": {}, "_meta": meta}));
    ann.status("get_a").await;
    for id in ["18446744073709551617", r#""1""#, "0"] {
        let body =
            call(json!({"progressToken": id})).replace(r#""id":1"#, &format!(r#""id":{id}"#));
        let hit = ann.post(body).await;
        assert_eq!(hit.cache(), EXACT);
        assert!(hit.text.starts_with(&format!(r#"{{"jsonrpc":"2.0","id":{id},"#)));
    }
    for meta in [json!({"baggage": "tenant=a"}), json!({"com.example/user": 1}), stateless()] {
        assert_eq!(ann.post(call(meta)).await.cache(), MISS);
    }
}

#[tokio::test]
async fn an_empty_result_is_a_result() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    for empty in ["[]", "null", "{}", r#"{"content":[]}"#] {
        rig.mock.answer("get_a", empty);
        ann.call("get_a", json!({"for": empty})).await;
        let hit = ann.call("get_a", json!({"for": empty})).await;
        assert_eq!((hit.cache(), hit.result().to_string()), (EXACT, empty.to_owned()));
    }
}

#[tokio::test]
async fn what_is_not_understood_is_relayed_unchanged_as_a_write() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let odd = [
        ("vendor/thing", message("vendor/thing", "[1.10]")),
        ("POST", format!("[{}]", tool_call("create_a", "{}"))),
        ("POST", "NaN".to_owned()),
        ("create_a", message("tools/call", r#"{"name":"get_a","name":"create_a"}"#)),
    ];
    for (name, body) in odd {
        assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
        rig.mock.next(name, "as it came");
        assert_eq!(ann.post(body.clone()).await.text, "as it came");
        assert_eq!(rig.mock.requests(name).pop().unwrap().1, body);
    }
    assert_eq!(ann.status("get_a").await, MISS);
    ann.post(format!("[{}]", message("ping", "{}"))).await;
    assert_eq!(ann.status("get_a").await, EXACT);
}

#[tokio::test]
async fn new_roots_drop_the_sessions_entries() {
    let rig = Rig::start().await;
    let (ann, bo) = (rig.session().await, rig.session().await);
    assert_eq!([ann.status("get_a").await, bo.status("get_a").await], [MISS, MISS]);
    ann.post(r#"{"jsonrpc":"2.0","id":0,"result":{"roots":[]}}"#).await;
    assert_eq!([ann.status("get_a").await, bo.status("get_a").await], [MISS, EXACT]);
}

#[tokio::test]
async fn cache_control_and_the_off_switch_are_honoured() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    assert_eq!(ann.with("cache-control", "no-cache").status("get_a").await, MISS);
    assert_eq!(ann.with("cache-control", "no-store").status("get_a").await, NO_STORE);
    assert_eq!(text(&ann.call("get_a", "{}").await), "2");

    let off = Rig::with(&[("enabled", "false")]).await;
    let bo = off.session().await;
    assert_eq!([bo.status("get_a").await, bo.status("get_a").await], [DISABLED; 2]);
}

#[tokio::test]
async fn a_tool_that_only_shares_a_cstp_name_gets_no_cstp_rule() {
    for handshake in [true, false] {
        let rig = Rig::start().await;
        let ann = if handshake { rig.session().await } else { rig.sessionless() };
        for write in ["check_action", "link_decisions", "record_thought", "ready"] {
            assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
            ann.status(write).await;
        }
        for query in ["one", "ONE"] {
            rig.mock.answer("query_decisions", content(r#"{"decisions":[1]}"#));
            assert_eq!(ann.call("query_decisions", json!({"query": query})).await.cache(), MISS);
        }
    }
}

#[tokio::test]
async fn a_server_at_another_address_and_the_cstp_backend_leave_each_other_alone() {
    let mock = Mock::start().await;
    let world = World::with(&[("mcp_upstream", &format!("{}/v1/tools", mock.url))]).await;
    let ann = Session::open(&world.server.url()).await;
    ann.status("get_a").await;
    world.alice.record("Keep two servers apart", "process").await;
    assert_eq!(ann.status("get_a").await, EXACT);
    world.alice.search("two servers").await;
    ann.status("create_a").await;
    assert_eq!(world.alice.search("two servers").await.cache(), EXACT);
    assert_eq!(mock.requests("get_a")[0].0.uri, "/v1/tools");
}

#[tokio::test]
async fn one_tools_entries_can_be_cleared_by_hand() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    assert_eq!([ann.status("get_a").await, ann.status("get_b").await], [MISS, MISS]);
    let request =
        InvalidateRequest { target: Some(Target::Tool("get_a".into())), ..Default::default() };
    assert_eq!(ann.client.cache().invalidate(request).await.unwrap().into_inner().dropped, 1);
    assert_eq!([ann.status("get_a").await, ann.status("get_b").await], [MISS, EXACT]);
}

#[tokio::test]
async fn metrics_count_by_tool_and_no_table_grows_with_callers() {
    let rig = Rig::with(&[("max", "20")]).await;
    let ann = rig.session().await;
    assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
    for number in 0..150 {
        let own = number.to_string();
        ann.with("authorization", &own)
            .with("mcp-session-id", &own)
            .status(&format!("get_{own}"))
            .await;
    }
    let metrics = ann.client.get("/metrics").await.text;
    assert!(metrics.contains(r#"{kind="tool",name="get_a",outcome="exact"} 1"#));
    assert!(metrics.contains(r#"{kind="tool",name="other",outcome="miss"} 51"#));
    assert_eq!(rig.metric("entries"), 20);
    rig.server.sidecar.engine.validate();
    assert!(!rig.server.sidecar.engine.has_flights());
}

#[tokio::test]
async fn large_results_stay_within_the_byte_limit() {
    let rig = Rig::with(&[("max_bytes", "5MiB")]).await;
    let ann = rig.session().await;
    for (number, megabytes) in [2, 2, 2, 2, 9].into_iter().enumerate() {
        let result = format!(r#"{{"data":"{}"}}"#, "x".repeat(megabytes << 20));
        rig.mock.answer("get_a", &result);
        assert!(ann.call("get_a", json!({"n": number})).await.text.contains(&result));
    }
    assert_eq!(rig.metric("entries"), 2);
}
