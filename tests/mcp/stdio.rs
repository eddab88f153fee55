//! The stdio wrapper, as a real process. Where the order of messages matters, the test itself
//! plays the server, through a shell that joins its standard streams to two named pipes.

use std::{fmt::Display, process::Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::unix::pipe,
    process::Child,
};

use crate::{
    mock::{content, marked, notification},
    support::{Client, command, soon},
};

/// One end of a conversation in lines.
struct Peer {
    input: Box<dyn AsyncWrite + Unpin>,
    output: BufReader<Box<dyn AsyncRead + Unpin>>,
}

struct Wrapped {
    child: Child,
    client: Peer,
    server: Peer,
    _pipes: tempfile::TempDir,
}

fn wrap(flags: &[&str], script: &str) -> (Child, Peer) {
    let mut command = command();
    command.arg("mcp").args(flags).args(["--", "sh", "-c", script]);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let peer = Peer::new(child.stdin.take().unwrap(), child.stdout.take().unwrap());
    (child, peer)
}

fn call(id: u32, tool: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": {"name": tool}})
}

fn reply(id: u32, text: impl Display) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "result": content(text)})
}

fn list(id: Value) -> Value {
    let tools = [marked("read_a", true), marked("read_b", true), marked("read_c", false)];
    json!({"jsonrpc": "2.0", "id": id, "result": {"tools": tools}})
}

impl Peer {
    fn new(
        input: impl AsyncWrite + Unpin + 'static,
        output: impl AsyncRead + Unpin + 'static,
    ) -> Self {
        Self { input: Box::new(input), output: BufReader::new(Box::new(output)) }
    }

    async fn send(&mut self, line: impl Display) {
        soon(self.input.write_all(format!("{line}\n").as_bytes())).await.unwrap();
    }

    /// Empty at the end.
    async fn line(&mut self) -> String {
        let mut line = String::new();
        soon(self.output.read_line(&mut line)).await.unwrap();
        line.trim_end().to_owned()
    }

    /// Sends a line, and checks that it is the next to reach `other`.
    async fn tell(&mut self, other: &mut Self, line: impl Display) {
        let line = line.to_string();
        assert!(tokio::join!(self.send(&line), other.line()).1 == line, "another line came first");
    }
}

impl Wrapped {
    /// Starts it, and lists the tools as a client would.
    async fn start(flags: &[&str]) -> Self {
        let mut wrapped = Self::unlisted(flags).await;
        wrapped.up(json!({"jsonrpc": "2.0", "id": 0, "method": "tools/list"})).await;
        wrapped.down(list(json!(0))).await;
        wrapped
    }

    async fn unlisted(flags: &[&str]) -> Self {
        let pipes = tempfile::tempdir().unwrap();
        let [up, down] = ["up", "down"].map(|name| pipes.path().join(name));
        assert!(
            std::process::Command::new("mkfifo").args([&up, &down]).status().unwrap().success()
        );
        // Opening a named pipe waits for its other end.
        let (child, client) = wrap(flags, &format!("cat {down:?} & exec cat >{up:?}"));
        let open =
            move || (std::fs::File::options().write(true).open(down), std::fs::File::open(up));
        let (down, up) = soon(tokio::task::spawn_blocking(open)).await.unwrap();
        let (down, up) =
            (pipe::Sender::from_file(down.unwrap()), pipe::Receiver::from_file(up.unwrap()));
        Self { child, client, server: Peer::new(down.unwrap(), up.unwrap()), _pipes: pipes }
    }

    async fn up(&mut self, line: impl Display) {
        self.client.tell(&mut self.server, line).await;
    }

    async fn down(&mut self, line: impl Display) {
        self.server.tell(&mut self.client, line).await;
    }

    /// Makes a call that must reach the server, which answers with `text`.
    async fn forwards(&mut self, id: u32, tool: &str, text: &str) {
        self.up(call(id, tool)).await;
        self.down(reply(id, text)).await;
    }

