//! A web page can do through the sidecar what the backend's CORS headers let it do directly.

use axum::response::{Html, IntoResponse};
use http::HeaderValue;

use super::*;
use crate::{
    page::chromium,
    support::{MISS, World, request},
};

/// Makes each call of the fragment in turn, and shows what the browser let it read.
const PAGE: &str = r#"<body><script>(async () => {
  const seen = [];
  for (const [url, body, credentials] of JSON.parse(decodeURIComponent(location.hash.slice(1)))) {
    const headers = {"content-type": "application/json", authorization: "Bearer a"};
    seen.push(await fetch(url, {method: body ? "POST" : "GET", headers, body, credentials}).then(
      reply => reply.headers.get("cache-status") ?? reply.status, () => "blocked"));
  }
  document.body.textContent = `[[${seen.join("|")}]]`;
})()</script>"#;

async fn visit(page: &Peer, calls: serde_json::Value) -> String {
    let fragment: String = calls.to_string().bytes().map(|byte| format!("%{byte:02x}")).collect();
    let shown = chromium(&format!("{}/#{fragment}", page.url())).await.ok();
    let seen = shown.split_once("<body>[[").and_then(|(_, rest)| rest.split_once("]]"));
    seen.unwrap_or_else(|| panic!("the page did not finish: {shown}")).0.to_owned()
}

#[tokio::test]
async fn a_page_reads_misses_and_hits_only_as_the_backend_allows() {
    let page = async || Peer::start(|_| Some(Html(PAGE).into_response())).await;
    let [trusted, guest, stranger] = [page().await, page().await, page().await];
    let origins = [trusted.url(), guest.url()];
    let backend = Peer::start(move |call| {
        let (mut reply, origin) = (call.plain()?, call.header("origin"));
        let mut add = |name, value: &str| {
            reply.headers_mut().insert(name, HeaderValue::from_str(value).unwrap())
        };
        add("access-control-allow-headers", call.header("access-control-request-headers"));
        add("access-control-expose-headers", "cache-status");
        // The stranger passes the preflight, so that its calls are made and their answers stored.
        if origins.iter().any(|known| known == origin) || call.head.method == "OPTIONS" {
            add("access-control-allow-origin", origin);
        }
        if origin == origins[0] {
            add("access-control-allow-credentials", "true");
        }
        Some(reply)
    });
    let backend = backend.await;
    let sidecar = serve(&backend.url(), &[]).await;
    let url = |path: &str| format!("http://{}{path}", sidecar.address);
    let search = json!([url("/cstp"), request("queryDecisions", json!({"query": "a"}))]);
    let tool = json!([url("/mcp"), tool_call("search_docs", "b")]);
    let calls = |credentials: &str| {
        let health = json!([url("/health"), null]);
        [&search, &search, &tool, &tool, &health]
            .map(|it| json!([it[0], it[1], credentials]))
            .into()
    };

    let all = [MISS, EXACT, MISS, EXACT, "cstp-cache; fwd=bypass"].join("|");
    let none = ["blocked"; 5].join("|");
    assert_eq!(visit(&trusted, calls("include")).await, all);
    assert_eq!(visit(&guest, calls("omit")).await, all);
    assert_eq!(visit(&guest, calls("include")).await, none);
    assert_eq!(visit(&stranger, calls("omit")).await, none);
    assert_eq!([backend.count("a"), backend.count("b")], [3, 3]);
}

#[tokio::test]
async fn doctor_names_an_allowed_origin_that_the_server_does_not_allow() {
    let peer = Peer::start(|call| {
        Some(([("access-control-allow-origin", "https://a.test")], call.plain()?).into_response())
    });
    let url = peer.await.url();
    let ask =
        async |list| doctor("cors", &url, &[("CSTP_QUERY_CACHE_ALLOWED_ORIGINS", list)]).await;
    assert!(ask("https://a.test/").await.starts_with("ok"));
    assert_says(&ask("https://a.test,https://b.test").await, &["warn", "https://b.test", "mend"]);
}

#[tokio::test]
async fn what_the_backend_said_to_a_page_lasts_no_longer_than_an_entry() {
    let world = World::start().await;
    let page = world.alice.with("origin", "https://a.test");
    assert_eq!([page.search("a").await.cache(), page.search("a").await.cache()], [MISS, EXACT]);
    world.advance(31);
    world.alice.search("a").await;
    assert_eq!([page.search("a").await.cache(), page.search("a").await.cache()], [MISS, EXACT]);
}
