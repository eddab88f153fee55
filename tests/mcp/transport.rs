//! Streamable HTTP: redirects, hosts, sessions and headers.

use bytes::Bytes;
use http::{Method, StatusCode};
use serde_json::json;

use crate::{
    mock::{Mock, Rig, content, response},
    session::{stateless, text},
    support::{EXACT, MISS},
};

#[tokio::test]
async fn the_slash_redirect_is_followed_here_and_a_write_runs_once() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let location = format!("{}/mcp/", rig.mock.url);
    rig.mock.next("create_a", (StatusCode::TEMPORARY_REDIRECT, [("location", location)]));
    let reply = ann.call("create_a", "{}").await;
    assert_eq!((reply.status.as_u16(), reply.headers.get("location")), (200, None));
    ann.call("create_a", "{}").await;
    let paths: Vec<_> =
        rig.mock.requests("create_a").into_iter().map(|(head, _)| head.uri).collect();
    assert_eq!(paths, ["/mcp", "/mcp/", "/mcp/"]);
}

#[tokio::test]
async fn no_other_redirect_reaches_a_client_or_takes_a_token_elsewhere() {
    let (rig, other) = (Rig::start().await, Mock::start().await);
    let ann = rig.session().await;
    let away = format!("{}/else?key=secret", other.url);
    for (status, location, times) in [(307, away.as_str(), 1), (303, "/mcp/", 1), (308, "/mcp", 4)]
    {
        let before = rig.mock.count("create_a");
        for _ in 0..times {
            rig.mock.next(
                "create_a",
                (StatusCode::from_u16(status).unwrap(), [("location", location)]),
            );
        }
        let reply = ann.call("create_a", "{}").await;
        assert_eq!(reply.status, 502);
        assert!(reply.error_message().contains("MCP_UPSTREAM") && !reply.text.contains("secret"));
        assert_eq!(rig.mock.count("create_a") - before, times);
    }
    assert_eq!(other.count("create_a"), 0);
}

#[tokio::test]
async fn the_server_sees_its_own_host() {
    let rig = Rig::with(&[("allowed_hosts", "cache.test")]).await;
    assert_eq!(text(&rig.sessionless().with("host", "cache.test").call("get_a", "{}").await), "1");
}

#[tokio::test]
async fn a_foreign_host_or_origin_gets_no_hit() {
    let rig = Rig::with(&[("allowed_origins", "https://app.test")]).await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    for foreign in [ann.with("host", "other.test"), ann.with("origin", "https://other.test")] {
        let reply = foreign.call("get_a", "{}").await;
        assert_eq!((reply.status.as_u16(), reply.json().get("id")), (403, None));
    }
    assert_eq!(rig.mock.count("get_a"), 1);

    let page = ann.with("origin", "https://app.test");
    let allow = [("access-control-allow-origin", "https://app.test")];
    rig.mock.next("get_a", (allow, response(content("a"))));
    page.status("get_a").await;
    let hit = page.call("get_a", "{}").await;
    assert_eq!(hit.cache(), EXACT);
    assert_eq!(hit.headers["access-control-allow-origin"], "https://app.test");
}

#[tokio::test]
async fn a_session_loses_its_entries_when_either_side_ends_it() {
    let rig = Rig::start().await;
    let sessions = [rig.session().await, rig.session().await, rig.session().await];
    for session in &sessions {
        session.status("get_a").await;
    }
    assert_eq!(sessions[0].end().await.status, 200);
    rig.mock.next("ping", StatusCode::NOT_FOUND);
    assert_eq!(sessions[1].request("ping", "{}").await.status, 404);
    rig.mock.next("DELETE", StatusCode::METHOD_NOT_ALLOWED);
    assert_eq!(sessions[2].end().await.status, 405);
    assert_eq!(rig.metric("entries"), 1);
    assert_eq!(sessions[2].status("get_a").await, EXACT);
}

#[tokio::test]
async fn a_stateless_call_whose_headers_differ_is_left_to_the_server() {
    let rig = Rig::start().await;
    let ann = rig.sessionless().with("mcp-protocol-version", "2026-07-28");
    let ann =
        ann.with("mcp-method", "tools/call").with("mcp-name", "get_a").with("mcp-param-r", "eu");
    let params = json!({"name": "get_a", "arguments": {"r": "eu"}, "_meta": stateless()});
    ann.request("tools/call", &params).await;
    for header in ["mcp-protocol-version", "mcp-method", "mcp-name", "mcp-param-r"] {
        rig.mock.next("get_a", StatusCode::BAD_REQUEST);
        assert_eq!(ann.with(header, "wrong").request("tools/call", &params).await.status, 400);
        assert_eq!(rig.mock.requests("get_a").pop().unwrap().0.headers[header], "wrong");
    }
    assert_eq!(ann.request("tools/call", &params).await.cache(), EXACT);
}

#[tokio::test]
async fn a_tool_that_only_looks_like_a_read_is_not_sent_twice() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    rig.mock.next("get_a", StatusCode::BAD_GATEWAY);
    assert_eq!(ann.call("get_a", "{}").await.status, 502);
    assert_eq!((rig.mock.count("get_a"), ann.status("get_a").await.as_str()), (1, MISS));
}

#[tokio::test]
async fn oauth_metadata_is_relayed_and_no_other_route() {
    let rig = Rig::start().await;
    let client = rig.sessionless().client;
    for name in
        ["oauth-protected-resource/mcp", "oauth-authorization-server", "openid-configuration"]
    {
        rig.mock.next("GET", name);
        assert_eq!(client.get(&format!("/.well-known/{name}")).await.text, name);
        assert_eq!(
            rig.mock.requests("GET").pop().unwrap().0.uri.path(),
            format!("/.well-known/{name}")
        );
    }
    assert_eq!(client.get("/.well-known/other").await.status, 404);
    assert_eq!(client.send(Method::PUT, "/mcp", Bytes::new()).await.status, 405);
    assert_eq!(client.get("/readyz").await.status, 200);
    assert_eq!((rig.mock.count("GET"), rig.mock.count("PUT")), (3, 0));
}

#[tokio::test]
async fn a_request_over_a_limit_or_in_a_loop_is_refused_with_the_cause() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    assert!(ann.post(" ".repeat(5 << 20)).await.error_message().contains("4 MiB"));
    assert!(ann.post("[".repeat(200)).await.error_message().contains("128 levels"));
    let via = rig.mock.requests("initialize")[0].0.headers["via"].clone();
    assert_eq!(ann.with("via", via.to_str().unwrap()).call("get_a", "{}").await.status, 508);
}