    /// Makes a call, and returns the id of the request for the tool list that comes before it.
    async fn asks_for_list(&mut self, id: u32, tool: &str) -> Value {
        self.client.send(call(id, tool)).await;
        let mut request: Value = serde_json::from_str(&self.server.line().await).unwrap();
        assert_eq!(request["method"], "tools/list");
        request["id"].take()
    }

    async fn hits(&mut self, id: u32, tool: &str, text: &str) {
        self.client.send(call(id, tool)).await;
        assert_eq!(self.client.line().await, reply(id, text).to_string());
    }
}

#[tokio::test]
async fn a_read_hits_until_a_write_or_a_notice() {
    let mut wrapped = Wrapped::start(&["--log", "trace"]).await;
    wrapped.forwards(1, "read_a", "old").await;
    wrapped.hits(2, "read_a", "old").await;
    wrapped.forwards(3, "write_a", "done").await;
    wrapped.forwards(4, "read_a", "new").await;
    wrapped.hits(5, "read_a", "new").await;
    wrapped.down(notification("tools/list_changed")).await;
    wrapped.asks_for_list(6, "read_a").await;
}

#[tokio::test]
async fn the_wrapper_asks_for_the_marks_itself_and_keeps_even_a_late_reply_from_the_client() {
    let mut wrapped = Wrapped::unlisted(&["--timeout", "50ms"]).await;
    let id = wrapped.asks_for_list(1, "read_c").await;
    assert_eq!(wrapped.server.line().await, call(1, "read_c").to_string());
    wrapped.server.send(list(id)).await;
    wrapped.down(reply(1, "sent")).await;
    wrapped.forwards(2, "read_c", "sent").await;
    wrapped.forwards(3, "read_c", "sent").await;
    wrapped.forwards(4, "read_a", "a").await;
    wrapped.hits(5, "read_a", "a").await;
}

#[tokio::test]
async fn a_log_on_standard_output_is_relayed_and_costs_no_hit() {
    let mut wrapped = Wrapped::start(&[]).await;
    let logs = [
        r#"{"level":"info","message":"ready"}"#,
        r#"{"level":"warn","error":"slow"}"#,
        r#"{"level":"info","id":1,"result":"fine"}"#,
        r#"{"id":7,"method":"GET","url":"/"}"#,
        r#"{"got":{"jsonrpc":"2.0","id":1}}"#,
        r#"["info","ready"]"#,
        "{ level: 'info' }",
        "{",
    ];
    for (id, tool) in [(9, "write_a"), (1, "read_a")] {
        wrapped.up(call(id, tool)).await;
        for log in logs {
            wrapped.down(log).await;
        }
        wrapped.down(reply(id, "a")).await;
    }
    for log in logs {
        wrapped.down(log).await;
        wrapped.hits(2, "read_a", "a").await;
    }
}

#[tokio::test]
async fn a_read_that_waits_for_an_equal_one_holds_up_nothing() {
    let mut wrapped = Wrapped::start(&[]).await;
    wrapped.up(call(1, "read_a")).await;
    wrapped.client.send(call(2, "read_a")).await;
    wrapped.forwards(3, "read_b", "b").await;
    wrapped.server.send(reply(1, "a")).await;
    let mut replies = [wrapped.client.line().await, wrapped.client.line().await];
    replies.sort();
    assert_eq!(replies, [reply(1, "a").to_string(), reply(2, "a").to_string()]);
}

#[tokio::test]
async fn a_read_is_not_stored_if_the_server_asked_for_input_or_its_id_was_used_twice() {
    let mut wrapped = Wrapped::start(&[]).await;
    wrapped.up(call(1, "read_a")).await;
    wrapped.down(json!({"jsonrpc": "2.0", "id": 1, "method": "elicitation/create"})).await;
    wrapped.up(json!({"jsonrpc": "2.0", "id": 1, "result": {}})).await;
    wrapped.down(reply(1, "typed")).await;

    wrapped.up(call(2, "read_a")).await;
    wrapped.forwards(2, "read_b", "either's").await;
    wrapped.down(reply(2, "the other's")).await;
    wrapped.forwards(3, "read_a", "a").await;
    wrapped.forwards(4, "read_b", "b").await;
}

