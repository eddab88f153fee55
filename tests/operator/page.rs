//! The status page: who may see it, and what a real browser makes of it.

use base64::prelude::{BASE64_STANDARD, Engine};
use cstp_cache::internal::proto::InvalidateRequest;
use rustix::process::{Signal, geteuid};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{
    support::{Backend, Client, EXACT, Line, MISS, Process, World, token, until},
    tools::{HOSTILE, Ran, run},
};

const PATHS: [&str; 5] =
    ["/", "/status/data.json", "/status/page.js", "/status/page.css", "/status/icon.svg"];

/// Prints the page's markup once its script has run.
pub async fn chromium(url: &str) -> Ran {
    let profile = TempDir::new().unwrap();
    let mut chromium = Command::new("chromium");
    chromium
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"])
        .args(["--disable-background-networking", "--disable-component-update", "--disable-sync"])
        .args(["--enable-logging=stderr", "--virtual-time-budget=2000", "--dump-dom"])
        .arg(format!("--user-data-dir={}", profile.path().display()))
        // Chromium does not start as root with its sandbox on.
        .args(geteuid().is_root().then_some("--no-sandbox"));
    run(chromium.arg(url)).await
}

async fn rendered(url: &str) -> String {
    let ran = chromium(url).await;
    assert!(!ran.err.contains(":CONSOLE"), "the page logged an error:\n{}", ran.err);
    ran.ok()
}

