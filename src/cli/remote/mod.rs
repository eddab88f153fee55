//! How commands reach the running sidecar: one HTTP/2 connection, for gRPC and JSON-RPC alike.

mod pinned;

use std::{
    env,
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};
use tokio_util::either::Either;
use tonic::{Code, Status, body::Body};
use tower::{ServiceExt, service_fn, util::BoxService};

use crate::{
    BoxError,
    config::{ADDRESS_VARIABLE, Listen, Settings, Sources, value},
    local::{self, Description, LocalError},
    proto::cache_client::CacheClient,
    server::is_own_user,
    upstream::root_cause,
};

/// The limit on connecting, and on calls that the sidecar answers without the backend.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// The address that stands for the local sidecar.
const LOCAL: &str = "local";
const MAX_REPLY: usize = 256 << 20;

#[derive(Debug, clap::Args)]
pub struct Address {
    /// Where the sidecar is: `HOST:PORT`, a URL, `unix:PATH`, or `local` for the local sidecar.
    /// Without this, the `listen` setting is used. If that is unset and nothing listens at its
    /// default, `CSTP_QUERY_CACHE_ADDRESS` is used, or else the local sidecar
    #[arg(long, value_name = "ADDRESS")]
    address: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    #[error("{0} must be HOST:PORT, an http:// or https:// URL with no path, or unix:PATH")]
    Address(&'static str),
    #[error(
        "nothing is listening at {0}; start `cstp-cache serve`, or give its --address \
         (`--address local` for the local sidecar)"
    )]
    NotListening(String),
    #[error("no local sidecar is running; the first program that uses it starts it")]
    NoLocal,
    #[error(
        "nothing is listening at {0}, and no local sidecar is running; start `cstp-cache serve` \
         or a program that uses the cache, or give the sidecar's --address"
    )]
    NoneFound(String),
    #[error("nothing is listening at {0}, so {ADDRESS_VARIABLE} was tried: {1}")]
    Variable(String, Box<RemoteError>),
    #[error(transparent)]
    Local(#[from] LocalError),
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
    /// Its address, as a person would write it.
    pub name: String,
    /// Set if it is the local sidecar.
    pub local: Option<Description>,
    /// Set if the user named no sidecar, and this one was found while the local one runs too.
    hides_local: bool,
    origin: Uri,
    sender: http2::SendRequest<Body>,
    admin: Option<HeaderValue>,
}

type Channel = BoxService<Request<Body>, Response<Incoming>, hyper::Error>;

/// Where a sidecar is.
struct Location {
    /// The start of each request's URL.
    origin: Uri,
    /// The Unix socket to connect to, in place of the URL's host.
    socket: Option<PathBuf>,
}

impl Address {
    pub fn is_given(&self) -> bool {
        self.address.is_some()
    }

    pub fn names_local(&self) -> bool {
        self.address.as_deref().map(value::tidy) == Some(LOCAL)
    }

    /// Finds the sidecar, and prints a warning if the user may have meant another.
    pub async fn connect(
        &self,
        sources: &Sources,
        settings: &Settings,
    ) -> Result<Remote, RemoteError> {
        let remote = self.connect_quietly(sources, settings).await?;
        if let Some(warning) = remote.warning() {
            let _ = writeln!(io::stderr(), "{warning}");
        }
        Ok(remote)
    }

    /// Finds the sidecar, and leaves it to the caller to print [`Remote::warning`].
    pub async fn connect_quietly(
        &self,
        sources: &Sources,
        settings: &Settings,
    ) -> Result<Remote, RemoteError> {
        if let Some(address) = &self.address {
            return Remote::named(value::tidy(address), "--address", sources, settings).await;
        }
        // `listen` comes first even at its default. The variable is meant for clients, and scripts
        // that have it set rely on commands to act on the sidecar beside them.
        let location = Location::of(&settings.listen, scheme(settings));
        let reached = Remote::at(location.ok_or(RemoteError::Address("listen"))?, settings).await;
        let is_default = !sources.is_given("listen");
        let default = match reached {
            Err(RemoteError::NotListening(default)) if is_default => default,
            Ok(remote) if is_default && local::is_running(settings).await => {
                return Ok(Remote { hides_local: true, ..remote });
            }
            reached => return reached,
        };
        match value::tidy(&env::var(ADDRESS_VARIABLE).unwrap_or_default()) {
            "" => Remote::local(sources, settings).await.map_err(|error| match error {
                RemoteError::NoLocal => RemoteError::NoneFound(default),
                error => error,
            }),
            address => Remote::named(address, "the address", sources, settings)
                .await
                .map_err(|error| RemoteError::Variable(default, error.into())),
        }
    }
}

