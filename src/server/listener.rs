//! Accepts connections on a port or a Unix socket, up to the limit.

use std::{io, net::SocketAddr, os::unix::fs::FileTypeExt, path::Path, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpSocket, UnixListener, UnixStream},
    sync::Semaphore,
};
use tokio_util::{either::Either, sync::CancellationToken, task::TaskTracker};

use super::{
    connection::{Acceptor, Stream},
    limits::{MAX_TURNED_AWAY, OverLimit},
};
use crate::config::{Listen, Settings};

/// How many connections may wait to be accepted. Past that, the kernel drops a new one, and its
/// client tries again only after a second.
const BACKLOG: u32 = 4096;

pub struct Listener {
    socket: Socket,
    address: Listen,
    max_connections: usize,
}

enum Socket {
    Tcp(TcpListener),
    /// Its file is removed with the listener.
    Unix(UnixListener),
    /// The local sidecar's socket. A connection from another user is closed without being read.
    OwnUser(UnixListener),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} (CSTP_QUERY_CACHE_LISTEN): {source}")]
pub struct BindError {
    address: Listen,
    source: io::Error,
}

impl Listener {
    pub async fn bind(settings: &Settings) -> Result<Self, BindError> {
        let bound = async {
            Ok(match &settings.listen {
                Listen::Tcp(address) => {
                    let socket = bind_tcp(*address)?;
                    (Listen::Tcp(socket.local_addr()?), Socket::Tcp(socket))
                }
                Listen::Unix(path) => {
                    remove_if_abandoned(path).await?;
                    (settings.listen.clone(), Socket::Unix(UnixListener::bind(path)?))
                }
            })
        };
        let (address, socket) =
            bound.await.map_err(|source| BindError { address: settings.listen.clone(), source })?;
        Ok(Self { socket, address, max_connections: settings.max_connections })
    }

    pub fn for_own_user(socket: UnixListener, settings: &Settings) -> Self {
        let (socket, address) = (Socket::OwnUser(socket), settings.listen.clone());
        Self { socket, address, max_connections: settings.max_connections }
    }

    /// The address that is listened on. If port 0 was asked for, this has the port that the system
    /// chose.
    pub fn address(&self) -> &Listen {
        &self.address
    }

    /// Serves until `stop`, and returns the connections that are still finishing their calls.
    pub async fn accept_until(
        self,
        stop: CancellationToken,
        acceptor: Arc<Acceptor>,
    ) -> TaskTracker {
        let connections = TaskTracker::new();
        let [served, turned_away] =
            [self.max_connections, MAX_TURNED_AWAY].map(|most| Arc::new(Semaphore::new(most)));
        let mut refused = 0_u64;
        while let Some(accepted) = stop.run_until_cancelled(self.accept()).await {
            let stream = match accepted {
                Ok(stream) => stream,
                Err(error) => {
                    // The usual cause is a lack of file descriptors. Pause, so that some can be
                    // freed.
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            if let Ok(place) = served.clone().try_acquire_owned() {
                let serving = acceptor.clone().serve(stream, stop.child_token());
                connections.spawn(async move { (serving.await, place) });
                continue;
            }
            refused += 1;
            // Log only the 1st, 2nd, 4th, 8th and so on, so that a flood does not flood the log
            // too.
            if refused.is_power_of_two() {
                tracing::warn!(refused, "{}", OverLimit::Connections);
            }
            if let Ok(place) = turned_away.clone().try_acquire_owned() {
                let telling = acceptor.clone().turn_away(stream);
                tokio::spawn(async move { (telling.await, place) });
            }
        }
        connections.close();
        connections
    }

    async fn accept(&self) -> io::Result<impl Stream + use<>> {
        Ok(match &self.socket {
            Socket::Tcp(tcp) => {
                let (stream, _) = tcp.accept().await?;
                // This fails only if the client has already disconnected.
                let _ = stream.set_nodelay(true);
                Either::Left(stream)
            }
            Socket::Unix(unix) => Either::Right(unix.accept().await?.0),
            Socket::OwnUser(unix) => loop {
                let (stream, _) = unix.accept().await?;
                if is_own_user(&stream) {
                    break Either::Right(stream);
                }
            },
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let (Socket::Unix(_), Listen::Unix(path)) = (&self.socket, &self.address) {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Whether the process at the other end runs as the same user as this one.
pub fn is_own_user(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == rustix::process::geteuid().as_raw())
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted connections inherit TCP keep-alive from this socket. Without it, a quiet event
    // stream whose client has vanished would stay open for ever.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Removes the file at `path` if it is a socket that nothing listens on, as a killed process leaves
/// behind. Any other file is left alone.
async fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).await.is_err_and(refused) {
        std::fs::remove_file(path)?;
    }
    Ok(())
}
