//! A tool's marks are learnt before it is cached, whoever has seen the tool list.

use http::StatusCode;
use serde_json::json;

use crate::{
    mock::{Rig, marked, notification},
    session::{MARKS_UNKNOWN, WRITE, stateless},
    support::{EXACT, MISS, sidecar},
};

#[tokio::test]
async fn a_marked_write_is_sent_though_the_client_never_lists_and_the_sidecar_restarts() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let restarted = sidecar(&rig.mock.url, &[], &rig.clock).await;
    for ann in [ann.clone(), ann.at(&restarted.url())] {
        rig.mock.answer("tools/list", json!({"tools": [marked("get_a", true)], "nextCursor": "2"}));
        let destructive = json!({"name": "get_c", "annotations": {"destructiveHint": true}});
        rig.mock.lists([marked("get_b", false), destructive]);
        assert_eq!(ann.twice("get_b", "{}").await, [WRITE; 2]);
        assert_eq!(ann.twice("get_c", "{}").await, [WRITE; 2]);
        assert_eq!(ann.twice("get_a", "{}").await, [MISS, EXACT]);
    }
    assert_eq!((rig.mock.count("get_b"), rig.mock.count("tools/list")), (4, 4));
    assert_eq!(rig.mock.requests("tools/list")[3].0.headers["mcp-session-id"], "s1");
}

#[tokio::test]
async fn marks_are_learnt_anew_after_a_new_version_a_handshake_or_a_notice() {
    for change in ["version", "handshake", "notice"] {
        let rig = Rig::start().await;
        let ann = rig.session().await;
        rig.mock.lists([marked("get_a", true)]);
        assert_eq!(ann.twice("get_a", "{}").await, [MISS, EXACT]);
        rig.mock.lists([marked("get_a", false)]);
        match change {
            "version" => {
                let info = json!({"io.modelcontextprotocol/serverInfo": {"version": "2"}});
                rig.mock.answer("ping", json!({"_meta": info}));
                ann.request("ping", "{}").await;
            }
            "handshake" => drop(rig.session().await),
            _ => {
                rig.mock.stream("GET").send(notification("tools/list_changed"));
                ann.stream(None).await.event().await.unwrap();
            }
        }
        assert_eq!(ann.twice("get_a", "{}").await, [WRITE; 2], "{change}");
    }
}

#[tokio::test]
async fn while_the_list_cannot_be_read_a_tool_counts_as_a_write() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    rig.mock.next("tools/list", StatusCode::INTERNAL_SERVER_ERROR);
    assert_eq!(ann.twice("get_b", "{}").await, [MARKS_UNKNOWN; 2]);
    assert_eq!((ann.status("get_a").await.as_str(), rig.mock.count("tools/list")), (MISS, 2));
    rig.advance(10);
    assert_eq!(ann.twice("get_b", "{}").await, [MISS, EXACT]);
}

#[tokio::test]
async fn one_callers_list_or_refusal_does_not_speak_for_another() {
    let rig = Rig::start().await;
    let [ann, bo, cy] = ["a", "b", "c"].map(|token| rig.sessionless().with("authorization", token));
    rig.mock.next("tools/list", StatusCode::UNAUTHORIZED);
    assert_eq!([ann.status("get_a").await, bo.status("get_a").await], [MARKS_UNKNOWN, MISS]);
    rig.mock.lists([marked("get_a", false)]);
    assert_eq!(cy.twice("get_a", "{}").await, [WRITE; 2]);
}

#[tokio::test]
async fn without_sessions_the_list_is_asked_for_in_the_callers_revision() {
    let rig = Rig::start().await;
    let ann = rig.sessionless().with("mcp-method", "tools/call").with("mcp-name", "get_a");
    let call = json!({"name": "get_a", "_meta": stateless()});
    assert_eq!(ann.with("mcp-param-a", "1").request("tools/call", call).await.cache(), MISS);
    let (head, body) = rig.mock.requests("tools/list").remove(0);
    let own: Vec<_> =
        head.headers.iter().filter(|(name, _)| name.as_str().starts_with("mcp-")).collect();
    assert_eq!(format!("{own:?}"), r#"[("mcp-method", "tools/list")]"#);
    let body: serde_json::Value = serde_json::from_slice(&body).unwrap();
    assert_eq!(body["params"], json!({"_meta": stateless()}));
}

#[tokio::test]
async fn search_and_documentation_tools_are_cached_with_no_mark() {
    let open = |name| json!({"name": name, "annotations": {"openWorldHint": true}});
    let plain = |name| json!({"name": name});
    let extract = json!({"name": "tavily_extract", "inputSchema": {"properties": {"urls": {}}}});
    for tools in [
        vec![open("brave_web_search"), open("brave_local_search")],
        vec![plain("tavily_search"), extract],
        vec![plain("tavily-search")],
        ["microsoft_docs_search", "microsoft_docs_fetch", "microsoft_code_sample_search"]
            .map(plain)
            .into(),
    ] {
        let rig = Rig::start().await;
        let ann = rig.session().await;
        rig.mock.lists(tools.clone());
        for tool in tools.iter().map(|tool| tool["name"].as_str().unwrap()) {
            let statuses = ann.twice(tool, json!({"query": "routing in next.js"})).await;
            assert_eq!(statuses, [MISS, EXACT], "{tool}");
        }
    }
}
