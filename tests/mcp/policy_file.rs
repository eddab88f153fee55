//! The policy file, and the command that shows its effect.

use serde_json::json;
use tempfile::NamedTempFile;

use crate::{
    mock::{Mock, Rig, content},
    session::{LIVE, RULE, Session},
    support::{BYPASS, Backend, EXACT, MISS, NEGATIVE, World, command},
};

const RULES: &str = r#"
[[tool]]
name = "run_python"
cache = true
ttl = "5m"
share_sessions = true

[[tool]]
name = ["search_*"]
text = "filter.words"
negative_ttl = 5

[[tool]]
name = "get_live"
cache = false

[[tool]]
name = "create_note"
drops = ["*_notes", "get_a"]

[[tool]]
name = "send_metric"
drops = []
"#;

fn file(rules: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, rules).unwrap();
    file
}

async fn rig() -> (Rig, Session) {
    let rig = Rig::with(&[("mcp_policy", file(RULES).path().to_str().unwrap())]).await;
    let session = rig.session().await;
    (rig, session)
}

/// The command's exit code, its output with single spaces, and its errors.
async fn mcp_tools(arguments: &[&str]) -> (Option<i32>, Vec<String>, String) {
    let output = command().arg("mcp-tools").args(arguments).output().await.unwrap();
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let lines = String::from_utf8(output.stdout).unwrap().lines().map(squeeze).collect();
    (output.status.code(), lines, String::from_utf8(output.stderr).unwrap())
}

#[tokio::test]
async fn code_execution_can_be_opted_in_with_its_own_ttl_across_sessions() {
    let (rig, ann) = rig().await;
    assert_eq!(ann.status("run_python").await, MISS);
    rig.advance(299);
    let bo = rig.session().await;
    assert_eq!(bo.status("run_python").await, EXACT);
    assert_eq!(bo.with("authorization", "other").status("run_python").await, MISS);
    rig.advance(1);
    assert_eq!(bo.status("run_python").await, MISS);
}

#[tokio::test]
async fn only_the_declared_argument_is_free_text() {
    let (_rig, ann) = rig().await;
    for (words, project, status) in [("a b", "x", MISS), (" A  B", "x", EXACT), ("a b", "X", MISS)]
    {
        let arguments = json!({"filter": {"words": words, "project": project}});
        assert_eq!(ann.call("search_notes", arguments).await.cache(), status);
    }
}

#[tokio::test]
async fn a_negative_ttl_keeps_a_not_found_and_no_other_failure() {
    let (rig, ann) = rig().await;
    for text in ["Error: timed out", "Error: note not found"] {
        rig.mock.answer("search_notes", content(text));
        assert_eq!(ann.status("search_notes").await, MISS);
    }
    assert_eq!(ann.status("search_notes").await, NEGATIVE);
    rig.advance(5);
    assert_eq!(ann.status("search_notes").await, MISS);
}

#[tokio::test]
async fn a_write_drops_only_the_reads_that_its_rule_names() {
    let (_rig, ann) = rig().await;
    let reads = async || {
        [ann.status("list_notes").await, ann.status("get_a").await, ann.status("get_b").await]
    };
    reads().await;
    for harmless in ["get_live", "get_live", "send_metric"] {
        assert_eq!(ann.status(harmless).await, RULE);
    }
    assert_eq!(reads().await, [EXACT, EXACT, EXACT]);
    ann.status("create_note").await;
    assert_eq!(reads().await, [MISS, MISS, EXACT]);
}

#[tokio::test]
async fn no_rule_caches_a_guardrail_check_or_a_cstp_write() {
    let rules = file("[[tool]]\nname = '*'\ncache = true");
    let world = World::with(&[("mcp_policy", rules.path().to_str().unwrap())]).await;
    let ann = Session::open(&world.server.url()).await;
    for tool in ["check_action", "pre_action", "log_decision"] {
        assert!(ann.status(tool).await.starts_with(BYPASS));
    }
}

