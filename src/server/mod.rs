//! The network server. One listener serves JSON-RPC, MCP and gRPC, and the code for each protocol
//! is called a door. A door translates requests and replies, and holds no cache logic.

mod access;
mod body;
mod connection;
mod cors;
mod cstp;
mod grpc;
mod hooks;
mod limits;
mod listener;
mod mcp;
mod reply;
mod routes;
mod status;
pub mod tls;
mod watchdog;
mod write;

use std::{sync::Arc, time::Duration};

use tokio::{net::UnixListener, task::JoinHandle, time::timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::{connection::Acceptor, listener::Listener, routes::Routes};
pub use self::{grpc::VectorService, listener::is_own_user};
use crate::{
    BoxError,
    cache::Clock,
    config::{Listen, Settings},
    sidecar::{Sidecar, refusal::Refusal},
};

/// At shutdown, calls in flight get the backend's time-out plus this margin, in which their last
/// replies are written.
const DRAIN_MARGIN: Duration = Duration::from_secs(1);

/// A running sidecar. Dropping it starts a shutdown.
pub struct Server {
    pub address: Listen,
    pub sidecar: Arc<Sidecar>,
    stop: DropGuard,
    task: JoinHandle<()>,
}

impl Server {
    pub async fn start(settings: Settings, clock: Clock) -> Result<Self, BoxError> {
        let tls = tls::acceptor(&settings)?;
        Self::start_on(Listener::bind(&settings).await?, tls, settings, clock).await
    }

    /// Serves a socket that is bound already, and only to processes of this process's user.
    pub(crate) async fn start_for_own_user(
        socket: UnixListener,
        settings: Settings,
        clock: Clock,
    ) -> Result<Self, BoxError> {
        Self::start_on(Listener::for_own_user(socket, &settings), None, settings, clock).await
    }

    async fn start_on(
        listener: Listener,
        tls: Option<TlsAcceptor>,
        settings: Settings,
        clock: Clock,
    ) -> Result<Self, BoxError> {
        limits::make_room_for_connections(&settings);
        let address = listener.address().clone();
        if is_own_address(&settings.upstream, &address) {
            return Err(Refusal::Loop.into());
        }
        let sidecar = Sidecar::new(settings, clock).await?;
        let stop = CancellationToken::new();
        let acceptor = Acceptor::new(sidecar.settings.clone(), Routes::new(&sidecar, &stop)?, tls);
        let task = tokio::spawn(run(listener, Arc::new(acceptor), sidecar.clone(), stop.clone()));
        Ok(Self { address, sidecar, stop: stop.drop_guard(), task })
    }

    /// The base URL of a TCP listener without TLS.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Stops accepting, and waits for the calls in flight, at most until their deadline.
    pub async fn shutdown(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!("the server ended abnormally: {error}");
        }
    }
}

async fn run(
    listener: Listener,
    acceptor: Arc<Acceptor>,
    sidecar: Arc<Sidecar>,
    stop: CancellationToken,
) {
    let connections = tokio::select! {
        connections = listener.accept_until(stop, acceptor) => connections,
        () = sidecar.sweep_forever() => return,
    };
    let drained = async {
        connections.wait().await;
        sidecar.close().await;
    };
    if timeout(sidecar.settings.timeout + DRAIN_MARGIN, drained).await.is_err() {
        tracing::warn!("stopping with calls still in flight");
    }
}

/// Whether `upstream` is the sidecar's own address, which would make it forward calls to itself.
/// This finds the obvious case at the start. A loop through other names or proxies is found later,
/// by each request's `Via` header.
pub fn is_own_address(upstream: &str, listen: &Listen) -> bool {
    let (Listen::Tcp(own), Ok(upstream)) = (listen, upstream.parse::<http::Uri>()) else {
        return false;
    };
    let host = upstream.host().unwrap_or_default().trim_matches(['[', ']']);
    let ip = if host == "localhost" {
        Ok([127, 0, 0, 1].into())
    } else {
        host.parse::<std::net::IpAddr>()
    };
    upstream.port_u16() == Some(own.port())
        && ip.is_ok_and(|ip| ip == own.ip() || ip.is_loopback() && own.ip().is_unspecified())
}
