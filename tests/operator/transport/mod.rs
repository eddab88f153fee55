//! Peers that compress, sit behind proxies, sign their own certificates or run in a browser.

mod browser;
mod certificates;
mod compression;
mod connections;
mod grpc;
mod helpers;
mod old_sse;
mod peer;
mod proxies;

use std::process::Stdio;

use cstp_cache::internal::proto::CallRequest;
use serde_json::json;
use tokio::process::Command;

use self::peer::Peer;
use crate::{
    support::{EXACT, Process, command},
    tools::run,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Door {
    JsonRpc,
    Grpc,
    Mcp,
}

const DOORS: [Door; 3] = [Door::JsonRpc, Door::Grpc, Door::Mcp];

/// The `Cache-Status` and the text of a result, or the message of an error.
type Answer = Result<(String, String), String>;

impl Door {
    async fn read(self, sidecar: &Process, text: &str) -> Answer {
        let name = if self == Self::Mcp { "search_docs" } else { "queryDecisions" };
        self.call(sidecar, name, &format!("{text} {self:?}")).await
    }

    async fn write(self, sidecar: &Process) -> Answer {
        let name = if self == Self::Mcp { "create_doc" } else { "recordDecision" };
        self.call(sidecar, name, "new").await
    }

    /// Reads twice, and returns the text if the second time is a hit.
    async fn hit(self, sidecar: &Process, text: &str) -> Option<String> {
        let (_, first) = self.read(sidecar, text).await.unwrap();
        let (status, second) = self.read(sidecar, text).await.unwrap();
        assert!(first == second, "{self:?} gave two answers");
        (status == EXACT).then_some(second)
    }

    async fn call(self, sidecar: &Process, name: &str, text: &str) -> Answer {
        let (client, params) = (sidecar.client(), json!({"query": text}));
        let reply = match self {
            Self::JsonRpc => client.call(name, params).await,
            Self::Mcp => client.post("/mcp", tool_call(name, text)).await,
            Self::Grpc => {
                let (method, params_json) = (format!("cstp.{name}"), params.to_string().into());
                let mut decisions = client.decisions().max_decoding_message_size(usize::MAX);
                let reply = decisions.call(client.grpc(CallRequest { method, params_json })).await;
                let reply = reply.map_err(|status| status.message().to_owned())?.into_inner();
                let result: serde_json::Value = serde_json::from_slice(&reply.result_json).unwrap();
                return Ok((reply.cache.unwrap().status, text_of(&result)));
            }
        };
        if reply.status != 200 {
            return Err(reply.error_message());
        }
        let message = reply.text.trim_start_matches("data: ");
        let message: serde_json::Value = serde_json::from_str(message).expect("a readable reply");
        Ok((reply.cache().to_owned(), text_of(&message["result"])))
    }
}

fn tool_call(name: &str, text: &str) -> String {
    let params = json!({"name": name, "arguments": {"query": text}});
    json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}).to_string()
}

fn text_of(result: &serde_json::Value) -> String {
    result["content"][0]["text"].as_str().unwrap().to_owned()
}

/// The binary with these variables, and none of the machine's own on proxies and certificates.
fn isolated(variables: &[(&str, &str)]) -> Command {
    let mut command = command();
    for (name, _) in std::env::vars() {
        if name.to_lowercase().ends_with("_proxy") || name.starts_with("SSL_CERT_") {
            command.env_remove(name);
        }
    }
    // So that no entry expires and no call gives up, however busy the machine is.
    for setting in ["TTL", "TIMEOUT", "CLIENT_TIMEOUT"] {
        command.env(format!("CSTP_QUERY_CACHE_{setting}"), "1h");
    }
    command.envs(variables.iter().copied()).stdin(Stdio::null());
    command
}

async fn serve(upstream: &str, variables: &[(&str, &str)]) -> Process {
    Process::start(isolated(variables), upstream, &[]).await
}

/// What `doctor` says of one subject, with its remedy.
async fn doctor(subject: &str, upstream: &str, variables: &[(&str, &str)]) -> String {
    let folder = tempfile::TempDir::new().unwrap();
    let args = ["doctor", "--upstream", upstream, "--listen", &crate::tools::nowhere(&folder)];
    let out = run(isolated(variables).args(args)).await.out;
    assert!(!out.contains("hunter2"), "{out}");
    let mut lines = out.lines().skip_while(|line| line.split_whitespace().nth(1) != Some(subject));
    let finding = lines.next().unwrap_or_else(|| panic!("nothing on {subject}:\n{out}"));
    format!("{finding}{}", lines.next().filter(|line| line.contains("to mend")).unwrap_or(""))
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} are not all in: {text}");
}
