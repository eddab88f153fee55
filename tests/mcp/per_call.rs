//! Ids that are new in each call stay out of the key, and all else stays in.

use cstp_cache::internal::Settings;
use serde_json::{Value, json};

use crate::{
    mock::Rig,
    session::Session,
    support::{EXACT, MISS},
};

async fn status(session: &Session, meta: Value) -> String {
    session
        .request("tools/call", json!({"name": "get_a", "arguments": {}, "_meta": meta}))
        .await
        .cache()
        .to_owned()
}

#[tokio::test]
async fn a_clients_ids_for_a_call_are_forwarded_and_not_keyed() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    status(&ann, json!({"claudecode/toolUseId": "toolu_1"})).await;
    assert!(rig.mock.requests("get_a")[0].1.ends_with(br#""toolu_1"}}}"#));
    for name in ["claudecode/toolUseId", "vscode.requestId", "callId", "acme/tool_call_id"] {
        assert_eq!(status(&ann, json!({name: "2"})).await, EXACT, "{name}");
    }
    for name in ["acme/tenantId", "threadId", "vscode.conversationId"] {
        assert_eq!(status(&ann, json!({name: "2"})).await, MISS, "{name}");
    }
    for (session, turn, expected) in [(1, 1, MISS), (1, 2, EXACT), (2, 2, MISS)] {
        let meta = json!({"x-codex-turn-metadata": {"session_id": session, "turn_id": turn}});
        assert_eq!(status(&ann, meta).await, expected);
    }
}

#[tokio::test]
async fn trace_headers_are_forwarded_and_not_keyed_but_a_tenant_in_baggage_is() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.with("x-datadog-trace-id", "1").status("get_a").await;
    assert_eq!(rig.mock.requests("get_a")[0].0.headers["x-datadog-trace-id"], "1");
    for name in ["x-datadog-trace-id", "x-datadog-tags", "sentry-trace", "uber-trace-id"] {
        assert_eq!(ann.with(name, "2").status("get_a").await, EXACT, "{name}");
    }
    for (baggage, expected) in [
        ("sentry-trace_id=1,sentry-sampled=true", EXACT),
        ("sentry-trace_id=2,tenant=a", MISS),
        ("sentry-trace_id=3,tenant=a", EXACT),
        ("sentry-trace_id=3,tenant=b", MISS),
    ] {
        assert_eq!(ann.with("baggage", baggage).status("get_a").await, expected, "{baggage}");
        assert_eq!(status(&ann, json!({"baggage": baggage})).await, expected, "{baggage}");
    }
    assert_eq!(ann.with("uberctx-tenant", "a").status("get_a").await, MISS);
}

#[tokio::test]
async fn a_setting_leaves_out_more_but_never_a_token() {
    let rig = Rig::with(&[("mcp_unkeyed", "acme/stepId, X-Acme-Step")]).await;
    let ann = rig.session().await;
    for (step, expected) in [("1", MISS), ("2", EXACT)] {
        let meta = json!({"acme/stepId": step});
        assert_eq!(status(&ann.with("x-acme-step", step), meta).await, expected);
    }
    let refusal = Settings::with(&[("mcp_unkeyed", "a, Authorization")]).unwrap_err();
    assert!(refusal.to_string().contains("who is asking"), "{refusal}");
}
