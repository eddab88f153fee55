//! An MCP server as a child process, and the lines it speaks in.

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

/// A longer line is relayed in pieces, and not read.
const MAX_LINE: usize = 16 << 20;
/// How long a server has to heed the end of its input, and then a signal.
const GRACE: Duration = Duration::from_secs(2);
/// How long helpers have to pass on the server's last output before they are told to end.
const LAST_WORDS: Duration = Duration::from_millis(250);

/// A server and the helpers that it starts. Dropping it kills them all.
pub struct Process {
    server: Child,
    /// `None` once it is known to be empty, as its number can then be given to another.
    group: Option<Pid>,
    watcher: Option<Child>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot start {program:?}: {source}")]
pub struct StartError {
    program: OsString,
    pub source: io::Error,
}

impl Process {
    /// Starts a server that shares this process's standard error. Call it on the main thread.
    pub fn start(
        words: &[OsString],
    ) -> Result<(Self, ChildStdin, BufReader<ChildStdout>), StartError> {
        let program = words.first().cloned().unwrap_or_default();
        let mut command = Command::new(&program);
        command.args(words.iter().skip(1)).stdin(Stdio::piped()).stdout(Stdio::piped());
        // A group of its own, so that a launcher such as npx is ended with the server it runs.
        command.process_group(0).kill_on_drop(true);
        die_with_parent(&mut command);
        let started = command.spawn().and_then(|mut child| {
            let pipes = child.stdin.take().zip(child.stdout.take());
            let (input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
            let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
            let process = Self { server: child, group, watcher: group.and_then(watch) };
            Ok((process, input, BufReader::new(output)))
        });
        started.map_err(|source| StartError { program, source })
    }

    /// Waits for the server to exit, and ends the helpers that it leaves.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.server.wait().await?;
        let _ = timeout(LAST_WORDS, self.wait_for_all()).await;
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

    /// Helpers are not this process's children, so they can only be polled.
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
        // Before its input closes, which would set it off.
        let _ = self.watcher.as_mut().map(Child::start_kill);
    }

    fn signal(&self, signal: Signal) {
        // It fails only if all have gone already.
        let _ = self.group.map(|group| kill_process_group(group, signal));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Starts a shell that kills the group when this process is killed, which closes the shell's input.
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

/// Ends at least the server when this process is killed on a system with no shell.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "there is no safe way to run a call between fork and exec")]
fn die_with_parent(command: &mut Command) {
    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