#[tokio::test]
async fn a_bad_rule_stops_the_start_and_is_named() {
    let rules = file("[[tool]]\nname = 'a'\n[[tool]]\nname = 'b*'\nttl = 'soon'");
    let serve = ["serve", "--listen", "127.0.0.1:0", "--mcp-policy"];
    let output = command().args(serve).arg(rules.path()).output().await.unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success() && errors.contains(r#"rule 2 ("b*"): ttl is "soon""#),
        "{errors}"
    );
}

#[tokio::test]
async fn mcp_tools_gives_each_tools_policy_and_reason_over_all_pages() {
    let (mock, rules) = (Mock::start().await, file(RULES));
    let page = |names: &[&str]| names.iter().map(|name| json!({"name": name})).collect::<Vec<_>>();
    mock.answer(
        "tools/list",
        json!({"tools": page(&["get_a", "get_time", "zap\x1b"]), "nextCursor": "2"}),
    );
    mock.answer("tools/list", json!({"tools": page(&["run_python", "create_note", "get_live"])}));
    let policy = rules.path().to_str().unwrap();
    let (code, lines, errors) =
        mcp_tools(&["--upstream", &mock.url, "--mcp-policy", policy, "-H", "X-Key: k"]).await;
    let expected = [
        "TOOL POLICY WHY",
        "get_a cached 30s named like a read",
        "get_time forwarded, drops nothing named like a clock, random source or status poll",
        r"zap\u{1b} write, drops everything not known to be a read",
        "run_python cached 5m, shared rule 1",
        "create_note write, drops *_notes, get_a rule 4",
        "get_live forwarded, drops nothing named like a read; rule 3",
    ];
    assert_eq!((code, lines), (Some(0), expected.map(str::to_owned).into()));
    assert!(errors.contains("rule 2 applies to none"));
    assert_eq!(mock.requests("DELETE")[0].0.headers["x-key"], "k");
}

#[tokio::test]
async fn mcp_tools_knows_a_cstp_server_and_a_stateless_one() {
    let backend = Backend::start().await;
    let (_, lines, _) = mcp_tools(&["--upstream", &backend.url]).await;
    assert!(
        lines.contains(&"check_action forwarded, drops nothing built-in CSTP policy".to_owned())
    );

    let mock = Mock::start().await;
    mock.next("initialize", http::StatusCode::BAD_REQUEST);
    mock.answer("tools/list", json!({"tools": [{"name": "get_a"}]}));
    assert_eq!(mcp_tools(&["--upstream", &mock.url]).await.1.len(), 2);
    assert_eq!(mock.requests("tools/list")[0].0.headers["mcp-method"], "tools/list");
}

#[tokio::test]
async fn mcp_tools_passes_over_a_local_servers_replies_to_other_messages() {
    let server = r#"
        read initialize
        echo '{"jsonrpc": "2.0", "id": 1, "result": {}}'
        read initialized
        echo '{"jsonrpc": "2.0", "id": null, "error": {"code": -32601, "message": "unknown"}}'
        read list
        echo '{"jsonrpc": "2.0", "id": 1, "result": {"tools": []}}'
        echo '{"jsonrpc": "2.0", "id": 2, "result": {"tools": [{"name": "get_a"}]}}'
    "#;
    let (code, lines, errors) = mcp_tools(&["--", "sh", "-c", server]).await;
    assert_eq!((code, lines.len()), (Some(0), 2), "{errors}");
    assert!(lines[1].starts_with("get_a "));
}

#[tokio::test]
async fn a_rule_outranks_what_the_sidecar_guesses_or_learns() {
    let rules = file(
        "[[tool]]\nname = 'list_directory'\ncache = true\n\
         [[tool]]\nname = ['read_terminal', 'get_time']\nttl = 30\n\
         [[tool]]\nname = '*'\nttl = 30",
    );
    let rig = Rig::with(&[("mcp_policy", rules.path().to_str().unwrap())]).await;
    let ann = rig.session().await;
    for _ in 0..2 {
        assert_eq!(ann.twice("list_directory", json!({"path": "/"})).await, [MISS, EXACT]);
        assert_eq!(ann.twice("read_terminal", "{}").await, [MISS, EXACT]);
        rig.advance(30);
    }
    assert_eq!([ann.status("get_time").await, ann.status("read_screen").await], [LIVE; 2]);
}
