//! The servers under test, each a process on the server core.

use std::{
    ffi::OsStr,
    net::TcpListener,
    process::{Command as Blocking, Stdio},
    time::Duration,
};

use tokio::{
    net::TcpStream,
    process::{Child, Command},
    time::{sleep, timeout},
};

use crate::client::Client;

pub const BINARY: &str = env!("CARGO_BIN_EXE_cstp-cache");
pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";

/// Dropping it kills it.
pub struct Process {
    pub address: String,
    child: Child,
}

/// Children start on the load core too, unless they are told otherwise.
pub fn pin_self() {
    let pinned = Blocking::new("taskset")
        .args(["-apc", LOAD_CORE, &std::process::id().to_string()])
        .output();
    assert!(
        pinned.is_ok_and(|output| output.status.success()),
        "this needs Linux, taskset and two cores"
    );
}

/// Seconds for which a virtual machine's cores were ready to run and were not run.
pub fn stolen() -> f64 {
    let counters = std::fs::read_to_string("/proc/stat").unwrap();
    counters.split_whitespace().nth(8).unwrap().parse::<f64>().unwrap() / 100.0
}

pub fn on_core(core: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program).stdin(Stdio::null()).kill_on_drop(true);
    command
}

pub fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// Runs a command to its end, and returns what it printed.
pub async fn output(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(
        output.status.success(),
        "{command:?} failed (scripts/bench installs the peers): {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

impl Process {
    pub async fn start(command: &mut Command, address: String) -> Self {
        let child = command.stdout(Stdio::null()).spawn().unwrap();
        let listening = async {
            while TcpStream::connect(&address).await.is_err() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(Duration::from_secs(20), listening)
            .await
            .unwrap_or_else(|_| panic!("{command:?} did not start"));
        Self { address, child }
    }

    /// With the default settings, apart from `flags` and a life that outlasts the run.
    pub async fn sidecar(upstream: &str, flags: &[&str]) -> Self {
        Self::sidecar_on(SERVER_CORE, upstream, flags).await
    }

    pub async fn sidecar_on(cores: &str, upstream: &str, flags: &[&str]) -> Self {
        // So that another build can be measured beside this one.
        let binary = std::env::var_os("BENCH_BINARY").unwrap_or_else(|| BINARY.into());
        let (address, mut command) = (free_address(), on_core(cores, binary));
        command
            .args(["serve", "--listen", &address, "--upstream", upstream, "--log", "warn"])
            .args(flags);
        command.env("CSTP_QUERY_CACHE_TTL", "1h").env("CSTP_QUERY_CACHE_IDLE", "1h");
        let process = Self::start(&mut command, address).await;
        while !process.client().await.is_ready().await {
            sleep(Duration::from_millis(10)).await;
        }
        process
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.address).await
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// A line of `/proc/PID/status`, such as `VmRSS`, in bytes.
    pub fn memory(&self, name: &str) -> f64 {
        let status = self.proc_file("status");
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
    }

    /// The time that its main thread has run, in seconds.
    pub fn cpu_time(&self) -> f64 {
        self.proc_file("schedstat").split_whitespace().next().unwrap().parse::<f64>().unwrap() / 1e9
    }

    fn proc_file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.child.id().unwrap())).unwrap()
    }
}
