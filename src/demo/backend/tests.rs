//! Tests of the sample backend.

use http::{Request, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

use super::params::{items, text};
use super::*;

struct Rig {
    backend: SampleBackend,
    client: Client<HttpConnector, Full<bytes::Bytes>>,
}

impl Rig {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let backend = SampleBackend::start(listener, SampleOptions::default());
        Self { backend, client: Client::builder(TokioExecutor::new()).build_http() }
    }

    async fn post(&self, path: &str, header: (&str, &str), body: String) -> http::Response<String> {
        let request = Request::post(self.backend.url() + path)
            .header("accept", "application/json")
            .header(header.0, header.1);
        let (head, body) =
            self.client.request(request.body(body.into()).unwrap()).await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        http::Response::from_parts(head, String::from_utf8(body.into()).unwrap())
    }

    async fn call(&self, agent: &str, method: &str, params: Value) -> Value {
        let body = json!({"jsonrpc": "2.0", "id": 1, "method": format!("cstp.{method}"), "params": params});
        let reply = self
            .post("/cstp", ("authorization", &format!("Bearer {agent}-token")), body.to_string())
            .await;
        let reply: Value = serde_json::from_str(reply.body()).unwrap();
        reply.get("result").unwrap_or(&reply["error"]).clone()
    }
}

#[tokio::test]
async fn the_envelope_is_judged_as_on_the_real_server() {
    let rig = Rig::start().await;
    for (body, expected) in [
        ("{", r#""id":null,"error":{"code":-32700"#),
        ("[]", r#""id":null,"error":{"code":-32600"#),
        (r#"{"id":1.50,"method":"cstp.reindex"}"#, r#""id":1.50,"error":{"code":-32600"#),
        (r#"{"jsonrpc":"2.0","method":"cstp.reindex","params":[]}"#, "-32602"),
        (r#"{"jsonrpc":"2.0","method":"cstp.getMetrics"}"#, "-32601"),
        (r#"{"jsonrpc":"2.0","method":"cstp.queryDecisions","params":{"limit":"3"}}"#, "-32603"),
    ] {
        let reply = rig.post("/cstp", ("authorization", "Bearer bob-token"), body.into()).await;
        assert!(reply.body().contains(expected), "{body} gave {}", reply.body());
    }
    let refused = rig.post("/cstp", ("authorization", "bearer bob-token"), "{}".into()).await;
    assert_eq!(refused.status(), StatusCode::UNAUTHORIZED);
}

#[tokio::test]
async fn only_keyword_search_leaves_out_distant_decisions() {
    let rig = Rig::start().await;
    for (mode, total) in [("semantic", 3), ("keyword", 1)] {
        let params = json!({"query": "WEBHOOKS!", "top_k": 3, "retrievalMode": mode});
        let found = rig.call("alice", "queryDecisions", params).await;
        assert_eq!(found["total"], total);
        assert!(text(&found["decisions"][0]["title"]).contains("webhooks"));
    }
}

#[tokio::test]
async fn a_record_takes_only_its_callers_trail() {
    let rig = Rig::start().await;
    for _ in 0..2 {
        rig.call("alice", "queryDecisions", json!({"query": "database", "limit": 3})).await;
    }
    for (agent, scope) in [("bob", None), ("alice", Some("worker"))] {
        let other =
            rig.call(agent, "recordDecision", json!({"decision": "Wait", "agentId": scope})).await;
        assert_eq!((&other["success"], other.get("related_count")), (&json!(true), None));
    }
    let own = rig.call("alice", "recordDecision", json!({"decision": "Add an index"})).await;
    assert_eq!(own["deliberation_inputs_count"], 2);
    let stored = rig.call("bob", "getDecision", json!({"id": text(&own["id"])[..7]})).await;
    assert_eq!(items(&stored["decision"]["related_to"]).len(), 3);
}

#[tokio::test]
async fn pre_action_records_unless_blocked_or_told_not_to() {
    let rig = Rig::start().await;
    for (confidence, options, total) in
        [(0.3, json!({}), 24), (0.9, json!({"autoRecord": 0}), 24), (0.9, json!({}), 25)]
    {
        let action =
            json!({"description": "Skip the canary", "stakes": "high", "confidence": confidence});
        let verdict =
            rig.call("carol", "preAction", json!({"action": action, "options": options})).await;
        assert_eq!(verdict["allowed"], confidence > 0.5);
        assert_eq!(rig.call("carol", "listDecisions", json!({})).await["total"], total);
    }
}

#[tokio::test]
async fn mcp_needs_a_session_and_writes_to_the_same_store() {
    let rig = Rig::start().await;
    let message = |method, params| {
        json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string()
    };
    let arguments = json!({"decision": "Warm the cache", "confidence": 0.7, "category": "process"});
    let log = message("tools/call", json!({"name": "log_decision", "arguments": arguments}));
    let anonymous = ("user-agent", "test");
    assert_eq!(rig.post("/mcp/", anonymous, log.clone()).await.status(), StatusCode::BAD_REQUEST);

    let opened = rig.post("/mcp/", anonymous, message("initialize", json!({}))).await;
    let session = ("mcp-session-id", opened.headers()["mcp-session-id"].to_str().unwrap());
    rig.post("/mcp/", session, log).await;
    let newest = rig.call("alice", "listDecisions", json!({"limit": "1"})).await;
    assert_eq!(newest["decisions"][0]["decision"], "Warm the cache");
}

#[tokio::test]
async fn dropping_the_backend_closes_open_connections() {
    let rig = Rig::start().await;
    rig.call("alice", "reindex", json!({})).await;
    let health = format!("{}/health", rig.backend.url());
    drop(rig.backend);
    tokio::task::yield_now().await;
    assert!(rig.client.get(health.parse().unwrap()).await.is_err());
}
