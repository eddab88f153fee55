use std::time::Duration;

use super::{tool::Reason, *};
use crate::method::ReadMethod;

const CALLER: Caller = Caller { owner: Key([0; 16]), session: None, routing: Key([0; 16]) };

fn policy(changes: &[(&str, &str)]) -> Policy {
    Policy::new(Settings::with(changes).unwrap().into(), Rules::default(), true)
}

fn rules(text: &str) -> Result<Rules, String> {
    Rules::new(text.parse().unwrap())
}

#[test]
fn names_are_read_in_any_case_style_and_doubt_means_a_write() {
    let policy = policy(&[]);
    for (reason, names) in [
        (Reason::NamedRead, "get_user listIssues search-docs Read_File get_commit list_runs"),
        (Reason::NamedRead, "github.get_post gh__list_orders jira_get_issue get_timeline"),
        (Reason::NamedWrite, "create_user get_or_create search_replace list_append set_time"),
        (Reason::NamedWrite, "mark_read find_and_merge run_query readAndDelete"),
        (Reason::Volatile, "get_current_time getRandomNumber get_job_status getHTTPStatus"),
        (Reason::Unknown, "getaway listen query query_sql sort_list git_fetch_all roll_dice é _ ."),
    ] {
        for name in names.split(' ') {
            assert_eq!(policy.verdict(name).reason, reason, "{name}");
        }
    }
}

#[test]
fn keys_of_rules_are_read_in_any_case_style() {
    let text = "[[Tool]]\nNAME = ' a* '\nNegative-TTL = '2S'\nshareSessions = 'Yes'";
    let rules = rules(text).unwrap();
    let rule = rules.find("ab").unwrap();
    assert_eq!(
        (rule.negative_ttl, rule.share_sessions),
        (Some(Duration::from_secs(2)), Some(true))
    );
}

#[test]
fn a_fault_in_a_rule_is_named() {
    for (text, fault) in [
        ("[tool]\nname = 'a'", "double brackets"),
        ("[[tools]]\nname = 'a'", "start each rule with [[tool]]"),
        ("[[tool]]\nname = 'a'\n[[Tool]]\nname = 'b'", "order"),
        ("[[tool]]\nttl = 1", "rule 1: it needs a name"),
        ("[[tool]]\nname = 'a['", "a valid glob"),
        ("[[tool]]\nname = 'a'\ndrops = 'b, c'", "a list such as"),
        ("[[tool]]\nname = 'a'\ntll = 1", "\"tll\" is not known"),
        ("[[tool]]\nname = 'a'\nttl = -1", "ttl is -1"),
        ("[[tool]]\nname = 'a'\nttl = 1\nTTL = 2", "set twice"),
        ("[[tool]]\nname = 'a'\ntext = true", "an argument's name"),
        ("[[tool]]\nname = 'a'\ncache = true\ndrops = []", "cannot also be cached"),
    ] {
        let error = rules(text).unwrap_err();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn versions_are_in_the_key_of_an_entry_that_outlives_the_process() {
    let key = |version: u8, schema: u8| {
        let (policy, categories) = (policy(&[("persist", "unused.db")]), Categories::default());
        let greeting = format!(r#"{{"serverInfo":{{"name":"a","version":"{version}"}}}}"#);
        let list = format!(r#"{{"tools":[{{"name":"get_a","inputSchema":{schema}}}]}}"#);
        for (topic, result) in [(Topic::Handshake, greeting), (Topic::Tools, list)] {
            policy.learn(&topic, &Object::parse(result.as_bytes()).unwrap(), &categories);
        }
        let call = br#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"get_a"}}"#;
        match policy.classify(&Message::parse(call), call, &CALLER, &categories).plan {
            Plan::Read(question) => question.read.key,
            _ => panic!("not a read"),
        }
    };
    assert_eq!(key(1, 1), key(1, 1));
    assert!(key(1, 1) != key(2, 1) && key(1, 1) != key(1, 2));
}

#[test]
fn the_echo_is_found_however_the_text_before_it_is_escaped() {
    let result = r#"{"content":[{"text":"{\n\"decisions\":[\"é\u00e9\ud83d\ude80\\\\\"],\"query\":\u0022a\"}"}]}"#;
    let shape = Shape::Cstp(cstp::Asked::new(ReadMethod::Query, &Object::default()));
    let result = Json::parse(result.as_bytes()).unwrap();
    let answer = shape.judge(result, Duration::ZERO, &Categories::default()).unwrap().answer;
    assert_eq!(answer.body[answer.echo.unwrap()], *br#"\u0022a\""#);
}