fn scheme(settings: &Settings) -> &'static str {
    if settings.tls_cert.is_some() { "https" } else { "http" }
}

impl Location {
    fn parse(address: &str, scheme: &str) -> Option<Self> {
        if address.starts_with("unix:") {
            return Self::of(&value::listen(address).ok()?, scheme);
        }
        let origin = match address.contains("://") {
            true => value::base_url(address).ok()?.parse().ok()?,
            false => value::url(&format!("{scheme}://{address}")).ok()?,
        };
        (origin.path() == "/").then_some(Self { origin, socket: None })
    }

    fn of(listen: &Listen, scheme: &str) -> Option<Self> {
        let (host, socket) = match listen {
            Listen::Unix(path) => ("localhost".to_owned(), Some(path.clone())),
            Listen::Tcp(all) if all.ip().is_unspecified() => {
                let loopback = if all.is_ipv4() { "127.0.0.1" } else { "[::1]" };
                (format!("{loopback}:{}", all.port()), None)
            }
            Listen::Tcp(address) => (address.to_string(), None),
        };
        Some(Self { origin: format!("{scheme}://{host}").parse().ok()?, socket })
    }
}

impl Remote {
    /// Connects to the local sidecar, and does not start one.
    pub async fn local(sources: &Sources, settings: &Settings) -> Result<Self, RemoteError> {
        let sidecar = local::describe(sources, settings).await?.ok_or(RemoteError::NoLocal)?;
        let name = Listen::Unix(sidecar.socket.clone()).to_string();
        let connected = async {
            let stream = UnixStream::connect(&sidecar.socket).await?;
            if !is_own_user(&stream) {
                return Err(LocalError::OtherListener(name.clone()).into());
            }
            handshake(stream).await
        };
        let sender = within(&name, TIMEOUT, connected).await?;
        let origin = Uri::from_static("http://localhost");
        Ok(Self { name, local: Some(sidecar), hides_local: false, origin, sender, admin: None })
    }

    /// Connects to an address that the user gave. An error calls it `what`.
    async fn named(
        address: &str,
        what: &'static str,
        sources: &Sources,
        settings: &Settings,
    ) -> Result<Self, RemoteError> {
        if address == LOCAL {
            return Self::local(sources, settings).await;
        }
        let location = Location::parse(address, scheme(settings));
        Self::at(location.ok_or(RemoteError::Address(what))?, settings).await
    }

    async fn at(location: Location, settings: &Settings) -> Result<Self, RemoteError> {
        let Location { origin, socket } = location;
        let name = match &socket {
            Some(path) => Listen::Unix(path.clone()).to_string(),
            None => origin.to_string().trim_end_matches('/').to_owned(),
        };
        let sender = within(&name, TIMEOUT, dial(&origin, socket, settings)).await?;
        let admin = settings.admin_token.as_ref().and_then(|token| bearer(token.expose()));
        Ok(Self { name, local: None, hides_local: false, origin, sender, admin })
    }

    pub fn warning(&self) -> Option<String> {
        let advice = "for the local one, give --address local";
        self.hides_local.then(|| format!("warning: this is the sidecar at {}; {advice}", self.name))
    }

    /// The base URL of its CSTP server. `None` if it does not say, as when it wants an admin token.
    pub async fn upstream(&self) -> Option<String> {
        let mut request = Request::get(self.url("/status/data.json"));
        if let Some(token) = &self.admin {
            request = request.header(header::AUTHORIZATION, token);
        }
        let reply = self.send(request, String::new(), TIMEOUT).await.ok()?;
        let data: Value = serde_json::from_slice(reply.body()).ok()?;
        data["upstream"].as_str().map(str::to_owned)
    }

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

/// `None` if a header cannot hold the token.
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
    handshake(stream).await
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<http2::SendRequest<Body>, BoxError> {
    let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// Runs `work` under a time limit, and words its failure for the user. `name` is the address.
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
            // hyper's own message, such as "operation was canceled", would not help the user.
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
