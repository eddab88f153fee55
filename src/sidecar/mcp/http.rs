//! The way of an MCP request to a server that speaks streamable HTTP.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Uri, header};
use tokio_util::sync::CancellationToken;

use super::{
    Begun, CallOptions, Exchange, Mcp,
    events::{Events, Until},
    tool_list::NoPage,
};
use crate::{
    BoxError,
    cache::{Credential, Deadline, Effect, Key},
    engine::Hit,
    jsonrpc::Message,
    policy::mcp::{Caller, Policy, Topic, paths::Local, tags},
    sidecar::Sidecar,
    stats::{Bypass, Status, Why},
    upstream::{
        self, Outgoing, RetryPolicy, Upstream, UpstreamError, UpstreamResult,
        headers::CacheControl,
        mcp::{Endpoint, SESSION, is_event_stream},
    },
};

pub struct HttpProxy {
    pub mcp: Arc<Mcp>,
    pub endpoint: Endpoint,
    pub upstream: Arc<Upstream>,
    stop: CancellationToken,
}

/// Who sends a request, and how.
pub type Sender = (Caller, CallOptions);

pub enum Reply {
    /// The `result` to answer with. `echo` goes in its echo.
    Hit {
        hit: Hit,
        echo: String,
    },
    Forwarded(UpstreamResult, Status),
}

impl HttpProxy {
    /// Streams that never end by themselves end on `stop`.
    pub fn new(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Result<Arc<Self>, BoxError> {
        let settings = &sidecar.settings;
        let endpoint = Endpoint::new(settings)?;
        let is_upstream = settings.upstream.parse::<Uri>()?.authority() == endpoint.uri.authority();
        let policy = Policy::new(settings.clone(), super::rules(settings)?, is_upstream);
        let mcp = Mcp::new(sidecar.clone(), policy.located(Local::at(&endpoint.uri)));
        let upstream = match is_upstream {
            true => sidecar.upstream.clone(),
            false => sidecar.upstream.for_another_server(settings, sidecar.clock.clone())?.into(),
        };
        Ok(Arc::new(Self { mcp, endpoint, upstream, stop: stop.clone() }))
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
        let ask = |request: String| self.ask_for_tools(outgoing(request.into()));
        self.mcp.learn_marks(&message, &sender.0, ask).await;
        let checked = self.mcp.classify(&message, body, &sender.0).await;
        let (id, stateless) = (checked.call.written_id.clone(), checked.call.stateless);
        let exchange = match self.mcp.begin(checked, sender.1).await {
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
        // A caller that the server turns away must not learn which files exist.
        let tells_of_files = matches!(status.why, Why::Mcp(Bypass::Folder | Bypass::UncheckedFile));
        let is_taken = sent.as_ref().is_ok_and(|response| response.status().is_success());
        let status =
            if tells_of_files && !is_taken { Status::miss(Why::TokenUnverified) } else { status };
        (id, Reply::Forwarded(sent, status))
    }

    /// Forwards a request that carries no message.
    pub async fn pass(self: &Arc<Self>, outgoing: Outgoing, sender: Sender) -> UpstreamResult {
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
    ) -> UpstreamResult {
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

    /// Sends a request for a page of the tool list, with the headers of the caller's own request.
    async fn ask_for_tools(&self, mut call: Outgoing) -> Result<Bytes, NoPage> {
        let headers = &mut call.headers;
        let is_the_calls =
            |name: &&HeaderName| *name == "mcp-name" || name.as_str().starts_with("mcp-param-");
        for name in headers.keys().filter(is_the_calls).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
        if let Some(method) = headers.get_mut("mcp-method") {
            *method = HeaderValue::from_static("tools/list");
        }
        match self.endpoint.ask(&self.upstream, call, self.upstream.deadline()).await {
            Ok(response) if response.status().is_success() => Ok(response.into_body()),
            Ok(response) if response.status().is_client_error() => Err(NoPage::Refused),
            _ => Err(NoPage::Failed),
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
