//! Sends one HTTP request, and chooses the kind of connection to send it on.
//!
//! A server may close an idle connection just as a request is sent on it, and the client cannot
//! then tell whether the request was read. So only a call that will be retried uses the ordinary
//! pool. Any other call, such as a write, takes a new connection or, with TLS, one that was used
//! moments ago.

use std::{error::Error, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper_util::{
    client::legacy::{Client, connect::capture_connection},
    rt::{TokioExecutor, TokioTimer},
};

use super::{
    Failure, body::StreamedBody, compression::decoded, connector::Connector, headers,
    proxy::is_https, root_cause, trust::TlsError,
};
use crate::config::Settings;

/// How long a pooled connection may stay idle. It is less than the five seconds after which uvicorn
/// closes one, so that reads seldom need to be retried.
const IDLE: Duration = Duration::from_secs(2);
/// How long a TLS connection may stay idle and still be used for a call that is not retried. It is
/// far below any server's limit, and still saves a burst of calls their handshakes.
const BRIEFLY_IDLE: Duration = Duration::from_millis(250);
/// How much of a reply a connection buffers while its caller is slow to read it.
const MAX_READ_AHEAD: usize = 128 << 10;

pub struct Transport {
    connector: Connector,
    pooled: Client<Connector, Full<Bytes>>,
    briefly_pooled: Client<Connector, Full<Bytes>>,
    unpooled: Client<Connector, Full<Bytes>>,
}

/// An extension that marks a response as the server's own, as opposed to a hit or an error that the
/// sidecar made.
#[derive(Clone)]
pub struct FromServer;

/// Why a call did not reach the server. The server has certainly not run it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("{0}")]
    Network(String),
    #[error("{0}")]
    Proxy(String),
    #[error("its certificate is refused ({0}); SSL_CERT_FILE names the certificates to trust")]
    Certificate(String),
    #[error(
        "it speaks the HTTP+SSE transport of MCP 2024-11-05, which is not supported; \
         set CSTP_QUERY_CACHE_MCP_UPSTREAM to a streamable HTTP endpoint"
    )]
    OldTransport,
}

impl Transport {
    pub fn new(settings: &Settings) -> Result<Self, TlsError> {
        let connector = Connector::new(settings)?;
        let client = |kept, idle| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(idle)
                .pool_max_idle_per_host(kept)
                .http1_max_buf_size(MAX_READ_AHEAD)
                .build(connector.clone())
        };
        Ok(Self {
            pooled: client(settings.concurrency, IDLE),
            briefly_pooled: client(settings.concurrency, BRIEFLY_IDLE),
            unpooled: client(0, Duration::ZERO),
            connector,
        })
    }

    /// Sends the request, and returns once the reply's headers have come. `has_retry` says whether
    /// the caller will try again if this fails.
    pub async fn send(
        &self,
        mut request: Request<Full<Bytes>>,
        has_retry: bool,
    ) -> Result<Response<StreamedBody>, Failure> {
        let (proxy, is_tls) =
            (self.connector.forwarding_proxy(request.uri()), is_https(request.uri()));
        let sent = request.headers_mut();
        // Ask for no compression. Without this header, a server may choose any.
        sent.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if let Some(password) = proxy.and_then(|proxy| proxy.intercept.basic_auth()) {
            sent.insert(header::PROXY_AUTHORIZATION, password.clone());
        }
        let client = match () {
            () if has_retry => &self.pooled,
            () if is_tls => &self.briefly_pooled,
            () => {
                // Ask the server to close the connection. The side that closes first keeps its port
                // in TIME_WAIT, and many writes could use up this machine's ports.
                sent.insert(header::CONNECTION, HeaderValue::from_static("close"));
                &self.unpooled
            }
        };
        let connection = capture_connection(&mut request);
        let response = client.request(request).await.map_err(|error| {
            match error.source().and_then(|cause| cause.downcast_ref::<ConnectError>()) {
                Some(cause) => Failure::Unreachable(cause.clone()),
                None if error.is_connect() => {
                    Failure::Unreachable(ConnectError::Network(root_cause(&error)))
                }
                None => Failure::Broken(root_cause(&error)),
            }
        })?;

        let (mut head, body) = response.into_parts();
        if let (Some(proxy), StatusCode::PROXY_AUTHENTICATION_REQUIRED) = (proxy, head.status) {
            let cause = format!("{proxy}: proxy authorization required");
            return Err(Failure::Unreachable(ConnectError::Proxy(cause)));
        }
        // Do not reuse this connection. uvicorn closes it after a 500 without saying so, and the
        // next call on it would fail.
        if head.status.is_server_error() {
            connection.connection_metadata().iter().for_each(|connected| connected.poison());
        }
        headers::strip_hop_by_hop(&mut head.headers);
        head.extensions.insert(FromServer);
        let body = decoded(&mut head, body);
        Ok(Response::from_parts(head, body))
    }
}
