//! Streamable HTTP at `/mcp`, and the OAuth metadata that goes with it.

use std::{error::Error, sync::Arc, time::Duration};

use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode, Uri, header, request::Parts};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{
    caller,
    events::{Events, Until},
};
use crate::{
    cache::{Credential, Effect, Key, Time},
    policy::{
        Label,
        cstp::reply::{INVALID_REQUEST, Payload},
        mcp::{Caller, Policy, Topic, message::Message, tags},
    },
    server::{
        access,
        body::{self, Incoming},
        jsonrpc::{NO_ANSWER, envelope, error, with_status},
    },
    sidecar::{
        Sidecar,
        mcp::{self, Begun, Exchange, Mcp, Terms},
        rpc::Refusal,
    },
    stats::{Status, Why},
    upstream::{
        self, BoxError, Content, Outgoing, Sending, Upstream, UpstreamError,
        headers::cache_control,
        mcp::{Endpoint, SESSION, is_event_stream},
    },
};

const METADATA: [&str; 3] =
    ["oauth-protected-resource", "oauth-authorization-server", "openid-configuration"];

/// The longest wait for a server's tool list, and the least time between two tries.
const INQUIRY: Duration = Duration::from_secs(2);

pub struct Door {
    mcp: Arc<Mcp>,
    endpoint: Endpoint,
    upstream: Arc<Upstream>,
    stop: CancellationToken,
    next_inquiry: Mutex<Time>,
}

/// A request on its way to the server.
struct Forward {
    outgoing: Outgoing,
    standing: Standing,
    /// `None` for anything but a POST.
    exchange: Option<Exchange>,
    until: Until,
}

/// What a reply's status speaks of.
struct Standing {
    session: Option<Key>,
    credential: Option<Credential>,
    method: Method,
    asked: Time,
}

/// Whether a client looks for the server's OAuth metadata at this path.
pub fn is_metadata(path: &str) -> bool {
    let name = path.strip_prefix("/.well-known/").unwrap_or_default().trim_end_matches('/');
    METADATA.contains(&name.strip_suffix("/mcp").unwrap_or(name))
}

