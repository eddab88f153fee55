//! The gRPC door.

use bytes::Bytes;
use cstp_cache::internal::proto::{invalidate_request::Target, *};
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::{client::legacy, rt::TokioExecutor};
use prost::Message;
use prost_types::{Struct, value::Kind};
use serde_json::{Value, json};
use tonic::{Code, Status};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::support::*;

async fn call(
    client: &Client,
    method: &str,
    params: impl Into<Bytes>,
) -> Result<(Value, CacheInfo), Status> {
    let request = CallRequest { method: format!("cstp.{method}"), params_json: params.into() };
    let reply = client.decisions().call(client.grpc(request)).await?.into_inner();
    Ok((serde_json::from_slice(&reply.result_json).unwrap(), reply.cache.unwrap()))
}

async fn search(client: &Client, request: QueryDecisionsRequest) -> QueryDecisionsResponse {
    client.decisions().query_decisions(client.grpc(request)).await.unwrap().into_inner()
}

/// The status of a `GetCalibration` whose body is sent in these pieces.
async fn send_frames(world: &World, timeout: &str, pieces: &[&[u8]]) -> Code {
    let client = legacy::Client::builder(TokioExecutor::new()).http2_only(true).build_http();
    let frames: Vec<_> = pieces
        .iter()
        .map(|piece| Ok::<_, Status>(Frame::data(Bytes::copy_from_slice(piece))))
        .collect();
    let request = http::Request::post(format!(
        "{}/cstp.cache.v1.Decisions/GetCalibration",
        world.server.url()
    ))
    .header("content-type", "application/grpc")
    .header("authorization", format!("Bearer {}", token(0)))
    .header("grpc-timeout", timeout);
    let (head, body) = client
        .request(request.body(StreamBody::new(stream::iter(frames))).unwrap())
        .await
        .unwrap()
        .into_parts();
    match Status::from_header_map(&head.headers) {
        Some(status) => status.code(),
        None => Status::from_header_map(body.collect().await.unwrap().trailers().unwrap())
            .unwrap()
            .code(),
    }
}

fn member(name: &str, kind: Kind) -> Struct {
    Struct { fields: [(name.to_owned(), kind.into())].into() }
}

