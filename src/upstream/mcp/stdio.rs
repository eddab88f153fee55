//! Runs an MCP server as a child process, and reads its output line by line.
//!
//! The server is often started by a launcher such as npx, and may start processes of its own. These
//! comments call all such processes its helpers. They share a process group, so that none is left
//! running when the sidecar ends.

use std::{
    ffi::OsString,
    io,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::{sleep, timeout},
};

/// A line longer than this is relayed in pieces, and is not parsed.
const MAX_LINE: usize = 16 << 20;
/// How long a server gets to exit after its input is closed, and again after SIGTERM.
const GRACE: Duration = Duration::from_secs(2);
/// After the server exits, how long its helpers get to pass on its last output before SIGTERM.
const LAST_OUTPUT_WAIT: Duration = Duration::from_millis(250);

/// A server and the helpers that it starts. Dropping it kills them all.
pub struct Process {
    server: Child,
    /// The process group. It becomes `None` once the group is known to be empty, because its id may
    /// then be reused, and a signal would reach unrelated processes.
    group: Option<Pid>,
    /// The shell that [`watch`] started.
    watcher: Option<Child>,
}

/// A server that has been started, with the pipes to its standard input and output.
pub struct PipedProcess {
    pub process: Process,
    pub input: ChildStdin,
    pub output: BufReader<ChildStdout>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot start {program:?}: {source}")]
pub struct StartError {
    program: OsString,
    pub source: io::Error,
}

impl Process {
    /// Starts a server that shares this process's standard error.
    ///
    /// Call this on the main thread: Linux kills the child when the thread that started it ends.
    pub fn start(words: &[OsString]) -> Result<PipedProcess, StartError> {
        let program = words.first().cloned().unwrap_or_default();
        let mut command = Command::new(&program);
        command.args(words.iter().skip(1)).stdin(Stdio::piped()).stdout(Stdio::piped());
        // The server gets a process group of its own, so that one signal ends its helpers too.
        command.process_group(0).kill_on_drop(true);
        die_with_parent(&mut command);
        let started = command.spawn().and_then(|mut child| {
            let pipes = child.stdin.take().zip(child.stdout.take());
            let (input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
            let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
            let process = Self { server: child, group, watcher: group.and_then(watch) };
            Ok(PipedProcess { process, input, output: BufReader::new(output) })
        });
        started.map_err(|source| StartError { program, source })
    }

    /// Waits for the server to exit, and ends the helpers that it leaves.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.server.wait().await?;
        let _ = timeout(LAST_OUTPUT_WAIT, self.wait_for_all()).await;
        self.terminate().await
    }

    /// Waits a moment for a server whose input is closed, and then terminates it.
    pub async fn close(&mut self) -> io::Result<ExitStatus> {
        match timeout(GRACE, self.server.wait()).await {
            Ok(_) => self.wait().await,
            Err(_) => self.terminate().await,
        }
    }

    pub async fn terminate(&mut self) -> io::Result<ExitStatus> {
        self.signal(Signal::TERM);
        let _ = timeout(GRACE, self.wait_for_all()).await;
        self.kill();
        self.server.wait().await
    }

    /// Waits until the whole group has exited. Helpers are not this process's children, so it
    /// cannot wait on them, and must poll.
    async fn wait_for_all(&mut self) {
        let _ = self.server.wait().await;
        while self.group.is_some_and(|group| test_kill_process_group(group).is_ok()) {
            sleep(Duration::from_millis(10)).await;
        }
        self.group = None;
    }

    fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.group = None;
        // Kill the watcher before its input closes, or it would signal a group id that may have
        // been reused.
        let _ = self.watcher.as_mut().map(Child::start_kill);
    }

    fn signal(&self, signal: Signal) {
        // This fails only if every process in the group has exited already.
        let _ = self.group.map(|group| kill_process_group(group, signal));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Starts a shell that kills the group if this process dies, even by SIGKILL. The shell waits for
/// its input to close, which happens when this process ends.
fn watch(group: Pid) -> Option<Child> {
    let script = format!("read _; kill -s KILL -- -{}", group.as_raw_nonzero());
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", &script]).env_clear().current_dir("/").process_group(0);
    let started = shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    started.inspect_err(|error| tracing::debug!("cannot watch the server's helpers: {error}")).ok()
}

/// The next line with its ending, or the next piece of a long one. Empty at the end of the input.
pub async fn read_piece(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut piece = Vec::new();
    input.take(MAX_LINE as u64).read_until(b'\n', &mut piece).await?;
    Ok(piece)
}

/// Whether more of this piece's line follows.
pub fn continues(piece: &[u8]) -> bool {
    piece.len() == MAX_LINE && !piece.ends_with(b"\n")
}

/// Asks Linux to kill the server when this process dies. It does not reach the helpers, but unlike
/// [`watch`] it works on a system that has no shell.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "there is no safe way to run a call between fork and exec")]
fn die_with_parent(command: &mut Command) {
    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
