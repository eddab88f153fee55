//! Tests of the MCP policy.

use std::time::Duration;

use serde_json::json;

use super::{tool::Reason, *};
use crate::method::ReadMethod;

const CALLER: Caller = Caller::ONLY;

fn policy(changes: &[(&str, &str)]) -> Policy {
    Policy::new(Settings::with(changes).unwrap().into(), Rules::default(), true)
}

fn rules(text: &str) -> Result<Rules, String> {
    Rules::new(text.parse().unwrap())
}

/// A policy that has seen these tools listed. A name that ends in `!` is marked read-only.
fn listing(tools: &str) -> Policy {
    let tool = |name: &str| match name.strip_suffix('!') {
        Some(name) => json!({"name": name, "annotations": {"readOnlyHint": true}}),
        None => json!({"name": name}),
    };
    let list = json!({"tools": tools.split(' ').map(tool).collect::<Vec<_>>()}).to_string();
    let policy = policy(&[]);
    policy.learn(&Topic::Tools, &Object::parse(list.as_bytes()).unwrap(), &Categories::default());
    policy
}

#[test]
fn names_are_read_in_any_case_style_and_doubt_means_a_write() {
    for (reason, names) in [
        (Reason::NamedRead, "get_user listIssues search-docs Read_File get_commit get_timeline"),
        (Reason::NamedRead, "github.get_post gh__list_orders acme_get_ticket recipes_list"),
        (
            Reason::NamedRead,
            "get_user_by_email list_event_types acme_news_search acme_docs_fetch search_browser_docs query_notes",
        ),
        (Reason::NamedRead, "get_current_user get_latest_version"),
        (Reason::Live, "get_current_track get_channel_history"),
        (Reason::NamedWrite, "create_user get_or_create search_replace list_append set_time"),
        (Reason::NamedWrite, "mark_read find_and_merge run_query readAndDelete git_fetch_all"),
        (Reason::NamedWrite, "select_frame! switch_account! crawl_start! rebuild_search_index"),
        (Reason::Volatile, "get_current_time getRandomNumber get_job_status getHTTPStatus"),
        (Reason::Live, "list_runs read_terminal getUnreadEmails capture_pane! query_telemetry"),
        (
            Reason::Unknown,
            "getaway listen query query_sql sort_list roll_dice zip_extract tune_list manage_search é _ .",
        ),
    ] {
        for name in names.split(' ') {
            assert_eq!(listing(name).verdict(name.trim_end_matches('!')).reason, reason, "{name}");
        }
    }
}

#[test]
fn a_word_that_starts_many_names_is_the_servers_own() {
    let policy = listing("acme_list_teams acme_find_user acme_archive_team shuffle_list_items");
    let reasons = ["acme_list_teams", "acme_archive_team", "shuffle_list_items"];
    let expected = [Reason::NamedRead, Reason::NamedWrite, Reason::Unknown];
    assert_eq!(reasons.map(|tool| policy.verdict(tool).reason), expected);
}

#[test]
fn all_that_a_server_shows_is_live_if_it_drives_something() {
    let policy = listing("tap swipe get_element get_title! search_docs");
    assert_eq!(policy.verdict("get_element").reason, Reason::LiveServer);
    assert_eq!(policy.verdict("search_docs").reason, Reason::NamedRead);
    let policy = listing("get_screenshot list_devices get_element create_page");
    assert_eq!(policy.verdict("get_element").reason, Reason::NamedRead);
}

