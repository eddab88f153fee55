//! What version 1 stored must go on opening. The samples are never made again.

use base64::prelude::*;
use cstp_cache::internal::{
    Clock,
    proto::{ExplainRequest, Outcome},
};
use serde_json::{Value, json};

use crate::{server::Redis, support::*};

/// The backend that the samples were saved for. It is never called.
const UPSTREAM: &str = "http://127.0.0.1:48100";
const SETTINGS: [(&str, &str); 3] = [("ttl", "1h"), ("semantic", "on"), ("audit_rate", "0")];

/// Both samples hold a search with its embedding, a "not found", and an accepted token.
async fn assert_whole(tier: &[(&str, &str)]) {
    let server = sidecar(UPSTREAM, &[tier, &SETTINGS].concat(), &Clock::manual()).await;
    let client = Client::new(&server.url(), Some("alice-token"));
    let mut replies = Vec::new();
    for (method, params, outcome) in [
        ("queryDecisions", json!({"query": "Deploy config change", "limit": 1}), Outcome::Exact),
        (
            "queryDecisions",
            json!({"query": "deploying config changes", "limit": 1}),
            Outcome::Semantic,
        ),
        ("getDecision", json!({"id": "ffffffff"}), Outcome::Negative),
    ] {
        let (name, params_json) = (format!("cstp.{method}"), params.to_string().into());
        let request = ExplainRequest {
            method: name,
            params_json,
            authorization: "Bearer alice-token".into(),
        };
        let explain = async || client.cache().explain(request.clone()).await.unwrap().into_inner();
        // On a busy machine, the model may be too late for the first try.
        until(async || outcome != Outcome::Semantic || explain().await.outcome() == outcome).await;
        assert_eq!(explain().await.outcome(), outcome, "{params}");
        replies.push(client.call(method, params).await);
    }
    assert_eq!(
        replies[0].result(),
        json!({"decisions": [{"id": "0a1b2c3d"}], "query": "Deploy config change"})
    );
    assert_eq!(replies[2].error_message(), "Decision not found: ffffffff");
}

#[tokio::test]
async fn a_version_1_file_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache.db");
    std::fs::write(&path, include_bytes!("../data/formats/sqlite-v1.db")).unwrap();
    assert_whole(&[("persist", path.to_str().unwrap())]).await;
}

#[tokio::test]
async fn version_1_keys_in_redis_open_whole() {
    let redis = Redis::start().await;
    let (seconds, _): (u64, u64) = redis.query(&["TIME"]).await;
    let info: String = redis.query(&["INFO", "replication"]).await;
    let server = &info.split_once("master_replid:").unwrap().1[..16];

    // Each line is a command. Only its times and the server's id are filled in.
    for line in include_str!("../data/formats/redis-v1.jsonl").lines() {
        let word = |word: &Value| match word.as_str() {
            Some("$now") => (seconds * 1000).to_string().into_bytes(),
            Some("$later") => ((seconds + 3600) * 1000).to_string().into_bytes(),
            Some(text) => text.replace("$server", server).into_bytes(),
            None => BASE64_STANDARD.decode(word["base64"].as_str().unwrap()).unwrap(),
        };
        redis
            .query::<()>(
                &serde_json::from_str::<Vec<Value>>(line)
                    .unwrap()
                    .iter()
                    .map(word)
                    .collect::<Vec<_>>(),
            )
            .await;
    }
    assert_whole(&[("redis_url", &redis.url()), ("redis_timeout", "2m")]).await;
}
