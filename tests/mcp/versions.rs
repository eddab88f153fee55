//! Tool versions, change notices and cache hints.

use cstp_cache::internal::Clock;
use serde_json::{Value, json};

use crate::{
    mock::{Mock, Rig, notification},
    session::{Session, message},
    support::{EXACT, MISS, sidecar},
};

async fn list_with_schema(rig: &Rig, session: &Session, schema: Value) {
    let tools = json!([{"name": "get_a", "inputSchema": schema}, {"name": "get_b"}]);
    rig.mock.answer("tools/list", json!({"tools": tools}));
    session.request("tools/list", "{}").await;
}

#[tokio::test]
async fn a_changed_schema_drops_that_tools_entries() {
    let rig = Rig::start().await;
    let (ann, bo) = (rig.session().await, rig.session().await);
    assert_eq!([ann.status("get_a").await, ann.status("get_b").await], [MISS, MISS]);
    list_with_schema(&rig, &bo, json!({"type": "object", "required": []})).await;
    list_with_schema(&rig, &bo, json!({"required": [], "type": "object"})).await;
    assert_eq!(ann.status("get_a").await, EXACT);
    list_with_schema(&rig, &bo, json!({"type": "object", "required": ["x"]})).await;
    assert_eq!([ann.status("get_a").await, ann.status("get_b").await], [MISS, EXACT]);
}

#[tokio::test]
async fn a_changed_server_version_drops_everything() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    rig.session().await;
    assert_eq!(ann.status("get_a").await, EXACT);
    let info = |version| json!({"name": "mock", "version": version});
    for (method, result) in [
        ("initialize", json!({"serverInfo": info("2")})),
        ("ping", json!({"_meta": {"io.modelcontextprotocol/serverInfo": info("3")}})),
    ] {
        rig.mock.answer(method, result);
        rig.sessionless().request(method, "{}").await;
        assert_eq!([ann.status("get_a").await, ann.status("get_a").await], [MISS, EXACT]);
    }
}

#[tokio::test]
async fn a_notice_drops_what_it_names_before_the_client_has_it() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let methods = ["tools/call", "tools/list", "prompts/list", "resources/list", "resources/read"];
    let missed = async || {
        let mut missed = Vec::new();
        for method in methods {
            rig.mock.answer(method, json!({"ttlMs": 9000}));
            if ann.request(method, json!({"name": "get_a"})).await.cache() == MISS {
                missed.push(method);
            }
        }
        missed
    };
    assert_eq!(missed().await, methods);
    for (name, body) in
        [("GET", None), ("subscriptions/listen", Some(message("subscriptions/listen", "{}")))]
    {
        let feed = rig.mock.stream(name);
        let mut stream = ann.stream(body).await;
        for (notice, dropped) in [
            ("tools/list_changed", &methods[..2]),
            ("prompts/list_changed", &methods[2..3]),
            ("resources/list_changed", &methods[3..]),
            ("resources/updated", &methods[4..]),
            ("message", &[]),
        ] {
            feed.send(notification(notice));
            stream.event().await.unwrap();
            assert_eq!(missed().await, dropped, "{notice}");
        }
    }
}

#[tokio::test]
async fn lists_and_resources_last_as_long_as_their_hint_and_the_ttl_allow() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let read = async |uri: &str, hint: Value| {
        let before = rig.mock.count("resources/read");
        let params = json!({"uri": uri});
        rig.mock.answer("resources/read", json!({"contents": [], "ttlMs": hint}));
        ann.request("resources/read", &params).await;
        assert_eq!(rig.mock.count("resources/read"), before + 1);
        params
    };
    for stale in [json!(0), json!(-5), json!(null), json!("9000")] {
        let params = read(&stale.to_string(), stale).await;
        assert_eq!(ann.request("resources/read", params).await.cache(), MISS);
    }
    let (short, long) = (read("short", json!(5000)).await, read("long", json!(3_600_000)).await);
    rig.advance(4);
    let hit = ann.request("resources/read", &short).await;
    assert_eq!((hit.cache(), hit.result()), (EXACT, json!({"contents": [], "ttlMs": 1000})));
    rig.advance(1);
    assert_eq!(ann.request("resources/read", &short).await.cache(), MISS);
    assert_eq!(ann.request("resources/read", &long).await.cache(), EXACT);
    rig.advance(25);
    ann.request("ping", "{}").await;
    assert_eq!(ann.request("resources/read", &long).await.cache(), MISS);
}

#[tokio::test]
async fn an_entry_survives_a_restart_unless_the_server_has_changed_meanwhile() {
    let (mock, folder) = (Mock::start().await, tempfile::tempdir().unwrap());
    let file = folder.path().join("cache.db");
    for (version, status) in [("1", MISS), ("1", EXACT), ("2", MISS)] {
        let settings = [("persist", file.to_str().unwrap()), ("ttl", "1h")];
        let server = sidecar(&mock.url, &settings, &Clock::manual()).await;
        let ann = Session::none(&server.url());
        mock.answer("initialize", json!({"serverInfo": {"name": "mock", "version": version}}));
        ann.request("initialize", "{}").await;
        assert_eq!(ann.status("get_a").await, status);
        server.shutdown().await;
    }
}

#[tokio::test]
async fn a_list_without_a_hint_is_kept_only_for_a_time_that_the_user_sets() {
    let list = async |session: &Session, method| session.request(method, "{}").await;
    let unset = Rig::start().await;
    let ann = unset.session().await;
    list(&ann, "tools/list").await;
    assert_eq!(list(&ann, "tools/list").await.cache(), MISS);

    let rig = Rig::with(&[("mcp_list_ttl", "2m")]).await;
    let ann = rig.session().await;
    for method in ["tools/list", "prompts/list", "resources/list", "resources/templates/list"] {
        let first = list(&ann, method).await;
        rig.advance(119);
        let hit = list(&ann, method).await;
        assert_eq!((hit.cache(), hit.result()), (EXACT, first.result()));
        rig.advance(1);
        rig.mock.answer(method, json!({"ttlMs": 0}));
        for _ in 0..2 {
            assert_eq!(list(&ann, method).await.cache(), MISS);
        }
    }
    list(&ann, "resources/read").await;
    assert_eq!(list(&ann, "resources/read").await.cache(), MISS);
}
