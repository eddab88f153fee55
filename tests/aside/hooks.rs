//! The plain HTTP hooks, and who may use the API.

use serde_json::json;

use crate::{support::Client, *};

#[tokio::test]
async fn the_hooks_do_what_the_rpcs_do() {
    let (world, caller) = start(&[]).await;
    let tool = LookupRequest { tags: vec!["t".into()], ..ask("tools", r#"{"n":1.10}"#) };
    let all = [of_tenant("a/b", &tool), tool, ask("listDecisions", r#"{"category":"security"}"#)];
    caller.kept(&all).await;
    for (body, kept) in [
        (r#"{"tag":"t"}"#, &[2][..]),
        (r#"{"tenant":"a"}"#, &[1, 2]),
        (r#"{"namespace":"tools","tenant":"a"}"#, &[1, 2]),
        (r#"{"key":{"namespace":"tools","params":{"n":1.10}}}"#, &[2]),
        (r#"{"method":"listDecisions"}"#, &[0, 1]),
        (r#"{"decisionId":"0123abcd"}"#, &[0, 1]),
        (r#"{"all":true}"#, &[]),
    ] {
        let reply = world.alice.post("/v1/invalidate", body).await;
        assert_eq!(reply.json(), json!({"dropped": 3 - kept.len()}), "{body}");
        assert_eq!(caller.kept(&all).await, kept, "{body}");
    }
    for (category, kept) in [("process", &[0, 1, 2][..]), ("security", &[0, 1])] {
        let body = json!({"method": "recordDecision", "params": {"category": category}});
        assert_eq!(world.alice.post("/v1/notify-write", body.to_string()).await.status, 200);
        assert_eq!(caller.kept(&all).await, kept);
    }
}

#[tokio::test]
async fn a_bad_body_is_refused_with_its_cause_and_drops_nothing() {
    let (world, caller) = start(&[]).await;
    caller.put(&ask("listDecisions", ""), "1").await;
    let deep = format!(r#"{{"method":"x","params":{}{}}}"#, "[".repeat(9999), "]".repeat(9999));
    for (path, body, cause) in [
        ("invalidate", "", "must be a JSON object"),
        ("invalidate", "{}", "name what"),
        ("invalidate", r#"{"all":false}"#, "name what"),
        ("invalidate", r#"{"tags":"t"}"#, "unknown field `tags`"),
        ("invalidate", r#"{"all":true,"tag":"t"}"#, "only one"),
        ("notify-write", r#"["reindex",{},""]"#, "must be a JSON object"),
        ("notify-write", "{}", "missing field `method`"),
        ("notify-write", r#"{"method":"reindex","params":[]}"#, "must be an object"),
        ("notify-write", r#"{"method":"reindex","tenant":"a/"}"#, "must be a path"),
        ("notify-write", &deep, "nested deeper"),
    ] {
        let reply = world.alice.post(&format!("/v1/{path}"), body.to_owned()).await;
        assert!(reply.status == 400 && reply.text.contains(cause), "{cause}: {reply:?}");
    }
    assert!(caller.hits(&ask("listDecisions", "")).await);
}

#[tokio::test]
async fn every_call_needs_the_admin_token() {
    let (world, _) = start(&[("admin_token", "secret")]).await;
    let (anonymous, admin) =
        (Client::new(&world.server.url(), None), world.alice.with_token("secret"));
    let hooks = [("/v1/invalidate", r#"{"all":true}"#), ("/v1/notify-write", r#"{"method":"x"}"#)];
    for (client, allowed) in [(&anonymous, false), (&world.alice, false), (&admin, true)] {
        let mut cache = client.cache();
        let failures = [
            cache.lookup(client.grpc(Default::default())).await.err(),
            cache.store(client.grpc(Default::default())).await.err(),
            cache.release(client.grpc(Default::default())).await.err(),
            cache.invalidate(client.grpc(Default::default())).await.err(),
            cache.notify_write(client.grpc(Default::default())).await.err(),
        ];
        for failure in failures {
            assert_eq!(failure.unwrap().code() != Code::Unauthenticated, allowed);
        }
        for (path, body) in hooks {
            assert_eq!(client.post(path, body).await.status, if allowed { 200 } else { 401 });
        }
    }
    for (path, body) in hooks {
        assert_eq!(admin.with("origin", "https://page.test").post(path, body).await.status, 403);
    }
}
