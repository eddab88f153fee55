//! One HTTP exchange with a server, on a connection that suits it.
//!
//! A server may close an idle connection just as a request is sent on it, and the client cannot
//! tell whether the request was read. So only a call that will be tried again takes that risk.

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

/// Under uvicorn's five seconds, so that reads seldom need their second try.
const IDLE: Duration = Duration::from_secs(2);
/// Well under any server's idle limit. It spares a burst of calls their TLS handshakes.
const BRIEFLY_IDLE: Duration = Duration::from_millis(250);
/// What a connection holds of a reply that its caller is slow to take.
const MAX_READ_AHEAD: usize = 128 << 10;

pub struct Transport {
    connector: Connector,
    pooled: Client<Connector, Full<Bytes>>,
    briefly_pooled: Client<Connector, Full<Bytes>>,
    unpooled: Client<Connector, Full<Bytes>>,
}

/// Marks a response that a server gave to this very request.
#[derive(Clone)]
pub struct FromServer;

/// What kept a call from reaching the server.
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

    /// Returns at the reply's head. `has_retry` says that a failure is followed by another try.
    pub async fn send(
        &self,
        mut request: Request<Full<Bytes>>,
        has_retry: bool,
    ) -> Result<Response<StreamedBody>, Failure> {
        let (proxy, is_tls) =
            (self.connector.forwarding_proxy(request.uri()), is_https(request.uri()));
        let sent = request.headers_mut();
        // With no such header, a server may choose any coding.
        sent.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if let Some(password) = proxy.and_then(|proxy| proxy.intercept.basic_auth()) {
            sent.insert(header::PROXY_AUTHORIZATION, password.clone());
        }
        let client = match () {
            () if has_retry => &self.pooled,
            () if is_tls => &self.briefly_pooled,
            () => {
                // The server then closes first, so that no port of this machine is left waiting.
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
        // uvicorn closes the connection after a 500 without saying so, which would fail the next call.
        if head.status.is_server_error() {
            connection.connection_metadata().iter().for_each(|connected| connected.poison());
        }
        headers::strip_hop_by_hop(&mut head.headers);
        head.extensions.insert(FromServer);
        let body = decoded(&mut head, body);
        Ok(Response::from_parts(head, body))
    }
}