#[tokio::test]
async fn all_doors_share_entries_and_each_caller_gets_only_its_own_text() {
    let world = World::start().await;
    let first = world
        .alice
        .call("queryDecisions", json!({"query": "FIRST wording", "top_k": 3}))
        .await
        .result();
    world.advance(2);

    let (result, cache) =
        call(&world.alice, "queryDecisions", r#"{"limit":3,"query":"first  wording"}"#)
            .await
            .unwrap();
    assert_eq!(
        (&result["decisions"], &result["query"]),
        (&first["decisions"], &json!("first  wording"))
    );
    assert_eq!(
        (cache.outcome(), cache.hit, cache.status.as_str(), cache.age_ms),
        (Outcome::Exact, true, EXACT, 2000.0)
    );

    for query in ["First Wording", "first wording\n"] {
        let typed = search(
            &world.alice,
            QueryDecisionsRequest { query: query.into(), limit: Some(3), ..Default::default() },
        )
        .await;
        assert_eq!(
            (typed.query.as_str(), typed.total, typed.cache.unwrap().outcome()),
            (query, 3, Outcome::Exact)
        );
        assert_eq!(typed.decisions[2].id, first["decisions"][2]["id"]);
    }
    assert_eq!(world.relay.count("queryDecisions"), 1);
}

#[tokio::test]
async fn the_typed_calls_read_write_and_invalidate() {
    let world = World::start().await;
    let (alice, mut decisions) = (&world.alice, world.alice.decisions());
    let record = RecordDecisionRequest {
        decision: "Type every call".into(),
        confidence: Some(0.75),
        tags: vec!["grpc".into()],
        reasons: vec![Reason {
            r#type: "analysis".into(),
            text: "fewer slips".into(),
            ..Default::default()
        }],
        ..Default::default()
    };
    let recorded = decisions.record_decision(alice.grpc(record)).await.unwrap().into_inner();
    assert!(recorded.success && recorded.cache.unwrap().outcome() == Outcome::Bypass);
    let id = recorded.id;
    let get = async || {
        let request = GetDecisionRequest { id: id.clone(), extra: None };
        let reply = alice.decisions().get_decision(alice.grpc(request)).await.unwrap().into_inner();
        (reply.decision.unwrap(), reply.cache.unwrap().hit)
    };
    let ((missed, was_hit), (hit, is_hit)) = (get().await, get().await);
    assert_eq!((&hit, was_hit, is_hit), (&missed, false, true));
    assert_eq!(
        (hit.confidence, hit.tags, hit.reasons[0].text.as_str()),
        (Some(0.75), vec!["grpc".to_owned()], "fewer slips")
    );

    let update = UpdateDecisionRequest {
        id: id.clone(),
        updates: Some(member("confidence", Kind::NumberValue(0.5))),
        extra: None,
    };
    assert_eq!(
        decisions.update_decision(alice.grpc(update)).await.unwrap().into_inner().updated_fields,
        ["confidence"]
    );
    assert_eq!(get().await.0.confidence, Some(0.5));
    let review = ReviewDecisionRequest {
        id: id.clone(),
        outcome: "success".into(),
        actual_result: Some("fine".into()),
        ..Default::default()
    };
    assert!(decisions.review_decision(alice.grpc(review)).await.unwrap().into_inner().success);
    assert_eq!(get().await.0.actual_result.as_deref(), Some("fine"));

    let list = decisions
        .list_decisions(alice.grpc(ListDecisionsRequest { limit: Some(1), ..Default::default() }))
        .await;
    assert_eq!(list.unwrap().into_inner().decisions[0].id, id);
    let calibration = decisions
        .get_calibration(alice.grpc(GetCalibrationRequest::default()))
        .await
        .unwrap()
        .into_inner();
    assert!(calibration.overall.unwrap().reviewed_decisions > 0);
    let context = GetSessionContextRequest {
        task_description: Some("type calls".into()),
        ..Default::default()
    };
    assert!(
        !decisions
            .get_session_context(alice.grpc(context))
            .await
            .unwrap()
            .into_inner()
            .relevant_decisions
            .is_empty()
    );
    for hit in [false, true] {
        let action = Some(Action {
            description: "type calls".into(),
            stakes: Some("low".into()),
            ..Default::default()
        });
        let options = Some(PreActionOptions { auto_record: Some(false), ..Default::default() });
        let checked = decisions
            .pre_action(alice.grpc(PreActionRequest { action, options, ..Default::default() }))
            .await
            .unwrap()
            .into_inner();
        assert_eq!(
            (checked.allowed, checked.decision_id, checked.cache.unwrap().hit),
            (true, None, hit)
        );
    }
}

#[tokio::test]
async fn fields_that_the_proto_lacks_or_cannot_hold_are_not_lost() {
    let world = World::start().await;
    world.relay.answer(
        "queryDecisions",
        r#"{"decisions":[{"id":"a","confidence":"high"}],"serial":18446744073709551617}"#,
    );
    let request = QueryDecisionsRequest {
        extra: Some(member("depth", Kind::NumberValue(3.0))),
        ..Default::default()
    };
    for _ in 0..2 {
        let reply = search(&world.alice, request.clone()).await;
        assert_eq!(
            reply.decisions[0].extra,
            Some(member("confidence", Kind::StringValue("high".into())))
        );
        assert_eq!(
            reply.extra,
            Some(member("serial", Kind::StringValue("18446744073709551617".into())))
        );
    }
    assert_eq!(world.relay.seen()[0].params().to_string(), r#"{"depth":3}"#);
}

#[tokio::test]
async fn the_order_of_a_map_on_the_wire_does_not_split_the_key() {
    /// `GetCalibrationRequest` with its `extra` left as bytes.
    #[derive(Message)]
    struct Raw {
        #[prost(bytes = "vec", tag = "100")]
        extra: Vec<u8>,
    }
    let world = World::start().await;
    let [a, b] = ["a", "b"].map(|name| member(name, Kind::BoolValue(true)).encode_to_vec());
    for (extra, hit) in [([&a[..], &b].concat(), false), ([&b[..], &a].concat(), true)] {
        let mut grpc = tonic::client::Grpc::new(world.alice.channel());
        grpc.ready().await.unwrap();
        let path = "/cstp.cache.v1.Decisions/GetCalibration".parse().unwrap();
        let codec = tonic_prost::ProstCodec::<Raw, GetCalibrationResponse>::default();
        assert_eq!(
            grpc.unary(world.alice.grpc(Raw { extra }), path, codec)
                .await
                .unwrap()
                .into_inner()
                .cache
                .unwrap()
                .hit,
            hit
        );
    }
}

#[tokio::test]
async fn backend_errors_become_fitting_codes_and_keep_their_detail() {
    let world = World::start().await;
    for (method, params, code) in [
        ("recordDecision", r#"{"decision":"d","category":"food"}"#, Code::InvalidArgument),
        ("reviewDecision", r#"{"id":"ffffffff","outcome":"success"}"#, Code::NotFound),
        ("noSuchMethod", "", Code::Unimplemented),
        ("queryDecisions", r#"{"query":"q","limit":"3"}"#, Code::Internal),
        ("getDecision", r#"{"id":"ffffffff"}"#, Code::NotFound),
    ] {
        let status = call(&world.alice, method, params).await.unwrap_err();
        let detail: Value = serde_json::from_slice(
            &status.metadata().get_bin("cstp-error-bin").unwrap().to_bytes().unwrap(),
        )
        .unwrap();
        assert_eq!(
            (status.code(), status.message()),
            (code, detail["message"].as_str().unwrap()),
            "{method}"
        );
    }
    let remembered = call(&world.alice, "getDecision", r#"{"id":"ffffffff"}"#).await.unwrap_err();
    assert_eq!(
        (remembered.code(), remembered.metadata().get("cache-status").unwrap().to_str().unwrap()),
        (Code::NotFound, NEGATIVE)
    );
    assert_eq!(
        call(&world.alice.with_token("wrong"), "getCalibration", "").await.unwrap_err().code(),
        Code::Unauthenticated
    );
}

#[tokio::test]
async fn bad_messages_are_refused_and_not_forwarded() {
    let world = World::start().await;
    for (params, code, cause) in [
        (r#"{},"method":"cstp.reindex""#.to_owned(), Code::InvalidArgument, "not valid JSON"),
        ("[".repeat(200) + &"]".repeat(200), Code::InvalidArgument, "128"),
        (json!({"query": "x".repeat(4 << 20)}).to_string(), Code::ResourceExhausted, "4194304"),
    ] {
        let status = call(&world.alice, "queryDecisions", params).await.unwrap_err();
        assert!(status.code() == code && status.message().contains(cause), "{status:?}");
    }
    let nan = QueryDecisionsRequest { hybrid_weight: Some(f64::NAN), ..Default::default() };
    assert_eq!(
        world.alice.decisions().query_decisions(world.alice.grpc(nan)).await.unwrap_err().code(),
        Code::InvalidArgument
    );
    assert!(world.relay.seen().is_empty());
}

#[tokio::test]
async fn a_request_is_one_whole_message_however_it_is_split() {
    let world = World::start().await;
    let cases: [(&[&[u8]], Code); 5] = [
        (&[&[0, 0], &[0, 0, 5, 0x12], b"\x0330d", &[]], Code::Ok),
        (&[], Code::Unimplemented),
        (&[&[0; 5], &[0; 5]], Code::Unimplemented),
        (&[&[1, 0, 0, 0, 0]], Code::Unimplemented),
        (&[&[0, 0, 0, 0, 5, 0x12]], Code::Internal),
    ];
    for (pieces, code) in cases {
        assert_eq!(send_frames(&world, "1H", pieces).await, code, "{pieces:?}");
    }
    let forwarded: Vec<Value> = world.relay.seen().iter().map(Seen::params).collect();
    assert_eq!(forwarded, [json!({"window": "30d"})]);
}

#[tokio::test]
async fn a_callers_deadline_ends_its_wait_but_not_the_fill() {
    let world = World::start().await;
    let gate = world.relay.hold_reply("getCalibration");
    // Sent by hand, as tonic's client would end the call itself.
    assert_eq!(send_frames(&world, "1S", &[&[0; 5]]).await, Code::DeadlineExceeded);
    gate.open();
    world.reaches("entries", 1).await;
}

#[tokio::test]
async fn entries_can_be_dropped_by_method_by_decision_and_all() {
    let world = World::with(&[("admin_token", "s3cret")]).await;
    let id = world.alice.record("Drop me", "process").await;
    let admin = world.alice.with_token("s3cret");
    let invalidate = async |client: &Client, target| {
        for (method, params) in [
            ("getDecision", json!({"id": id})),
            ("getCalibration", json!({})),
            ("listDecisions", json!({"category": "security"})),
        ] {
            world.alice.call(method, params).await;
        }
        let request = InvalidateRequest { target: Some(target), ..Default::default() };
        client
            .cache()
            .invalidate(client.grpc(request))
            .await
            .map(|reply| reply.into_inner().dropped)
            .map_err(|status| status.code())
    };
    assert_eq!(invalidate(&world.alice, Target::All(true)).await, Err(Code::Unauthenticated));
    assert_eq!(
        invalidate(&admin, Target::Method("cstp.recordDecision".into())).await,
        Err(Code::InvalidArgument)
    );
    assert_eq!(invalidate(&admin, Target::Method("cstp.getCalibration".into())).await, Ok(1));
    assert_eq!(invalidate(&admin, Target::DecisionId(id.clone())).await, Ok(2));
    assert_eq!(invalidate(&admin, Target::All(true)).await, Ok(3));
}

#[tokio::test]
async fn health_and_reflection_answer() {
    let world = World::start().await;
    let mut health = HealthClient::new(world.alice.channel());

    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let replies = ServerReflectionClient::new(world.alice.channel())
        .server_reflection_info(stream::iter([list]))
        .await;
    let reply = replies.unwrap().into_inner().next().await.unwrap().unwrap();
    let Some(MessageResponse::ListServicesResponse(listed)) = reply.message_response else {
        panic!("{reply:?}")
    };
    for name in ["cstp.cache.v1.Decisions", "cstp.cache.v1.Cache", "grpc.health.v1.Health"] {
        assert!(listed.service.iter().any(|service| service.name == name), "{name}");
    }
    for service in listed.service.into_iter().filter(|service| service.name.starts_with("cstp.")) {
        let check = health.check(HealthCheckRequest { service: service.name.clone() }).await;
        assert_eq!(check.expect(&service.name).into_inner().status(), ServingStatus::Serving);
    }

    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.next().await.unwrap().unwrap().status(), ServingStatus::Serving);
    soon(world.server.shutdown()).await;
    assert_eq!(watch.next().await.unwrap().unwrap().status(), ServingStatus::NotServing);
}
