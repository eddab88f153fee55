//! Tests of the CSTP policy.

use super::*;
use crate::cache::Keep;

fn with_plan<T>(method: &str, params: &str, look: impl FnOnce(Plan) -> T) -> T {
    let policy = Policy::new(Arc::new(Settings::with(&[]).unwrap()));
    let body = format!(r#"{{"jsonrpc":"2.0","id":1,"method":"cstp.{method}","params":{params}}}"#);
    look(policy.classify(body.as_bytes(), &Credential::new("test", b"")).plan)
}

fn key(method: &str, params: &str) -> Option<Key> {
    with_plan(method, params, |plan| match plan {
        Plan::Read(question) => Some(question.read.key),
        _ => None,
    })
}

fn is_write(method: &str, params: &str) -> bool {
    with_plan(method, params, |plan| matches!(plan, Plan::Write(_)))
}

fn keep(method: ReadMethod, params: &str, payload: &str) -> Keep {
    let response = format!("{{{payload}}}");
    let params = Object::parse(params.as_bytes()).unwrap();
    match Payload::parse(response.as_bytes()).unwrap() {
        Payload::Result(result) => reply::judge_result(method, &params, &result.object().unwrap()),
        Payload::Error(error) => reply::judge_error(method, &params, error),
    }
}

#[test]
fn spellings_of_one_question_share_a_key() {
    for (method, a, b) in [
        ("queryDecisions", r#"{"query":" Use  REDIS "}"#, r#"{"query":"use\u0020redis"}"#),
        ("queryDecisions", r#"{"query":"a","top_k":3}"#, r#"{"limit":3,"top_k":9,"query":"a"}"#),
        (
            "queryDecisions",
            r#"{"limit":10,"filters":{},"retrieval_mode":"semantic"}"#,
            r#"{"query":" "}"#,
        ),
        (
            "queryDecisions",
            r#"{"filters":{"pr":1,"project":"p"}}"#,
            r#"{"filters":{"project":"p","pr":1}}"#,
        ),
        (
            "getSessionContext",
            r#"{"task_description":"A"}"#,
            r#"{"taskDescription":"a","format":"json"}"#,
        ),
        ("getDecision", r#"{"id":"","decision_id":"0a"}"#, r#"{"id":"0a"}"#),
        ("getCalibration", r#"{"filters":{"minDecisions":5}}"#, "{}"),
    ] {
        assert_eq!(key(method, a).unwrap(), key(method, b).unwrap(), "{a} {b}");
    }
}

#[test]
fn different_questions_never_share_a_key() {
    for (method, a, b) in [
        ("queryDecisions", r#"{"limit":10}"#, r#"{"limit":10.0}"#),
        ("queryDecisions", r#"{"limit":null,"top_k":3}"#, r#"{"top_k":3}"#),
        ("queryDecisions", r#"{"query":null}"#, "{}"),
        ("queryDecisions", r#"{"":1}"#, "{}"),
        ("queryDecisions", r#"{"future":1}"#, r#"{"future":2}"#),
        ("queryDecisions", r#"{"include_reasons":true}"#, r#"{"includeReasons":true}"#),
        ("queryDecisions", r#"{"filters":{"query":"A"}}"#, r#"{"filters":{"query":"a"}}"#),
        ("getSessionContext", r#"{"taskDescription":" "}"#, r#"{"taskDescription":""}"#),
        ("getCalibration", r#"{"filters":null}"#, "{}"),
        ("getDecision", r#"{"id":"0A"}"#, r#"{"id":"0a"}"#),
        ("listDecisions", r#"{"search":"A"}"#, r#"{"search":"a"}"#),
    ] {
        assert_ne!(key(method, a).unwrap(), key(method, b).unwrap(), "{a} {b}");
    }
}

#[test]
fn a_pre_action_records_unless_the_server_reads_it_as_off() {
    let records =
        |rest: &str| is_write("preAction", &format!(r#"{{"action":{{"description":"a"}}{rest}}}"#));
    for off in
        [r#""autoRecord":false"#, r#""auto_record":null"#, r#""autoRecord":0,"auto_record":true"#]
    {
        assert!(!records(&format!(r#","options":{{{off}}}"#)), "{off}");
    }
    for on in [
        "",
        r#","autoRecord":false"#,
        r#","options":{"autoRecord":"false"}"#,
        r#","options":{"autoRecord":false,"autoRecord":true}"#,
        r#","options":{"autoRecord":false},"options":{}"#,
    ] {
        assert!(records(on), "{on}");
    }
}

#[test]
fn a_thought_writes_only_with_a_bare_id() {
    assert!(is_write("recordThought", r#"{"id":"0a","agentId":""}"#));
    assert!(!is_write("recordThought", r#"{"id":"0a","agent_id":"w"}"#));
    assert!(!is_write("recordThought", r#"{"text":"t"}"#));
}

#[test]
fn answers_that_may_be_outages_or_countdowns_are_not_stored() {
    use ReadMethod::{Query, SessionContext};
    let task = r#"{"taskDescription":"a"}"#;
    for (method, params, result, expected) in [
        (Query, "{}", r#"{"decisions":[]}"#, Keep::FollowersOnly),
        (Query, "{}", r#"{"decisions":[{}]}"#, Keep::Store),
        (SessionContext, task, r#"{"relevantDecisions":[]}"#, Keep::FollowersOnly),
        (SessionContext, "{}", r#"{"relevantDecisions":[]}"#, Keep::Store),
        (SessionContext, "{}", r#"{"circuitBreakers":[{}]}"#, Keep::FollowersOnly),
        (SessionContext, task, r#"{"markdown":"x\n### Protocol\n"}"#, Keep::FollowersOnly),
        (SessionContext, task, r#"{"markdown":"x\n### Relevant Decisions\n- a"}"#, Keep::Store),
        (
            SessionContext,
            "{}",
            r#"{"markdown":"x\n### Circuit Breakers\n- a"}"#,
            Keep::FollowersOnly,
        ),
    ] {
        assert_eq!(keep(method, params, &format!(r#""result":{result}"#)), expected, "{result}");
    }
}

#[test]
fn a_lookup_by_prefix_is_kept_for_nobody() {
    let found = r#""result":{"decision":{"id":"0a1b2c3d"}}"#;
    let unknown = r#""error":{"code":-32602,"message":"Decision not found: x"}"#;
    for payload in [found, unknown] {
        assert_eq!(keep(ReadMethod::Decision, r#"{"id":"0a1b2c3d"}"#, payload), Keep::Store);
        assert_eq!(keep(ReadMethod::Decision, r#"{"id":"0a1b"}"#, payload), Keep::Nobody);
    }
}

#[test]
fn a_joined_pre_action_has_only_the_live_verdict() {
    let stored =
        br#"{"allowed":true,"relevantDecisions":[1.10],"guardrailResults":[{"message":"old"}]}"#;
    let check = br#"{"allowed":false,"violations":[{"message":"no","state":"open"}],"warnings":[{"message":"hm"}]}"#;
    let joined = guardrails::join(stored, Json::parse(check).unwrap()).unwrap();
    let expected = r#"{"allowed":false,"relevantDecisions":[1.10],"guardrailResults":[{"message":"no"},{"message":"hm"}],"blockReasons":["no"]}"#;
    assert_eq!(String::from_utf8(joined).unwrap(), expected);
    assert_eq!(guardrails::join(stored, Json::parse(b"{}").unwrap()), None);
}

#[test]
fn a_repeat_is_keyed_as_a_first_call_is_for_each_method_and_caller() {
    let policy = || Policy::new(Arc::new(Settings::with(&[("max", "2")]).unwrap()));
    let (kept, mut rng) = (policy(), fastrand::Rng::with_seed(1));
    for id in 0..500 {
        let method = rng.choice(["cstp.queryDecisions", "cstp.getSessionContext"]).unwrap();
        let params = rng.choice(["{}", r#"{"query":"é"}"#, r#"{"format":"markdown"}"#]).unwrap();
        let (body, caller) =
            (crate::jsonrpc::request(id, method, params), Credential::new("test", &[rng.u8(..2)]));
        let [repeat, first] =
            [&kept, &policy()].map(|policy| match policy.classify(body.as_bytes(), &caller).plan {
                Plan::Read(question) => (question.read.key, question.text, question.trail_line),
                _ => panic!("it is a read"),
            });
        assert_eq!(repeat, first);
    }
}

/// Everything that a door uses of a classified request.
fn summary(call: Call) -> String {
    let plan = match call.plan {
        Plan::Read(it) => {
            let read = (it.read.key, &it.read.tags, it.read.ttl);
            format!("{:?} {read:?} {} {:?}", it.method, it.text, it.trail_line)
        }
        Plan::Write(write) => format!("write {:?}", write.tags),
        Plan::Pass { .. } | Plan::Metrics => "pass".into(),
    };
    format!("{} {} {plan}", call.id.raw(), call.label.name)
}

#[test]
fn a_remembered_request_is_classified_as_the_parser_would() {
    let policy = Policy::new(Arc::new(Settings::with(&[]).unwrap()));
    let requests = [
        r#"{"jsonrpc":"2.0","id":@,"method":"cstp.queryDecisions","params":{"query":"é"}}"#,
        r#"{"jsonrpc": "2.0", "method": "cstp.queryDecisions", "params": {"query": "b"}, "id": @}"#,
        r#"{"jsonrpc":"2.0","id":@,"method":"cstp.getDecision","params":{"id":"0a"}}"#,
        r#"{"jsonrpc":"2.0","method":"cstp.getDecision","params":{"id":"0a"},"id":@}"#,
        r#"{"jsonrpc":"2.0","method":"cstp.getDecision","params":{"id":@},"id":1}"#,
        r#"{"jsonrpc":"2.0","id":1,"method":"cstp.getDecision","params":{"id":@}}"#,
        r#"{"jsonrpc":"2.0","method":"cstp.getDecision","params":{"id":@}}"#,
        r#"{"id":@,"jsonrpc":"2.0","method":"cstp.preAction","params":{"action":{"description":"a"},"options":{"autoRecord":false}}}"#,
        r#"{"jsonrpc":"2.0","id":@,"method":"cstp.getSessionContext","params":{"format":"markdown"}}"#,
    ];
    #[rustfmt::skip]
    let values: [&[u8]; 21] = [
        b"1", b"23456", b"0", br#""0b""#, br#""a longer one""#, br#""""#, b"null", b"-1", b"1.5",
        b"01", b"1x", b"", b"\0", b"\x0c1", br#""a\"b""#, br#""a\""#, b"\"\n\"", b"\"\xff\"",
        br#"1,"method":"cstp.reindex""#, br#"1,"id":2"#, b"1",
    ];
    for request in requests {
        let (before, after) = request.split_once('@').unwrap();
        for value in values {
            let body = [before.as_bytes(), value, after.as_bytes()].concat();
            for token in [b"a", b"a", b"b"] {
                let caller = Credential::new("test", token);
                assert_eq!(
                    summary(policy.classify(&body, &caller)),
                    summary(policy.parse(&body, &caller)),
                    "{}",
                    body.escape_ascii()
                );
            }
        }
    }
}

#[test]
fn a_repeat_with_another_id_is_remembered_wherever_the_id_stands() {
    let policy = Policy::new(Arc::new(Settings::with(&[]).unwrap()));
    let caller = Credential::new("test", b"");
    for request in [
        r#"{"jsonrpc":"2.0","id":@,"method":"cstp.getDecision","params":{"id":"0a"}}"#,
        r#"{"jsonrpc": "2.0", "method": "cstp.getDecision", "params": {"id": "0a"}, "id": @}"#,
    ] {
        policy.classify(request.replace('@', "7").as_bytes(), &caller);
        let repeat = request.replace('@', r#""call-8""#);
        assert_eq!(policy.memo.get(repeat.as_bytes(), &caller).unwrap().id.raw(), r#""call-8""#);
    }
}
