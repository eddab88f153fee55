//! How commands reach the running sidecar: one HTTP/2 connection, for gRPC and JSON-RPC alike.

mod pinned;

use std::{env, io, path::PathBuf, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;
use tonic::{Code, Status, body::Body};
use tower::{ServiceExt, service_fn, util::BoxService};

use crate::{
    BoxError,
    config::{Listen, Settings, value},
    proto::cache_client::CacheClient,
    upstream::root_cause,
};

/// For connecting, and for what the sidecar answers without the backend.
pub const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY: usize = 256 << 20;

#[derive(Debug, clap::Args)]
pub struct Address {
    /// The sidecar, as HOST:PORT, a URL or unix:PATH [default: the listen setting]
    #[arg(long, value_name = "ADDRESS")]
    address: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    #[error("--address must be HOST:PORT, an http:// or https:// URL with no path, or unix:PATH")]
    Address,
    #[error("nothing is listening at {0}; start `cstp-cache serve`, or give its --address")]
    NotListening(String),
    #[error("{0} did not answer within {1:?}")]
    TimedOut(String, Duration),
    #[error("cannot talk to {0}: {1}; check that it is a cstp-cache, and whether it uses TLS")]
    Broken(String, String),
    #[error("the sidecar wants its admin token; set CSTP_QUERY_CACHE_ADMIN_TOKEN to it")]
    AdminToken,
    #[error("{0}")]
    Refused(String),
}

pub struct Remote {
    /// As a person would write it.
    pub name: String,
    origin: Uri,
    sender: http2::SendRequest<Body>,
    admin: Option<HeaderValue>,
}

type Channel = BoxService<Request<Body>, Response<Incoming>, hyper::Error>;

impl Address {
    pub fn is_given(&self) -> bool {
        self.address.is_some()
    }

    pub async fn connect(&self, settings: &Settings) -> Result<Remote, RemoteError> {
        let (origin, socket) = self.locate(settings).ok_or(RemoteError::Address)?;
        let name = match &socket {
            Some(path) => Listen::Unix(path.clone()).to_string(),
            None => origin.to_string().trim_end_matches('/').to_owned(),
        };
        let sender = within(&name, TIMEOUT, dial(&origin, socket, settings)).await?;
        let admin = settings.admin_token.as_ref().and_then(|token| bearer(token.expose()));
        Ok(Remote { name, origin, sender, admin })
    }

    /// The URL to ask for, and the socket if it is not the URL's own host.
    fn locate(&self, settings: &Settings) -> Option<(Uri, Option<PathBuf>)> {
        let scheme = if settings.tls_cert.is_some() { "https" } else { "http" };
        let listen = match self.address.as_deref().map(value::tidy) {
            None => settings.listen.clone(),
            Some(socket) if socket.starts_with("unix:") => value::listen(socket).ok()?,
            Some(url) if url.contains("://") => {
                let url: Uri = value::base_url(url).ok()?.parse().ok()?;
                return (url.path() == "/").then_some((url, None));
            }
            Some(host) => return Some((value::url(&format!("{scheme}://{host}")).ok()?, None)),
        };
        let (host, socket) = match listen {
            Listen::Unix(path) => ("localhost".to_owned(), Some(path)),
            Listen::Tcp(all) if all.ip().is_unspecified() => {
                let loopback = if all.is_ipv4() { "127.0.0.1" } else { "[::1]" };
                (format!("{loopback}:{}", all.port()), None)
            }
            Listen::Tcp(address) => (address.to_string(), None),
        };
        Some((format!("{scheme}://{host}").parse().ok()?, socket))
    }
}

impl Remote {
    pub async fn get(&self, path: &str) -> Result<Response<Bytes>, RemoteError> {
        self.send(Request::get(self.url(path)), String::new(), TIMEOUT).await
    }

    /// Makes a JSON-RPC call.
    pub async fn call(
        &self,
        body: String,
        headers: HeaderMap,
        limit: Duration,
    ) -> Result<Response<Bytes>, RemoteError> {
        let mut request = Request::post(self.url("/cstp"));
        request.headers_mut().into_iter().for_each(|own| own.clone_from(&headers));
        self.send(request.header(header::CONTENT_TYPE, "application/json"), body, limit).await
    }

    /// The `cache` object of `cstp.getMetrics`.
    pub async fn metrics(&self) -> Result<Value, RemoteError> {
        let body = crate::jsonrpc::request(1, "cstp.getMetrics", "{}");
        let reply = self.call(body, HeaderMap::new(), TIMEOUT).await?;
        let mut json: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        let cache = json.pointer_mut("/result/cache").map(Value::take);
        cache.ok_or_else(|| RemoteError::Refused(failure(reply.status(), reply.body())))
    }

    /// Calls the `Cache` service, with the admin token.
    pub async fn admin<M, T>(
        &self,
        message: M,
        call: impl AsyncFnOnce(&mut CacheClient<Channel>, M) -> Result<tonic::Response<T>, Status>,
    ) -> Result<T, RemoteError> {
        let (mut sender, token) = (self.sender.clone(), self.admin.clone());
        let channel = service_fn(move |mut request: Request<Body>| {
            request.headers_mut().extend(token.clone().map(|token| (header::AUTHORIZATION, token)));
            sender.send_request(request)
        });
        let mut client = CacheClient::with_origin(channel.boxed(), self.origin.clone());
        let answered = async {
            match call(&mut client, message).await {
                Err(status) if std::error::Error::source(&status).is_some() => Err(status.into()),
                answer => Ok(answer),
            }
        };
        match within(&self.name, TIMEOUT, answered).await? {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if status.code() == Code::Unauthenticated => Err(RemoteError::AdminToken),
            Err(status) => Err(RemoteError::Refused(status.message().to_owned())),
        }
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.origin.to_string().trim_end_matches('/'))
    }

    async fn send(
        &self,
        request: http::request::Builder,
        body: String,
        limit: Duration,
    ) -> Result<Response<Bytes>, RemoteError> {
        let exchange = async {
            let request = request.body(Body::new(Full::<Bytes>::from(body)))?;
            let (head, body) = self.sender.clone().send_request(request).await?.into_parts();
            let body = Limited::new(body, MAX_REPLY).collect().await?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        within(&self.name, limit, exchange).await
    }
}

/// The `Authorization` header for `CSTP_TOKEN`, if that is set.
pub fn caller_token() -> Result<Option<HeaderValue>, BoxError> {
    let given = env::var_os("CSTP_TOKEN").unwrap_or_default();
    match value::tidy(&given.to_string_lossy()) {
        "" => Ok(None),
        token => Ok(Some(bearer(token).ok_or("CSTP_TOKEN must be printable ASCII")?)),
    }
}

/// What a reply that has no result says.
pub fn failure(status: StatusCode, body: &[u8]) -> String {
    let reply: Value = serde_json::from_slice(body).unwrap_or_default();
    match (reply["error"]["message"].as_str(), reply["detail"].as_str()) {
        (Some(message), _) => format!("{message} (code {})", reply["error"]["code"]),
        (None, Some(detail)) => format!("HTTP {status}: {detail}"),
        (None, None) => format!("HTTP {status}, with no JSON-RPC result"),
    }
}

fn bearer(token: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
    value.set_sensitive(true);
    token.is_ascii().then_some(value)
}

async fn dial(
    origin: &Uri,
    socket: Option<PathBuf>,
    settings: &Settings,
) -> Result<http2::SendRequest<Body>, BoxError> {
    let is_tls = origin.scheme_str() == Some("https");
    let host = origin.host().unwrap_or_default().trim_matches(['[', ']']);
    let stream = match socket {
        Some(path) => Either::Left(UnixStream::connect(path).await?),
        None => {
            let port = origin.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
            let stream = TcpStream::connect((host, port)).await?;
            stream.set_nodelay(true)?;
            Either::Right(stream)
        }
    };
    let stream = if is_tls {
        let connector = pinned::connector(settings.tls_cert.as_deref())?;
        Either::Left(connector.connect(host.to_owned().try_into()?, stream).await?)
    } else {
        Either::Right(stream)
    };
    let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

async fn within<T>(
    name: &str,
    limit: Duration,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, RemoteError> {
    let outcome = tokio::time::timeout(limit, work).await;
    outcome.map_err(|_| RemoteError::TimedOut(name.to_owned(), limit))?.map_err(|error| {
        match error.downcast_ref().map(io::Error::kind) {
            Some(io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound) => {
                RemoteError::NotListening(name.to_owned())
            }
            // The library's words for this speak of its own states.
            _ if is_hang_up(&*error) => {
                RemoteError::Broken(name.to_owned(), "it closed the connection".to_owned())
            }
            _ => RemoteError::Broken(name.to_owned(), root_cause(&*error)),
        }
    })
}

fn is_hang_up(error: &(dyn std::error::Error + 'static)) -> bool {
    error
        .downcast_ref::<hyper::Error>()
        .is_some_and(|error| error.is_canceled() || error.is_closed())
}
