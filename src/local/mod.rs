//! The local sidecar: one for each user and runtime folder, shared by that user's processes. The
//! first client starts it, later ones find it, and it ends when nobody needs it.
//!
//! It has two Unix sockets. The data socket speaks what any sidecar speaks. The control socket
//! takes one line of JSON and answers with another, which says where the data socket is.
//!
//! 1. A client connects to the control socket, and each end checks that the other is of its own
//!    user. [`place`] says where the socket is.
//! 2. If nothing answers, the client runs `cstp-cache local start`, which spawns a sidecar in a
//!    session of its own ([`mod@start`]).
//! 3. That sidecar takes a lock before it binds a socket, and holds it until its process ends. So
//!    of several that start together only one serves, and a new one never serves beside an old one
//!    that is still finishing its calls.
//! 4. The client keeps its control connection open. The system closes it however the client ends,
//!    which is how the sidecar counts its clients, and how a client sees that the sidecar has gone.
//!
//! The Python package's `_local` modules are the client of this protocol. Clients and sidecars of
//! different releases meet, so the names of the sockets and of the messages' members must stay.

mod control;
mod missed;
mod place;
mod serve;
mod settings;
mod start;

use std::{io, path::PathBuf, time::Duration};

pub use self::{
    control::{Description, describe, is_running, stop},
    serve::LocalSidecar,
    start::{READY, start},
};

#[derive(Debug, thiserror::Error)]
pub enum LocalError {
    #[error(
        "{} belongs to another user; set CSTP_QUERY_CACHE_RUNTIME_DIR to a folder of your own",
        .0.display()
    )]
    OtherOwner(PathBuf),
    #[error(
        "other users can write to {}; set CSTP_QUERY_CACHE_RUNTIME_DIR to a folder that only you \
         can write",
        .0.display()
    )]
    OthersCanWrite(PathBuf),
    #[error("another user is listening at {0}; set CSTP_QUERY_CACHE_RUNTIME_DIR to another folder")]
    OtherListener(String),
    #[error(
        "cannot make a socket in {}: {source}; set CSTP_QUERY_CACHE_RUNTIME_DIR to another folder",
        folder.display()
    )]
    NoFolder { folder: PathBuf, source: io::Error },
    #[error("the local sidecar{} did not answer within {limit:?}", in_process(*pid))]
    Silent { pid: Option<i32>, limit: Duration },
    #[error("the local sidecar did not start: {0}")]
    NotStarted(String),
    #[error("cannot reach the local sidecar: {0}")]
    Io(#[from] io::Error),
}

fn in_process(pid: Option<i32>) -> String {
    pid.map(|pid| format!(" (process {pid})")).unwrap_or_default()
}
