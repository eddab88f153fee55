//! Serves one connection, from its TLS handshake to its close.

use std::{
    convert::Infallible,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{either::Either, sync::CancellationToken};

use super::{
    body::Incoming,
    limits::{self, OverLimit, TURN_AWAY_TIME},
    routes::Routes,
    watchdog::{Activity, Stall, Timeouts, WatchedStream},
};
use crate::{BoxError, config::Settings};

/// While a connection is being closed, how long to wait for the headers of a request that has begun
/// to arrive.
const CLOSING_HEAD_TIMEOUT: Duration = Duration::from_millis(200);
/// While a connection is being closed, how long an HTTP/2 client gets to read its last replies and
/// close its own side.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(1);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

/// What all connections share.
pub struct Acceptor {
    settings: Arc<Settings>,
    routes: Routes,
    tls: Option<TlsAcceptor>,
    protocols: auto::Builder<TokioExecutor>,
    /// Limits the calls in progress on all connections together.
    calls: Semaphore,
}

/// The state of one connection. Each request clones an `Arc` of this instead of the [`Acceptor`],
/// so that threads do not contend for one reference count.
struct Peer {
    acceptor: Arc<Acceptor>,
    activity: Arc<Activity>,
}

/// A call in progress. It counts against the limit on calls until its reply has been sent.
struct Call {
    peer: Arc<Peer>,
    /// Whether the call is waiting for the sidecar, as opposed to waiting for its client to read.
    working: bool,
}

/// A reply's body. It owns the [`Call`], so that the call lasts until the body has been sent.
struct Reply {
    body: axum::body::Body,
    call: Option<Call>,
}

impl Acceptor {
    pub fn new(settings: Arc<Settings>, routes: Routes, tls: Option<TlsAcceptor>) -> Self {
        let calls = Semaphore::new(limits::max_calls(&settings));
        Self { settings, routes, tls, protocols: limits::protocols(), calls }
    }

    pub async fn serve(self: Arc<Self>, stream: impl Stream, stop: CancellationToken) {
        let ended = match stop.run_until_cancelled(self.secure(stream)).await {
            Some(Ok(stream)) => self.serve_http(stream, stop).await,
            Some(Err(error)) => Err(error),
            None => Ok(()),
        };
        if let Err(error) = ended {
            tracing::debug!("a connection ended early: {error}");
        }
    }

    /// Serves a connection that is over the limit, briefly, with a refusal for every request.
    pub async fn turn_away(self: Arc<Self>, stream: impl Stream) {
        let refuse = service_fn(async |request| {
            Ok::<_, Infallible>(OverLimit::Connections.response(&request))
        });
        let told = async {
            self.protocols.serve_connection(TokioIo::new(self.secure(stream).await?), refuse).await
        };
        let _ = timeout(TURN_AWAY_TIME, told).await;
    }

    async fn secure<S: Stream>(&self, stream: S) -> Result<impl Stream + use<S>, BoxError> {
        let Some(tls) = &self.tls else { return Ok(Either::Left(stream)) };
        // The handshake's future is large. Boxing it keeps that size out of every connection
        // without TLS.
        let handshake = Box::pin(timeout(self.settings.client_timeout, tls.accept(stream)));
        let stream = handshake.await.map_err(|_| "the TLS handshake took too long")??;
        Ok(Either::Right(Box::new(stream)))
    }

    async fn serve_http(
        self: &Arc<Self>,
        stream: impl Stream,
        stop: CancellationToken,
    ) -> Result<(), BoxError> {
        let activity = Arc::<Activity>::default();
        let peer = Arc::new(Peer { acceptor: self.clone(), activity: activity.clone() });
        // The future is boxed because HTTP/2 moves it several times before it runs, and moving a
        // large future is slow.
        let service = service_fn(move |request| Box::pin(peer.clone().answer(request)));
        let stream = TokioIo::new(WatchedStream::new(stream, activity.clone()));
        let mut connection = pin!(self.protocols.serve_connection(stream, service));

        let Settings { client_timeout, keep_alive, .. } = *self.settings;
        let open = Timeouts { head: client_timeout, idle: keep_alive, blocked: client_timeout };
        // A `FuturesUnordered` polls its future only when that future was woken. Otherwise every
        // request would also check the timer and lock the token.
        let mut interrupted =
            FuturesUnordered::from_iter([stop.run_until_cancelled(activity.stalled(open))]);
        tokio::select! {
            biased;
            ended = connection.as_mut() => return ended,
            stall = interrupted.next() => {
                if let Some(stall) = stall.flatten().filter(|stall| *stall != Stall::Idle) {
                    return Err(stall.into());
                }
            }
        }
        // Close gracefully, so that a request that is already on its way is either answered or
        // known by its client not to have been started.
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            biased;
            ended = connection => ended,
            stall = activity.stalled(Timeouts { head: CLOSING_HEAD_TIMEOUT, idle: GOAWAY_TIMEOUT, ..open }) => {
                Err(stall.into())
            }
        }
    }
}

impl Peer {
    async fn answer(
        self: Arc<Self>,
        request: Request<hyper::body::Incoming>,
    ) -> Result<Response<Reply>, Infallible> {
        Ok(match limits::check_head(&request).and_then(|()| Call::start(self)) {
            Ok(call) => {
                let acceptor = &call.peer.acceptor;
                let response =
                    acceptor.routes.handle(Incoming::limit(request, &acceptor.settings)).await;
                response.map(|body| Reply { body, call: Some(call) })
            }
            Err(over) => over.response(&request).map(|body| Reply { body, call: None }),
        })
    }
}

impl Call {
    fn start(peer: Arc<Peer>) -> Result<Self, OverLimit> {
        peer.acceptor.calls.try_acquire().map_err(|_| OverLimit::Calls)?.forget();
        peer.activity.start_work();
        Ok(Self { peer, working: true })
    }

    fn set_working(&mut self, working: bool) {
        match (std::mem::replace(&mut self.working, working), working) {
            (false, true) => self.peer.activity.start_work(),
            (true, false) => self.peer.activity.stop_work(),
            _ => {}
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.set_working(false);
        self.peer.acceptor.calls.add_permits(1);
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        // If the body has nothing to send yet, as in a quiet event stream, the sidecar is the one
        // working. Once it has handed over a frame, the client must read it, and can time out.
        if let Some(call) = &mut self.call {
            call.set_working(frame.is_pending());
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