#[test]
fn a_statement_is_cached_only_if_all_that_it_calls_is_known() {
    let (live, write) = (Some(Bypass::Live), Some(Bypass::MaybeWrite));
    for (expected, text) in [
        (None, "SELECT count(*), max (b) FROM t WHERE a IN (1, 2) AND (b > 0)"),
        (None, "how do I call random()"),
        (live, "select RANDOM ()"),
        (live, "/* hi */ select hex(randomblob(4))"),
        (live, "select \"random\"()"),
        (live, "select random/**/()"),
        (live, "select random -- max\n()"),
        (live, "(select unixepoch())"),
        (live, "with t as (select CURRENT_TIMESTAMP) select * from t"),
        (live, "select * from pg_stat_activity"),
        (write, "with gone as (delete from t returning a) select * from gone"),
        (write, "select nextval('ids')"),
    ] {
        assert_eq!(statement::bypass(text), expected, "{text}");
    }
}

#[test]
fn a_command_line_names_what_is_served_and_not_logs_or_the_servers_own_code() {
    for (command, named, unnamed) in [
        ("server|--db=/a.db|--log-file|/b", "/a.db", "/b"),
        ("server|--log-level=debug|/a.db|--log=/b", "/a.db", "/b"),
        ("env|DB=/a.db|server", "/a.db", "env"),
        ("sh|-c|export DB='/a c'; server --log=\"/b\"", "/a c", "/b"),
        ("server|sqlite:////a.db?mode=ro|-m|b", "/a.db", "b"),
        ("server|file:///a%20b", "/a b", "server"),
        ("docker|run|--mount|type=bind,src=/a,dst=/c|-v|/d:/e", "/a", "docker"),
        ("uv|--directory|/b|run|server|--project|/a", "/a", "/b"),
        ("sh|-c|cd /b && server '/a c' 2>/b", "/a c", "/b"),
    ] {
        let local = Local::started(&command.split('|').map(Into::into).collect::<Vec<_>>(), None);
        let has = |path| local.paths.contains(&PathBuf::from(path));
        assert!(has(named) && !has(unnamed), "{command}: {local:?}");
    }
}

#[test]
fn a_variable_names_files_and_only_one_named_like_data_names_folders() {
    let variable = |path: &str, is_data| (path.to_owned(), is_data);
    let variables = |local: Local| -> Vec<_> {
        local.variables.iter().map(|it| variable(it.path.to_str().unwrap(), it.is_data)).collect()
    };
    for (name, value, expected) in [
        ("MEMORY_FILE_PATH", "graph", Some(variable("graph", true))),
        ("ANYTHING", "/a b", Some(variable("/a b", false))),
        ("DATABASE_URL", "sqlite:////a.db?mode=ro", Some(variable("/a.db", false))),
        ("ALLOWED_DIRECTORIES", "/a,/b", Some(variable("/b", true))),
        ("HOME", "/a", Some(variable("/a", false))),
        ("PATH_TO_NOTES", "./a", Some(variable("./a", true))),
        ("DB_ROOT_PASSWORD", "secret", Some(variable("secret", false))),
        ("STORAGE_PATH", "s3://bucket/a", Some(variable("bucket/a", false))),
        ("AUDIT_OUTPUT", "/a.log", None),
        ("XDG_DATA_DIRS", "/a", None),
        ("MCP_LOG_FILE", "/a", None),
        ("PATH", "/a:/b", None),
        ("_", "/a", None),
        ("API_KEY", "secret", None),
    ] {
        let mut local = Local::default();
        local.read_variable(name, value.as_ref());
        let found = variables(local);
        match expected {
            Some(expected) => assert!(found.contains(&expected), "{name}: {found:?}"),
            None => assert_eq!(found, [], "{name}"),
        }
    }
    let script = ["sh", "-c", "NOTES_DIR='/a b' server"].map(Into::into);
    assert_eq!(variables(Local::started(&script, None)), [variable("/a b", true)]);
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
    let result_kind =
        ResultKind::Cstp(cstp::CstpQuestion::new(ReadMethod::Query, &Object::default()));
    let result = Json::parse(result.as_bytes()).unwrap();
    let answer = result_kind.judge(result, Duration::ZERO, &Categories::default()).unwrap().answer;
    assert_eq!(answer.body[answer.echo.unwrap()], *br#"\u0022a\""#);
}
