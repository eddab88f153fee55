//! The messages on the control socket, and the commands' side of the exchange.

use std::{collections::BTreeMap, io, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    time::timeout,
};

use super::{LocalError, place::Place};
use crate::config::{Settings, Sources};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAX_MESSAGE: u64 = 256 << 10;
/// A sidecar answers only once it has loaded its SQLite file, or has ended if it is stopping.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// The sender counts as a client until it closes the connection.
    Attach,
    /// The connection closes when the sidecar's process ends.
    Stop,
    /// The sender is only told about the sidecar, so a command does not keep it running.
    #[default]
    #[serde(other)]
    Describe,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    pub action: Action,
    /// The sender's release, if it knows it.
    pub version: Option<String>,
    /// The sender's `CSTP_QUERY_CACHE` variables, for the sidecar to compare with its settings.
    pub variables: BTreeMap<String, String>,
    /// The sender's working folder, from which relative paths in them count.
    pub directory: PathBuf,
}

/// The answer to every request.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Description {
    pub version: String,
    pub pid: u32,
    /// The data socket. The name of an abstract one starts with a NUL.
    pub socket: PathBuf,
    pub clients: usize,
    /// The settings that are not at their defaults, as `name=value` with secrets masked.
    pub settings: Vec<String>,
    /// The SQLite file, beside which a client marks a write that it could not report.
    pub persist: Option<String>,
    pub log: Option<String>,
    /// What is wrong with the sidecar itself.
    pub warnings: Vec<String>,
    /// Which of the sender's settings are not in force.
    pub notes: Vec<String>,
    /// Whether the sender means another backend, and so must not call one through this sidecar.
    pub other_upstream: bool,
    /// `Cache-Control` directives that the sender must put in each call, because the sidecar's
    /// settings would otherwise give it answers that its own settings forbid.
    pub cache_control: Vec<String>,
}

/// Whether a local sidecar listens. It is asked nothing, so a frozen one causes no wait.
pub async fn is_running(settings: &Settings) -> bool {
    let Ok(place) = Place::new(settings) else { return false };
    matches!(place.connect().await, Ok(Some(_)))
}

/// Asks the local sidecar about itself. `None` if none is running.
pub async fn describe(
    sources: &Sources,
    settings: &Settings,
) -> Result<Option<Description>, LocalError> {
    let Some(mut stream) = Place::new(settings)?.connect().await? else { return Ok(None) };
    ask(&mut stream, Action::Describe, sources).await
}

/// Stops the local sidecar, and returns once its process has ended. `None` if none is running.
pub async fn stop(
    sources: &Sources,
    settings: &Settings,
) -> Result<Option<Description>, LocalError> {
    let Some(mut stream) = Place::new(settings)?.connect().await? else { return Ok(None) };
    let (description, silent) = (ask(&mut stream, Action::Stop, sources).await?, silent(&stream));
    timeout(ANSWER_TIMEOUT, closed(&mut stream)).await.map_err(|_| silent)?;
    Ok(description)
}

/// `None` if the sidecar ended before it answered.
async fn ask(
    stream: &mut UnixStream,
    action: Action,
    sources: &Sources,
) -> Result<Option<Description>, LocalError> {
    let directory = std::env::current_dir().unwrap_or_default();
    let request = Request {
        action,
        version: Some(VERSION.to_owned()),
        variables: sources.as_variables().collect(),
        // JSON cannot hold a path that is not UTF-8.
        directory: directory.to_string_lossy().as_ref().into(),
    };
    let silent = silent(stream);
    let exchange = async {
        stream.write_all(&encode(&request)?).await?;
        receive(stream).await
    };
    match timeout(ANSWER_TIMEOUT, exchange).await.map_err(|_| silent)? {
        Ok(description) => Ok(Some(description)),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(error.into()),
        Err(_) => Ok(None),
    }
}

pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub async fn receive<T: DeserializeOwned>(stream: &mut UnixStream) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_MESSAGE)).read_until(b'\n', &mut line).await?;
    Ok(serde_json::from_slice(&line)?)
}

/// Ends when the other end has closed the connection, or has itself ended.
pub async fn closed(stream: &mut UnixStream) {
    let _ = tokio::io::copy(stream, &mut tokio::io::sink()).await;
}

fn silent(stream: &UnixStream) -> LocalError {
    let pid = stream.peer_cred().ok().and_then(|peer| peer.pid());
    LocalError::Silent { pid, limit: ANSWER_TIMEOUT }
}
