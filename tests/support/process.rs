//! The real binary, as a child process.

use std::{
    process::{ExitStatus, Stdio},
    sync::Arc,
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::{Client, soon, token};

/// A running `cstp-cache serve`. Dropping it kills it.
pub struct Process {
    pub child: Child,
    /// `HOST:PORT` or `unix:PATH`.
    pub address: String,
    log: Arc<Mutex<String>>,
}

/// The binary, with none of the developer's own settings.
pub fn command() -> Command {
    command_of(env!("CARGO_BIN_EXE_cstp-cache"))
}

/// Like [`command`], for another build.
pub fn command_of(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CSTP_QUERY_CACHE")) {
        if name != "CSTP_QUERY_CACHE_MODEL_DIR" {
            command.env_remove(name);
        }
    }
    // No test may reach the developer's own local sidecar.
    command.env("CSTP_QUERY_CACHE_RUNTIME_DIR", concat!(env!("CARGO_TARGET_TMPDIR"), "/no-local"));
    command.stdin(Stdio::null()).kill_on_drop(true);
    command
}

impl Process {
    /// Serves on a free port. `variables` are named without `CSTP_QUERY_CACHE_`.
    pub async fn serve(upstream: &str, variables: &[(&str, &str)]) -> Self {
        Self::start(command(), upstream, variables).await
    }

    pub async fn start(mut command: Command, upstream: &str, variables: &[(&str, &str)]) -> Self {
        let base = [("UPSTREAM", upstream), ("LISTEN", "127.0.0.1:0"), ("LOG_FORMAT", "json")];
        for (name, value) in base.iter().chain(variables) {
            command.env(format!("CSTP_QUERY_CACHE_{name}"), value);
        }
        let mut child = command.arg("serve").stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let log = Arc::new(Mutex::new(String::new()));
        let address = loop {
            let line = soon(lines.next_line()).await.unwrap();
            let line = line.unwrap_or_else(|| panic!("the sidecar did not start:\n{}", log.lock()));
            log.lock().push_str(&format!("{line}\n"));
            let event: serde_json::Value = serde_json::from_str(&line).unwrap_or_default();
            if event["message"] == "serving" {
                break event["listen"].as_str().unwrap().to_owned();
            }
        };
        let rest = log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                rest.lock().push_str(&format!("{line}\n"));
            }
        });
        Self { child, address, log }
    }

    /// A client with the first agent's token.
    pub fn client(&self) -> Client {
        Client::new(&format!("http://{}", self.address), Some(token(0)))
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap() as i32).unwrap(), signal).unwrap();
    }

    pub async fn wait(&mut self) -> ExitStatus {
        soon(self.child.wait()).await.unwrap()
    }
}
