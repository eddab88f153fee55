//! The way of an MCP request to a server that speaks streamable HTTP.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Method, Response, StatusCode, Uri, header};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{
    Begun, CallOptions, Exchange, Mcp,
    events::{Events, Until},
};
use crate::{
    BoxError,
    cache::{Credential, Deadline, Effect, Key, Time},
    jsonrpc::{self, Message, Payload},
    policy::mcp::{Caller, Policy, Topic, tags},
    sidecar::{Sidecar, engine::Hit},
    stats::Status,
    upstream::{
        self, Forwarded, Outgoing, RetryPolicy, Upstream, UpstreamError,
        headers::CacheControl,
        mcp::{Endpoint, SESSION, is_event_stream},
    },
};

/// The longest wait for a server's tool list, and the least time between two tries.
const TOOL_LIST_TIMEOUT: Duration = Duration::from_secs(2);

pub struct HttpProxy {
    pub mcp: Arc<Mcp>,
    pub endpoint: Endpoint,
    pub upstream: Arc<Upstream>,
    stop: CancellationToken,
    next_tool_list: Mutex<Time>,
}

/// Who sends a request, and how.
pub type Sender = (Caller, CallOptions);

pub enum Reply {
    /// The `result` to answer with. `echo` goes in its echo.
    Hit {
        hit: Hit,
        echo: String,
    },
    Forwarded(Forwarded, Status),
}

impl HttpProxy {
    /// Streams that never end by themselves end on `stop`.
    pub fn new(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Result<Arc<Self>, BoxError> {
        let settings = &sidecar.settings;
        let endpoint = Endpoint::new(settings)?;
        let is_upstream = settings.upstream.parse::<Uri>()?.authority() == endpoint.uri.authority();
        let policy = Policy::new(settings.clone(), super::rules(settings)?, is_upstream);
        let mcp = Mcp::new(sidecar.clone(), policy);
        let upstream = match is_upstream {
            true => sidecar.upstream.clone(),
            false => sidecar.upstream.for_another_server(settings, sidecar.clock.clone())?.into(),
        };
        let (stop, next_tool_list) = (stop.clone(), Mutex::default());
        Ok(Arc::new(Self { mcp, endpoint, upstream, stop, next_tool_list }))
    }

    /// Answers or forwards a message, and returns its id as written too. `outgoing` makes the
    /// caller's request with a given body, which a hit never needs.
    pub async fn post(
        self: &Arc<Self>,
        body: &Bytes,
        sender: Sender,
        outgoing: impl Fn(Bytes) -> Outgoing,
    ) -> (String, Reply) {
        let (message, deadline) = (Message::parse(body), self.upstream.deadline());
        if let Some(id) = message.cancels() {
            self.mcp.cancelled.lock().put((sender.1.credential, id), ());
        }
        if self.mcp.policy.needs_identity(&message) {
            Box::pin(self.fetch_tool_list(&outgoing)).await;
        }
        let call = self.mcp.classify(&message, body, &sender.0);
        let (id, stateless) = (call.written_id.clone(), call.stateless);
        let exchange = match self.mcp.begin(call, sender.1).await {
            Begun::Forward(exchange) => exchange,
            Begun::Hit { hit, echo } => return (id, Reply::Hit { hit, echo }),
        };

        // Without sessions, hanging up is how a client cancels, so the server has to see it.
        let (status, outlives) = (exchange.status, exchange.is_write() && !stateless);
        let until = match exchange.ends_by_itself() {
            false => Until::HangUpOrStop(self.stop.clone()),
            true if outlives => Until::Answered,
            true => Until::HangUp,
        };
        let call = Box::pin(self.clone().forward(
            outgoing(body.clone()),
            sender,
            Some(exchange),
            until,
            deadline,
        ));
        let sent = if outlives { self.mcp.sidecar.detached(call).await } else { call.await };
        (id, Reply::Forwarded(sent, status))
    }

    /// Forwards a request that carries no message.
    pub async fn pass(self: &Arc<Self>, outgoing: Outgoing, sender: Sender) -> Forwarded {
        let until = Until::HangUpOrStop(self.stop.clone());
        self.clone().forward(outgoing, sender, None, until, self.upstream.deadline()).await
    }

    async fn forward(
        self: Arc<Self>,
        mut outgoing: Outgoing,
        sender: Sender,
        mut exchange: Option<Exchange>,
        until: Until,
        deadline: Deadline,
    ) -> Forwarded {
        let (upstream, method) = (&self.upstream, outgoing.method.clone());
        let retry = match &exchange {
            Some(exchange) if exchange.is_idempotent() => RetryPolicy::Idempotent,
            _ => RetryPolicy::Never,
        };
        outgoing.circuit = exchange.as_ref().and_then(Exchange::circuit);
        let opened = self.endpoint.open(upstream, outgoing, retry, deadline).await;
        let effect = upstream::effect(&opened);
        let (mut head, body) = match opened {
            Ok(response) => response.into_parts(),
            Err(failure) => return Err(give_up(exchange, effect, failure).await),
        };
        self.note_status(sender, method, head.status).await;
        if let Some(exchange) = &mut exchange {
            let mut control = CacheControl::of_reply(&head.headers);
            // The SDKs mark every event stream `no-cache`, to keep proxies from holding it back.
            control.max_age.take_if(|most| most.is_zero() && is_event_stream(&head.headers));
            exchange.max_age = control.max_age;
            // A handshake's result accepts the token in the session that it opens.
            if let (Topic::Handshake, Some(id)) = (&exchange.topic, head.headers.get(SESSION)) {
                let session = Key::of(&[SESSION.as_bytes(), id.as_bytes()]);
                exchange.credential = Some(credential(sender.0.owner, Some(session)));
            }
            if head.status != StatusCode::OK || control.no_store || control.no_cache() {
                exchange.keep_private();
            }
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
                Some(Message::Response { payload, .. })
                    if head.status.is_success() && effect == Effect::Done =>
                {
                    exchange.answered(payload).await;
                }
                // It was taken and not answered, and so may still be running.
                _ if head.status.is_success()
                    && exchange.is_write()
                    && content.whole().is_some_and(Bytes::is_empty) =>
                {
                    exchange.ended(Effect::Unknown).await
                }
                _ => exchange.ended(effect).await,
            }
        }
        Ok(Response::from_parts(head, content))
    }

