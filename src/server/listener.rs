//! Accepts connections on a port or a Unix socket, and speaks HTTP/1.1 or HTTP/2 on each.

use std::{
    convert::Infallible, io, os::unix::fs::FileTypeExt, path::Path, pin::pin, sync::Arc,
    time::Duration,
};

use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener, UnixStream},
};
use tokio_util::{either::Either, sync::CancellationToken, task::TaskTracker};

use super::routes::Routes;
use crate::config::{Listen, Settings};

pub struct Listener {
    socket: Either<TcpListener, UnixListener>,
    address: Listen,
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
                    let socket = TcpListener::bind(address).await?;
                    Self {
                        address: Listen::Tcp(socket.local_addr()?),
                        socket: Either::Left(socket),
                    }
                }
                Listen::Unix(path) => {
                    remove_if_abandoned(path).await?;
                    Self {
                        address: settings.listen.clone(),
                        socket: Either::Right(UnixListener::bind(path)?),
                    }
                }
            })
        };
        bound.await.map_err(|source| BindError { address: settings.listen.clone(), source })
    }

    /// With the port that was picked, if 0 was asked for.
    pub fn address(&self) -> &Listen {
        &self.address
    }

    /// Serves until `stop`, and returns the connections that are still finishing their calls.
    pub async fn accept_until(self, stop: CancellationToken, routes: Arc<Routes>) -> TaskTracker {
        let connections = TaskTracker::new();
        while let Some(accepted) = stop.run_until_cancelled(self.accept()).await {
            match accepted {
                Ok(stream) => {
                    drop(connections.spawn(serve(stream, routes.clone(), stop.child_token())))
                }
                Err(error) => {
                    // Most often it is out of file descriptors, which takes a moment to pass.
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        connections.close();
        connections
    }

    async fn accept(&self) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>> {
        Ok(match &self.socket {
            Either::Left(tcp) => {
                let (stream, _) = tcp.accept().await?;
                // It fails only if the peer has gone already.
                let _ = stream.set_nodelay(true);
                Either::Left(stream)
            }
            Either::Right(unix) => Either::Right(unix.accept().await?.0),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listen::Unix(path) = &self.address {
            let _ = std::fs::remove_file(path);
        }
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    routes: Arc<Routes>,
    stop: CancellationToken,
) {
    let service = service_fn(move |request| {
        let routes = routes.clone();
        async move { Ok::<_, Infallible>(routes.handle(request).await) }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http2().timer(TokioTimer::new());
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let ended = tokio::select! {
        biased;
        ended = connection.as_mut() => ended,
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!("a connection ended early: {error}");
    }
}

/// Removes a socket file that a killed process left behind, and nothing else.
async fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).await.is_err_and(refused) {
        std::fs::remove_file(path)?;
    }
    Ok(())
}
