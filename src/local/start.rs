//! Starts the local sidecar as a process that belongs to nobody.

use std::{
    fs::{File, OpenOptions},
    os::unix::fs::OpenOptionsExt,
    process::Stdio,
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
    time::{sleep, timeout},
};

use super::{Description, LocalError, describe, place::Place};
use crate::config::{Settings, Sources};

/// The line that `serve --local --detach` prints once it serves. Any other line is an error, and
/// no line at all means that another sidecar has the place.
pub const READY: &str = "ready";
const START_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Finds the local sidecar, or starts one with these settings.
pub async fn start(sources: &Sources, settings: &Settings) -> Result<Description, LocalError> {
    let found = async {
        loop {
            if let Some(description) = describe(sources, settings).await? {
                return Ok(description);
            }
            if !spawn(sources, &Place::new(settings)?).await? {
                // The sidecar that has the place is about to listen, or about to end.
                sleep(RETRY_PAUSE).await;
            }
        }
    };
    let silent = LocalError::Silent { pid: None, limit: START_TIMEOUT };
    timeout(START_TIMEOUT, found).await.unwrap_or(Err(silent))
}

/// Returns whether the new process serves. It gets none of this process's pipes, as whoever reads
/// those would otherwise wait for the sidecar to end.
async fn spawn(sources: &Sources, place: &Place) -> Result<bool, LocalError> {
    let log = place.make_folder()?.and_then(|()| open_log(place));
    let mut child = Command::new(std::env::current_exe()?)
        .args(["serve", "--local", "--detach"])
        // Flags are passed as variables, because any user can read a process's arguments.
        .envs(sources.as_variables())
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(log.map_or_else(|_| Stdio::null(), Stdio::from))
        .spawn()?;
    let output = child.stdout.take().expect("the output is piped");
    let line = BufReader::new(output).lines().next_line().await?;
    if line.as_deref() == Some(READY) {
        return Ok(true);
    }
    match (line, child.wait().await?) {
        (Some(error), _) => Err(LocalError::NotStarted(error)),
        (None, status) if status.success() => Ok(false),
        (None, status) => Err(LocalError::NotStarted(format!("it ended with {status}"))),
    }
}

fn open_log(place: &Place) -> std::io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(place.log_path())
}