#[tokio::test]
async fn a_cancelled_write_that_lands_late_still_drops_entries() {
    let mut wrapped = Wrapped::start(&["--quarantine", "0"]).await;
    wrapped.up(call(1, "write_a")).await;
    wrapped.up(json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}})).await;
    wrapped.forwards(2, "read_a", "old").await;
    wrapped.hits(3, "read_a", "old").await;
    wrapped.down(reply(1, "done")).await;
    wrapped.forwards(4, "read_a", "new").await;
}

#[tokio::test]
async fn lines_that_cannot_be_read_pass_unchanged() {
    let mut wrapped = Wrapped::start(&[]).await;
    wrapped.forwards(1, "read_a", "old").await;
    wrapped.down("a banner on stdout").await;
    wrapped.hits(2, "read_a", "old").await;
    let long = format!(r#"{{"id":3,"data":"{}"}}"#, "x".repeat(17 << 20));
    wrapped.up(&long).await;
    wrapped.down(&long).await;
    wrapped.forwards(4, "read_a", "new").await;
}

#[tokio::test]
async fn only_a_listen_flag_opens_a_port_for_metrics() {
    let mut wrapped = Wrapped::start(&["--listen", "127.0.0.1:0", "--log-format", "json"]).await;
    let mut log = Peer::new(tokio::io::sink(), wrapped.child.stderr.take().unwrap());
    let started: Value = serde_json::from_str(&log.line().await).unwrap();
    let address = started["listen"].as_str().unwrap();
    wrapped.forwards(1, "read_a", "a").await;
    wrapped.hits(2, "read_a", "a").await;
    let metrics = Client::new(&format!("http://{address}"), None).get("/metrics").await.text;
    assert!(metrics.contains(r#"name="read_a",outcome="exact"} 1"#));

    Wrapped::start(&["--listen", address]).await.forwards(1, "read_a", "the port is taken").await;
    let mut quiet = command();
    let quiet = quiet.env("CSTP_QUERY_CACHE_LISTEN", address).args(["mcp", "--", "true"]);
    assert_eq!(quiet.output().await.unwrap().stderr, b"");
}

#[tokio::test]
async fn the_servers_last_output_errors_and_exit_status_are_passed_on() {
    for (end, code) in [("exit 7", 7), ("kill -9 $$", 137)] {
        let (child, mut client) = wrap(&[], &format!("echo last; echo trouble >&2; {end}"));
        assert_eq!([client.line().await, client.line().await], ["last", ""]);
        let output = soon(child.wait_with_output()).await.unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(code), &b"trouble\n"[..]));
    }
    let missing = command().args(["mcp", "--", "no-such-server"]).output().await.unwrap();
    assert_eq!((missing.status.code(), missing.stdout.len()), (Some(127), 0));
    assert!(String::from_utf8_lossy(&missing.stderr).contains("no-such-server"));
}

#[tokio::test]
async fn a_reply_that_is_due_when_the_input_ends_still_arrives() {
    let (mut child, mut client) = wrap(&[], &format!("cat >/dev/null; echo '{}'", reply(1, "a")));
    client.send(call(1, "read_a")).await;
    client.input = Box::new(tokio::io::sink());
    assert_eq!(client.line().await, reply(1, "a").to_string());
    assert!(soon(child.wait()).await.unwrap().success());
}

#[tokio::test]
async fn the_server_ends_with_the_wrapper() {
    let stubborn = "trap '' TERM; sleep 600 & echo up; wait";
    let mut ends = vec![(stubborn, None), (stubborn, Some(Signal::TERM))];
    ends.extend(
        cfg!(target_os = "linux").then_some(("echo up; exec sleep 600", Some(Signal::KILL))),
    );
    for (script, signal) in ends {
        let (mut child, mut client) = wrap(&[], script);
        assert_eq!(client.line().await, "up");
        match signal {
            Some(signal) => {
                kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap()
            }
            None => drop(client),
        }
        // Every process of the server holds this pipe, so its end shows that all have gone.
        soon(child.stderr.take().unwrap().read_to_end(&mut Vec::new())).await.unwrap();
        assert!(!soon(child.wait()).await.unwrap().success());
    }
}
