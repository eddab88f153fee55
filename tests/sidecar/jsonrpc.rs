//! The JSON-RPC door: keys, echoes, limits and bad input.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn every_cached_read_hits_with_the_backends_answer() {
    let world = World::start().await;
    let id = world.alice.record("Keep one replica per region", "process").await;
    for (method, params) in [
        ("queryDecisions", json!({"query": "database reads"})),
        ("getCalibration", json!({})),
        ("getSessionContext", json!({"taskDescription": "database reads"})),
        ("getDecision", json!({"id": id})),
        ("listDecisions", json!({"limit": 3})),
    ] {
        let (miss, hit) =
            (world.alice.call(method, &params).await, world.alice.call(method, &params).await);
        assert_eq!((miss.cache(), hit.cache()), (MISS, EXACT), "{method}");
        assert_eq!(hit.text, miss.text);
        assert_eq!(world.relay.count(method), 1);
    }
}

#[tokio::test]
async fn a_hit_carries_the_callers_own_id_and_text() {
    let world = World::start().await;
    let body = |id, query: &str| {
        format!(
            r#"{{"jsonrpc":"2.0",{id}"method":"cstp.queryDecisions","params":{}}}"#,
            json!({"query": query})
        )
    };
    world.alice.search("say \"cache\"").await;
    for (id, expected) in [
        (r#""id":1,"#, json!(1)),
        (r#""id":"1","#, json!("1")),
        (r#""id":"x-9","#, json!("x-9")),
        ("", Value::Null),
    ] {
        let reply = world.alice.post("/cstp", body(id, " SAY\n\"Cache\"")).await;
        assert_eq!(reply.cache(), EXACT);
        assert_eq!(
            (&reply.json()["id"], &reply.result()["query"]),
            (&expected, &json!(" SAY\n\"Cache\""))
        );
    }
}

#[tokio::test]
async fn links_that_differ_in_the_case_of_their_path_are_two_questions_at_every_level() {
    for level in ["strict", "loose", "off"] {
        let world = World::with(&[("semantic", "on"), ("guard", level)]).await;
        for (query, expected) in [
            ("summarize https://youtu.be/dQw4w9WgXcQ", MISS),
            ("summarize https://youtu.be/dqw4w9wgxcq", MISS),
            ("Summarize HTTPS://YOUTU.BE/dQw4w9WgXcQ", EXACT),
        ] {
            assert_eq!(world.alice.search(query).await.cache(), expected, "{level}: {query}");
        }
    }
}

#[tokio::test]
async fn only_free_text_is_folded_and_values_keep_their_types_and_boundaries() {
    let world = World::start().await;
    for (a, b) in [
        (r#"{"tags":["ab","c"]}"#, r#"{"tags":["a","bc"]}"#),
        (r#"{"pr":7}"#, r#"{"pr":"7"}"#),
        (r#"{"minConfidence":0.7000001}"#, r#"{"minConfidence":0.7000002}"#),
        (r#"{"project":"Acme/API"}"#, r#"{"project":"acme/api"}"#),
        (r#"{"pr":18446744073709551617}"#, r#"{"pr":18446744073709551618}"#),
    ] {
        for (filters, expected) in [(a, MISS), (a, EXACT), (b, MISS)] {
            if expected == MISS {
                world.relay.answer(
                    "queryDecisions",
                    r#"{"decisions":[{"n":1.10,"m":18446744073709551617}]}"#,
                );
            }
            let reply = world
                .alice
                .call("queryDecisions", format!(r#"{{"query":"q","filters":{filters}}}"#))
                .await;
            assert_eq!(reply.cache(), expected, "{filters}");
            assert!(reply.text.contains(r#"{"n":1.10,"m":18446744073709551617}"#));
        }
    }
}

#[tokio::test]
async fn what_cannot_be_keyed_is_forwarded_untouched() {
    let world = World::start().await;
    world.alice.search("first").await;
    for params in [
        r#"["first"]"#,
        "null",
        r#"{"query":"first","query":"second"}"#,
        r#"{"query":"first","filters":{"pr":1,"pr":2}}"#,
    ] {
        let body = request("queryDecisions", params);
        assert_eq!(world.alice.post("/cstp", body.clone()).await.cache(), BYPASS);
        assert_eq!(world.relay.seen().last().unwrap().body, body);
    }
    assert_eq!(world.alice.search("first").await.cache(), EXACT, "none of them could be a write");
}

#[tokio::test]
async fn bad_input_gets_the_servers_own_answer() {
    let world = World::start().await;
    world.alice.call("getCalibration", "{}").await;
    for body in [
        "{".to_owned(),
        String::new(),
        format!("[{}]", request("getCalibration", "{}")),
        request("getCalibration", "{}").replace("2.0", "1.0"),
        request("noSuchMethod", "{}"),
        request("queryDecisions", r#"{"query":"q","limit":"3"}"#),
        r#"{"jsonrpc":"2.0","id":1,"method":5}"#.to_owned(),
    ] {
        let (through, direct) = (
            world.alice.post("/cstp", body.clone()).await,
            world.backend.direct().post("/cstp", body).await,
        );
        assert!(!through.cache().contains("hit") && !through.cache().is_empty());
        assert_eq!((through.status, through.text), (direct.status, direct.text));
    }
}

#[tokio::test]
async fn a_request_over_a_limit_is_refused_by_name_and_not_forwarded() {
    let world = World::start().await;
    let large = world.alice.search(&"x".repeat(4 << 20)).await;
    assert_eq!((large.status.as_u16(), large.cache()), (413, BYPASS));
    assert!(large.error_message().contains("4 MiB"));

    let nested =
        |depth: usize| format!(r#"{{"x":{}{}}}"#, "[".repeat(depth - 2), "]".repeat(depth - 2));
    let deep = world.alice.call("getCalibration", nested(129)).await;
    assert!(deep.error_message().contains("128"));
    assert!(world.relay.seen().is_empty());

    assert_eq!(world.alice.call("getCalibration", nested(128)).await.cache(), MISS);
}

#[tokio::test]
async fn a_reply_too_large_to_store_is_passed_on() {
    let world = World::with(&[("max_bytes", "1MiB")]).await;
    // One is read whole and found too large; the other is too large even to read whole.
    for size in [2 << 20, 9 << 20] {
        world.relay.answer("listDecisions", json!({"padding": "x".repeat(size)}));
        let reply = world.alice.call("listDecisions", "{}").await;
        assert_eq!(
            (reply.cache(), reply.result()["padding"].as_str().unwrap().len()),
            (MISS, size)
        );
    }
    assert_eq!(world.metric("entries"), 0);
}

#[tokio::test]
async fn large_replies_stay_within_the_byte_limit() {
    let world = World::with(&[("max_bytes", "1MiB")]).await;
    for offset in 0..20 {
        world.relay.answer("listDecisions", json!({"padding": "x".repeat(200_000)}));
        world.alice.call("listDecisions", json!({"offset": offset})).await;
    }
    assert_eq!(
        (world.metric("entries"), &world.metric("evictions_by_cause")["bytes"]),
        (json!(5), &json!(15))
    );
    assert!(world.metric("bytes").as_u64().unwrap() <= 1 << 20);
}

#[tokio::test]
async fn no_cache_refreshes_and_no_store_bypasses() {
    let world = World::start().await;
    world.relay.answer("getCalibration", r#"{"n":1}"#);
    world.alice.call("getCalibration", "{}").await;
    for (directive, n, status, then) in
        [("no-store", 2, BYPASS, 1), ("max-age=9, No-Cache", 3, MISS, 3)]
    {
        world.relay.answer("getCalibration", json!({"n": n}));
        let reply = world.alice.with("cache-control", directive).call("getCalibration", "{}").await;
        assert_eq!((reply.cache(), reply.result()), (status, json!({"n": n})));
        assert_eq!(world.alice.call("getCalibration", "{}").await.result(), json!({"n": then}));
    }
}

#[tokio::test]
async fn switched_off_it_forwards_everything() {
    let world = World::with(&[("enabled", "off")]).await;
    for _ in 0..2 {
        assert_eq!(world.alice.search("cache").await.cache(), BYPASS);
    }
    assert_eq!((world.relay.count("queryDecisions"), world.metric("entries")), (2, json!(0)));
}

#[tokio::test]
async fn health_is_the_backends_and_the_card_names_the_sidecar() {
    let world = World::start().await;
    assert_eq!(world.alice.get("/health").await.json()["status"], "healthy");
    let mut card = world.backend.direct().get("/.well-known/agent.json").await.json();
    card["url"] = world.server.url().into();
    assert_eq!(world.alice.get("/.well-known/agent.json").await.json(), card);
    for path in ["/livez", "/readyz"] {
        assert_eq!(world.alice.get(path).await.status, 200);
    }
}

#[tokio::test]
async fn trace_headers_are_passed_on_and_others_that_the_key_omits_are_not() {
    let world = World::start().await;
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    world.alice.with("traceparent", parent).with("x-tenant", "acme").search("cache").await;
    let headers = &world.relay.seen()[0].headers;
    assert_eq!((headers["traceparent"].to_str().unwrap(), headers.get("x-tenant")), (parent, None));
}

#[tokio::test]
async fn a_pre_action_hit_has_a_live_verdict() {
    let world = World::start().await;
    let params = |stakes, confidence| {
        let action = json!({"description": "Drop the old table", "category": "process", "stakes": stakes, "confidence": confidence});
        json!({"action": action, "options": {"autoRecord": false}})
    };
    for (params, allowed) in [(params("low", 0.9), true), (params("high", 0.2), false)] {
        let (miss, hit) = (
            world.alice.call("preAction", &params).await,
            world.alice.call("preAction", &params).await,
        );
        assert_eq!((miss.cache(), hit.cache()), (MISS, EXACT));
        assert_eq!((hit.timeless(), &hit.result()["allowed"]), (miss.timeless(), &json!(allowed)));
        assert_eq!(world.relay.take_names(), ["preAction", "checkGuardrails"]);
    }

    world.relay.answer(
        "checkGuardrails",
        json!({"allowed": false, "violations": [{"message": "frozen"}], "warnings": []}),
    );
    let blocked = world.alice.call("preAction", params("low", 0.9)).await.result();
    assert_eq!(
        (&blocked["allowed"], &blocked["blockReasons"]),
        (&json!(false), &json!(["frozen"]))
    );

    world.relay.fail("checkGuardrails", 500);
    let unchecked = world.alice.call("preAction", params("low", 0.9)).await;
    assert_eq!(
        (unchecked.cache(), world.relay.count("preAction")),
        (MISS, 1),
        "with no verdict, it is forwarded whole"
    );
}
