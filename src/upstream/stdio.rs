//! An MCP server as a child process, and the lines it speaks in.

use std::{
    ffi::OsString,
    io,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

/// A longer line is relayed in pieces, and not read.
const MAX_LINE: usize = 16 << 20;
/// How long a server has to heed the end of its input, and then a signal.
const GRACE: Duration = Duration::from_secs(2);

/// Dropping it kills the server.
pub struct Process(Child);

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
            Ok((Self(child), input, BufReader::new(output)))
        });
        started.map_err(|source| StartError { program, source })
    }

    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.0.wait().await
    }

    /// Waits a moment for a server whose input is closed, and then terminates it.
    pub async fn close(&mut self) -> io::Result<ExitStatus> {
        match timeout(GRACE, self.wait()).await {
            Ok(status) => status,
            Err(_) => self.terminate().await,
        }
    }

    pub async fn terminate(&mut self) -> io::Result<ExitStatus> {
        let group = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        // It fails only if all have gone already.
        let signal = |signal| group.map(|group| kill_process_group(group, signal));
        signal(Signal::TERM);
        let _ = timeout(GRACE, self.wait()).await;
        signal(Signal::KILL);
        self.wait().await
    }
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

/// Covers the one end that this process cannot act on: being killed.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "there is no safe way to run a call between fork and exec")]
fn die_with_parent(command: &mut Command) {
    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