    /// Notes that the server refuses the caller's token, or has ended its session.
    async fn note_status(&self, sender: Sender, method: Method, status: StatusCode) {
        let (Caller { session, .. }, CallOptions { credential, .. }) = sender;
        let (engine, succeeded) = (&self.mcp.sidecar.engine, status.is_success());
        let session_ended = session.is_some()
            && (status == StatusCode::NOT_FOUND || method == Method::DELETE && succeeded);
        let refused = session_ended || matches!(status.as_u16(), 401 | 403);
        if let Some(credential) = credential.filter(|_| refused) {
            engine.refuse(&credential).await;
        }
        if session_ended {
            self.mcp.invalidate(&[tags::session(session)]).await;
        }
    }

    /// Asks for the tool list in the caller's session, when this process has missed its handshake.
    async fn fetch_tool_list(&self, outgoing: impl Fn(Bytes) -> Outgoing) {
        let Sidecar { clock, cstp, settings, .. } = &*self.mcp.sidecar;
        {
            let (mut next, now) = (self.next_tool_list.lock(), clock.now());
            if now < *next || !settings.enabled {
                return;
            }
            *next = now + TOOL_LIST_TIMEOUT;
        }
        let id = format!(r#""cstp-cache-{:016x}""#, fastrand::u64(..));
        let call = outgoing(jsonrpc::request(id, "tools/list", "{}").into());
        let deadline = Deadline::after(settings.timeout.min(TOOL_LIST_TIMEOUT));
        if let Ok(response) = self.endpoint.ask(&self.upstream, call, deadline).await
            && let Some(Payload::Result(result)) = Payload::parse(response.body())
            && let Some(result) = result.object()
        {
            let stale = self.mcp.policy.learn(&Topic::Tools, &result, &cstp.categories);
            self.mcp.invalidate(&stale).await;
        }
    }
}

/// With the session in it, one that the server does not know gets nothing that others share.
pub fn credential(owner: Key, session: Option<Key>) -> Credential {
    Credential::new(
        "mcp",
        [owner.0, session.map(|session| session.0).unwrap_or_default()].as_flattened(),
    )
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