#[tokio::test]
async fn a_browser_with_the_token_sees_the_counts_and_hostile_text_as_text() {
    let world = World::with(&[("admin_token", "s3cret")]).await;
    world.alice.search(HOSTILE).await;
    world.advance(20);
    for _ in 0..3 {
        assert_eq!(world.alice.search(HOSTILE).await.cache(), EXACT);
    }

    // Headless, this stands in for typing the password when the browser asks for it.
    let page = rendered(&format!("http://me:s3cret@{}/", world.server.address)).await;
    for expected in [
        "<title>cstp-cache</title>",
        "<strong>75%</strong>",
        "<td>queryDecisions</td><td>3</td><td>1</td>",
        "&lt;script&gt;document.title='run'&lt;/script&gt;&lt;img src=x&gt; \"double\" 'single'",
        "the same question is stored",
        "has not accepted this token",
    ] {
        assert!(page.contains(expected), "{expected}\n{page}");
    }
    let count = |text: &str| page.matches(text).count();
    assert_eq!([count("<script"), count("<img"), count("NaN"), count("undefined")], [1, 1, 0, 0]);
    assert_eq!(count(r#"class="curve""#), 2, "{page}");
}

#[tokio::test]
async fn the_page_of_an_unused_sidecar_is_whole() {
    let world = World::start().await;
    let page = rendered(&world.server.url()).await;
    assert!(page.contains("No calls yet.") && page.contains("0 of 0 reads"), "{page}");
    assert!(!page.contains("NaN") && !page.contains("Infinity"), "{page}");
    assert!(!page.contains("Near hits"), "{page}");
}

#[tokio::test]
async fn the_page_shows_near_hits_with_their_recall_once_it_is_measured() {
    let (world, mut line) = (World::start().await, Line::default());
    line.search_until_near(&world.alice).await;
    let page = rendered(&world.server.url()).await;
    assert!(page.contains("Near hits</span><strong>1</strong><span>none checked yet<"), "{page}");

    while world.metric("near_checks").as_u64() < Some(2) {
        line.search_until_near(&world.alice).await;
    }
    let (hits, checks) = (world.metric("hits_by_tier")["near"].take(), world.metric("near_checks"));
    let tile = format!("<strong>{hits}</strong><span>recall 1.0000 in {checks} checks<");
    let page = rendered(&world.server.url()).await;
    assert!(page.contains(&tile), "{tile}\n{page}");
}

#[tokio::test]
async fn the_history_is_kept_before_anyone_looks() {
    let world = World::start().await;
    world.alice.search("cache").await;
    world.alice.search("cache").await;
    world.advance(5);
    let history = async || world.alice.get(PATHS[1]).await.json()["history"].take();
    until(async || history().await.as_array().unwrap().len() == 3).await;
    world.advance(1);
    let history = history().await;
    assert_eq!(history[0], json!({"ago_s": 6.0, "hits": 0, "misses": 0, "saved_s": 0.0}));
    assert_eq!(history[1], json!({"ago_s": 1.0, "hits": 1, "misses": 1, "saved_s": 0.0}));
}

#[tokio::test]
async fn every_part_of_the_page_needs_the_admin_token() {
    let world = World::with(&[("admin_token", "s3:cret")]).await;
    let nobody = Client::new(&world.server.url(), None);
    let basic = |pair: &str| {
        nobody.with("authorization", &format!("Basic {}", BASE64_STANDARD.encode(pair)))
    };
    for path in PATHS {
        for refused in [&nobody, &world.alice, &basic("s3:cret"), &basic("me:")] {
            let reply = refused.get(&format!("{path}?token=s3:cret")).await;
            assert_eq!(reply.status, 401, "{path}");
            assert!(reply.headers["www-authenticate"].as_bytes().starts_with(b"Basic "));
        }
        for allowed in [nobody.with_token("s3:cret"), basic("me:s3:cret"), basic(":s3:cret")] {
            let reply = allowed.get(path).await;
            assert_eq!(reply.status, 200, "{path}");
            let policy = reply.headers["content-security-policy"].to_str().unwrap();
            assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
            assert!(!reply.text.contains("s3:cret"));
        }
    }
}

#[tokio::test]
async fn another_site_cannot_reach_the_admin_routes_on_loopback() {
    let allowed = [("allowed_hosts", "cache.test"), ("allowed_origins", "https://ops.test")];
    let world = World::with(&allowed).await;
    for (header, value, status) in [
        ("host", "rebound.test:8101", 403),
        ("host", "localhost.rebound.test", 403),
        ("origin", "https://other.test", 403),
        ("origin", "http://localhost:3000", 403),
        ("origin", "null", 403),
        ("host", "localhost:8101", 200),
        ("host", "cache.test:8101", 200),
        ("origin", "https://ops.test", 200),
        ("origin", &world.server.url(), 200),
    ] {
        for path in PATHS {
            let reply = world.alice.with(header, value).get(path).await;
            assert_eq!(reply.status, status, "{path} with {header}: {value}");
        }
    }
    let page = world.alice.with("origin", "https://other.test");
    let refused = page.cache().invalidate(page.grpc(InvalidateRequest::default())).await;
    assert_eq!(refused.unwrap_err().code(), tonic::Code::PermissionDenied);
}

#[tokio::test]
async fn hostile_text_forges_no_header_and_no_log_line() {
    let backend = Backend::start().await;
    let mut sidecar = Process::serve(backend.relay.url(), &[("LOG", "trace")]).await;
    let client = sidecar.client();
    for expected in [MISS, EXACT] {
        let reply = client.search(HOSTILE).await;
        assert_eq!((reply.cache(), reply.result()["query"].as_str()), (expected, Some(HOSTILE)));
        assert!(!format!("{:?}", reply.headers).to_lowercase().contains("forged"));
    }
    let unknown = json!({"jsonrpc": "2.0", "id": HOSTILE, "method": HOSTILE}).to_string();
    assert_eq!(client.post("/cstp", unknown).await.json()["id"], HOSTILE);
    assert!(backend.relay.seen().iter().all(|seen| !seen.headers.contains_key("x-forged")));

    sidecar.signal(Signal::TERM);
    until(async || sidecar.log().contains("stopped")).await;
    assert!(sidecar.wait().await.success());
    let log = sidecar.log();
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
    assert!(log.contains("queryDecisions"), "{log}");
    assert!(!log.contains("<script>") && !log.contains(token(0)), "{log}");
}