impl Door {
    pub fn new(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Result<Arc<Self>, BoxError> {
        let settings = &sidecar.settings;
        let endpoint = Endpoint::new(settings)?;
        let is_upstream = settings.upstream.parse::<Uri>()?.authority() == endpoint.uri.authority();
        let policy = Policy::new(settings.clone(), mcp::rules(settings)?, is_upstream);
        let mcp = Arc::new(Mcp { sidecar: sidecar.clone(), policy });
        let upstream = match is_upstream {
            true => sidecar.upstream.clone(),
            false => sidecar.upstream.for_another_server(settings, sidecar.clock.clone())?.into(),
        };
        Ok(Arc::new(Self {
            mcp,
            endpoint,
            upstream,
            stop: stop.clone(),
            next_inquiry: Mutex::default(),
        }))
    }

    pub async fn handle(self: &Arc<Self>, request: Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        let body = body::read(&head.headers, body).await;
        if let Some(refusal) = self.check(&head) {
            return refusal;
        }
        let body = match body {
            Ok(body) => body,
            Err(fault) => return self.refuse(fault.status(), &fault),
        };
        if let Err(refusal) = Refusal::check(&body) {
            return self.refuse(refusal.status(), &refusal);
        }
        match head.method {
            Method::POST => self.post(head, body).await,
            Method::GET | Method::DELETE | Method::OPTIONS => Box::pin(self.pass(head)).await,
            // Never forwarded: another method could write without invalidating.
            _ => {
                let allow = [(header::ALLOW, "GET, POST, DELETE, OPTIONS")];
                let response = (StatusCode::METHOD_NOT_ALLOWED, allow).into_response();
                with_status(response, Status::bypass(Why::Refused))
            }
        }
    }

    /// Relays a request for OAuth metadata to the same path on the MCP server.
    pub async fn metadata(&self, request: Request<Incoming>) -> Response {
        let (head, upstream) = (request.into_parts().0, &self.upstream);
        if let Some(refusal) = self.check(&head) {
            return refusal;
        }
        let Parts { method, uri, headers, .. } = head;
        let Some(uri) = self.endpoint.at(uri.path(), uri.query()) else {
            return StatusCode::NOT_FOUND.into_response();
        };
        let call =
            Outgoing { method, uri, headers: caller::forwarded(&headers), body: Bytes::new() };
        let sent = upstream.send(&call, Sending::Probe, upstream.deadline()).await;
        respond(sent.map(|response| response.map(relayed)), "null", Status::bypass(Why::NotCached))
    }

    async fn post(self: &Arc<Self>, head: Parts, body: Bytes) -> Response {
        let (caller, terms) = caller::identify(&head.headers, head.uri.query());
        let message = Message::parse(&body);
        if self.mcp.policy.needs_identity(&message) {
            Box::pin(self.inquire(&head)).await;
        }
        let call = self.mcp.classify(&message, &body, &caller);
        let (id, stateless) = (call.written_id.clone(), call.stateless);
        let exchange = match self.mcp.begin(call, terms).await {
            Begun::Forward(exchange) => exchange,
            Begun::Hit { hit, echo } => {
                let mut response = envelope(&id, false, hit.answer.parts(echo.as_bytes()));
                add_hit_headers(&head.headers, response.headers_mut());
                return with_status(response, hit.status);
            }
        };

        // Without sessions, hanging up is how a client cancels, so the server has to see it.
        let (status, outlives) = (exchange.status, exchange.is_write() && !stateless);
        let until = match exchange.ends_by_itself() {
            false => Until::HangUpOrStop(self.stop.clone()),
            true if outlives => Until::Answered,
            true => Until::HangUp,
        };
        let (outgoing, standing) =
            (self.outgoing(&head, body.clone()), self.standing(&head, &caller, terms));
        let forward = Forward { outgoing, standing, exchange: Some(exchange), until };
        let sending = Box::pin(self.clone().forward(forward));
        let sent = if outlives { self.mcp.sidecar.detached(sending).await } else { sending.await };
        respond(sent, &id, status)
    }

    async fn pass(self: &Arc<Self>, head: Parts) -> Response {
        let (caller, terms) = caller::identify(&head.headers, head.uri.query());
        let forward = Forward {
            outgoing: self.outgoing(&head, Bytes::new()),
            standing: self.standing(&head, &caller, terms),
            exchange: None,
            until: Until::HangUpOrStop(self.stop.clone()),
        };
        respond(self.clone().forward(forward).await, "null", Status::bypass(Why::NotCached))
    }

    async fn forward(self: Arc<Self>, forward: Forward) -> Result<Response, UpstreamError> {
        let Forward { outgoing, standing, mut exchange, until } = forward;
        let upstream = &self.upstream;
        let sending = match &exchange {
            Some(exchange) if exchange.is_repeatable() => Sending::Repeatable,
            Some(_) => Sending::Once,
            // A stream that is slow to open says nothing of the server's health.
            None => Sending::Probe,
        };
        let deadline = upstream.deadline();
        let opened = self.endpoint.open(upstream, outgoing, sending, deadline).await;
        let effect = upstream::effect(&opened);
        let (mut head, body) = match opened {
            Ok(response) => response.into_parts(),
            Err(failure) => return Err(give_up(exchange, effect, failure).await),
        };
        self.update(standing, head.status).await;
        let unshared = head.status != StatusCode::OK || cache_control(&head.headers, "no-store");
        if let Some(exchange) = exchange.as_mut().filter(|_| unshared) {
            exchange.keep_private();
        }

        // Some servers send a subscription under another type, and it has no end to wait for.
        let endless = matches!(until, Until::HangUpOrStop(_))
            && !head.headers.contains_key(header::CONTENT_LENGTH);
        if is_event_stream(&head.headers) || endless && head.status == StatusCode::OK {
            head.headers.remove(header::CONTENT_LENGTH);
            return Ok(Response::from_parts(head, Events::relay(&self.mcp, body, exchange, until)));
        }
        let content = match self.endpoint.read(upstream, body, deadline).await {
            Ok(content) => content,
            Err(failure) => return Err(give_up(exchange, Effect::Unknown, failure).await),
        };
        if let Some(exchange) = exchange {
            match content.whole().map(|body| Message::parse(body)) {
                // Accepted, and so perhaps still running.
                _ if head.status == StatusCode::ACCEPTED => exchange.ended(Effect::Unknown).await,
                Some(Message::Response { payload, .. }) if head.status.is_success() => {
                    exchange.answered(payload).await;
                }
                _ => exchange.ended(effect).await,
            }
        }
        Ok(Response::from_parts(head, relayed(content)))
    }

    /// Notes whether the server still accepts the caller's token and session.
    async fn update(&self, standing: Standing, status: StatusCode) {
        let Standing { session, credential, method, asked } = standing;
        let (engine, succeeded) = (&self.mcp.sidecar.engine, status.is_success());
        let session_ended = session.is_some()
            && (status == StatusCode::NOT_FOUND || method == Method::DELETE && succeeded);
        let refused = session_ended || matches!(status.as_u16(), 401 | 403);
        match credential {
            Some(credential) if refused => engine.revoke(&credential),
            Some(credential) if succeeded && method == Method::POST => {
                engine.accept(credential, asked)
            }
            _ => {}
        }
        if session_ended {
            self.mcp.invalidate(&[tags::session(session)]).await;
        }
    }

    fn standing(&self, head: &Parts, caller: &Caller, terms: Terms) -> Standing {
        let (method, asked) = (head.method.clone(), self.mcp.sidecar.clock.now());
        Standing { session: caller.session, credential: terms.credential, method, asked }
    }

    /// Asks for the tool list in the caller's session, when this process has missed its handshake.
    async fn inquire(&self, head: &Parts) {
        let (Sidecar { clock, cstp, settings, .. }, upstream) =
            (&*self.mcp.sidecar, &self.upstream);
        {
            let (mut next, now) = (self.next_inquiry.lock(), clock.now());
            if now < *next || !settings.enabled {
                return;
            }
            *next = now + INQUIRY;
        }
        let id = format!("cstp-cache-{:016x}", fastrand::u64(..));
        let body = json!({"jsonrpc": "2.0", "id": id, "method": "tools/list"}).to_string();
        let deadline = upstream.deadline().min(Instant::now() + INQUIRY);
        let asked = self.endpoint.ask(upstream, self.outgoing(head, body.into()), deadline).await;
        if let Ok(response) = asked
            && let Some(Payload::Result(result)) = Payload::parse(response.body())
            && let Some(result) = result.object()
        {
            self.mcp
                .invalidate(&self.mcp.policy.learn(&Topic::Tools, &result, &cstp.categories))
                .await;
        }
    }

    fn outgoing(&self, head: &Parts, body: Bytes) -> Outgoing {
        let headers = caller::forwarded(&head.headers);
        self.endpoint.request(head.method.clone(), head.uri.query(), headers, body)
    }

    /// The refusal of a request from a foreign page, or from this very process.
    fn check(&self, head: &Parts) -> Option<Response> {
        let sidecar = &self.mcp.sidecar;
        if let Err(denied) = access::not_cross_site(&sidecar.settings, &head.uri, &head.headers) {
            return Some(self.refuse(denied.status(), &denied));
        }
        let looped = sidecar.upstream.is_own(&head.headers);
        looped.then(|| self.refuse(Refusal::Loop.status(), &Refusal::Loop))
    }

    /// MCP leaves out an id that is not known, where JSON-RPC has `null`.
    fn refuse(&self, status: StatusCode, cause: &dyn Error) -> Response {
        let (sidecar, refused) = (&self.mcp.sidecar, Status::bypass(Why::Refused));
        sidecar.stats.call(&Label::method("invalid"), refused, "", sidecar.clock.now());
        let error = json!({"code": INVALID_REQUEST, "message": format!("cstp-cache: {cause}")});
        with_status(
            (status, Json(json!({"jsonrpc": "2.0", "error": error}))).into_response(),
            refused,
        )
    }
}

async fn give_up(
    exchange: Option<Exchange>,
    effect: Effect,
    failure: UpstreamError,
) -> UpstreamError {
    tracing::debug!("{failure}");
    if let Some(exchange) = exchange {
        exchange.ended(effect).await;
    }
    failure
}

fn respond(sent: Result<Response, UpstreamError>, id: &str, status: Status) -> Response {
    with_status(
        sent.unwrap_or_else(|failure| error(failure.status(), id, NO_ANSWER, &failure)),
        status,
    )
}

fn relayed(content: Content) -> Body {
    match content {
        Content::Whole(bytes) => bytes.into(),
        Content::Streamed(stream) => Body::new(stream),
    }
}

/// What the server would have added. The origin is in the key, so it has answered this one.
fn add_hit_headers(request: &HeaderMap, response: &mut HeaderMap) {
    if let Some(session) = request.get(SESSION) {
        response.insert(SESSION, session.clone());
    }
    if let Some(origin) = request.get(header::ORIGIN) {
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    }
}
