//! Opens a connection to a server: directly or through its proxy, and with TLS if its URL asks.

use std::{
    error::Error,
    io::{self, IoSlice},
    iter,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::{
    client::legacy::connect::{
        Connected, Connection, HttpConnector,
        proxy::{SocksV4, SocksV5, Tunnel},
    },
    rt::TokioIo,
};
use rustls::ClientConfig;
use tokio::{net::TcpStream, time::timeout};
use tower::{Service, ServiceExt, service_fn};

use super::{
    ConnectError,
    proxy::{Proxy, Route, is_https},
    root_cause,
    trust::{self, TlsError},
};
use crate::{BoxError, config::Settings};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

type Plain = MaybeHttpsStream<TokioIo<TcpStream>>;

#[derive(Clone)]
pub struct Connector(Arc<Setup>);

struct Setup {
    tcp: HttpConnector,
    /// It is `None` if no server or proxy uses TLS. Certificates are then not loaded, because a
    /// minimal container may have none.
    tls: Option<Arc<ClientConfig>>,
    /// The servers that are reached through a proxy.
    proxies: Vec<(Uri, Proxy)>,
    timeout: Duration,
}

/// An open connection.
pub struct Link {
    stream: MaybeHttpsStream<Plain>,
    /// Set if the other end is a forwarding proxy, which needs the whole URL in each request.
    proxied: bool,
}

/// The servers that the settings name.
pub fn servers(settings: &Settings) -> impl Iterator<Item = Uri> {
    settings.upstream.parse().into_iter().chain(settings.mcp_upstream.clone())
}

impl Connector {
    pub fn new(settings: &Settings) -> Result<Self, TlsError> {
        let proxied = servers(settings).filter_map(|server| match Route::to(&server) {
            Route::Through(proxy) => Some((server, proxy)),
            _ => None,
        });
        let proxies: Vec<_> = proxied.collect();
        let needs_tls = servers(settings).any(|server| is_https(&server))
            || proxies.iter().any(|(_, proxy)| is_https(proxy.intercept.uri()));
        let tls = needs_tls.then(trust::system).transpose()?.map(Arc::new);

        // Connecting must time out before the call's own deadline does. The failure then shows that
        // the call was never sent, so a write starts no quarantine.
        let timeout = settings.timeout.mul_f32(0.75);
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT.min(settings.timeout / 2)));
        Ok(Self(Arc::new(Setup { tcp, tls, proxies, timeout })))
    }

    /// Returns the server's proxy if it is one that reads and forwards each request. That is so for
    /// plain HTTP through an HTTP proxy. A SOCKS proxy or a tunnel only carries the bytes.
    pub fn forwarding_proxy(&self, server: &Uri) -> Option<&Proxy> {
        self.proxy(server).filter(|proxy| {
            !is_https(server)
                && matches!(proxy.intercept.uri().scheme_str(), Some("http" | "https"))
        })
    }

    fn proxy(&self, server: &Uri) -> Option<&Proxy> {
        let is_it =
            |url: &Uri| (url.scheme(), url.authority()) == (server.scheme(), server.authority());
        self.0.proxies.iter().find(|(url, _)| is_it(url)).map(|(_, proxy)| proxy)
    }

    async fn connect(self, server: Uri) -> Result<Link, ConnectError> {
        let proxy = self.proxy(&server);
        let blame = |cause: String| match proxy {
            Some(proxy) => ConnectError::Proxy(format!("{proxy}: {cause}")),
            None => ConnectError::Network(cause),
        };
        let connector = self.clone();
        let carrier = service_fn(move |server| connector.clone().open_stream(server));
        match timeout(self.0.timeout, self.secure(carrier, server.clone())).await {
            Ok(Ok(stream)) => {
                Ok(Link { stream, proxied: self.forwarding_proxy(&server).is_some() })
            }
            Ok(Err(error)) if is_about_certificate(&*error) => {
                Err(ConnectError::Certificate(root_cause(&*error)))
            }
            Ok(Err(error)) => Err(blame(root_cause(&*error))),
            Err(_) => Err(blame("no connection was made in time".to_owned())),
        }
    }

    /// Opens a stream that leads to the server, directly or through its proxy. The server's own TLS
    /// is not yet added.
    fn open_stream(self, server: Uri) -> BoxFuture<'static, Result<Plain, BoxError>> {
        Box::pin(async move {
            let Some(Proxy { intercept, .. }) = self.proxy(&server) else {
                return Ok(MaybeHttpsStream::Http(self.0.tcp.clone().oneshot(server).await?));
            };
            let (proxy, tcp) = (intercept.uri().clone(), self.0.tcp.clone());
            let scheme = intercept.uri().scheme_str().unwrap_or_default();
            if scheme.starts_with("socks4") {
                let socks = SocksV4::new(proxy, tcp).local_dns(scheme == "socks4");
                return Ok(MaybeHttpsStream::Http(socks.oneshot(server).await?));
            }
            if scheme.starts_with("socks5") {
                let mut socks = SocksV5::new(proxy, tcp).local_dns(scheme == "socks5");
                if let Some((user, password)) = intercept.raw_auth() {
                    socks = socks.with_auth(user.to_owned(), password.to_owned());
                }
                return Ok(MaybeHttpsStream::Http(socks.oneshot(server).await?));
            }
            let Some(tls) = self.0.tls.clone().filter(|_| is_https(&server)) else {
                return self.secure(tcp, proxy).await;
            };
            let mut tunnel = Tunnel::new(proxy, HttpsConnector::from((tcp, tls)));
            if let Some(password) = intercept.basic_auth().cloned() {
                tunnel = tunnel.with_auth(password);
            }
            Ok(tunnel.oneshot(server).await?)
        })
    }

    /// Connects with `carrier`, and adds TLS if the URL asks for it.
    fn secure<C>(
        &self,
        carrier: C,
        url: Uri,
    ) -> BoxFuture<'static, Result<MaybeHttpsStream<C::Response>, BoxError>>
    where
        C: Service<Uri, Error: Into<BoxError>, Future: Send + 'static> + Send + 'static,
        C::Response: Connection + Read + Write + Send + Unpin + 'static,
    {
        match self.0.tls.clone() {
            Some(tls) => Box::pin(HttpsConnector::from((carrier, tls)).oneshot(url)),
            None => Box::pin(
                carrier.map_response(MaybeHttpsStream::Http).map_err(Into::into).oneshot(url),
            ),
        }
    }
}

impl Service<Uri> for Connector {
    type Response = Link;
    type Error = ConnectError;
    type Future = BoxFuture<'static, Result<Link, ConnectError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ConnectError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, server: Uri) -> Self::Future {
        Box::pin(self.clone().connect(server))
    }
}

fn is_about_certificate(error: &(dyn Error + 'static)) -> bool {
    // `io::Error::source` skips the error that it wraps, so use `get_ref` to reach that one.
    let mut causes =
        iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
            Some(error) => error.get_ref().map(|inner| inner as &dyn Error),
            None => error.source(),
        });
    causes.any(|cause| matches!(cause.downcast_ref(), Some(rustls::Error::InvalidCertificate(_))))
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.proxied)
    }
}

impl Read for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl Write for Link {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
