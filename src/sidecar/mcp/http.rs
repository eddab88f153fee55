//! Answers an MCP request from the cache, or forwards it to a server that speaks streamable HTTP.
//!
//! The server replies with either one JSON body, which is read here, or an event stream, which
//! [`EventRelay`] passes on as it arrives.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Uri, header};
use tokio_util::sync::CancellationToken;

use super::{
    CallOptions, Exchange, Mcp, Route,
    events::{EventRelay, Until},
    tool_list::ListError,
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
#[derive(Clone, Copy)]
pub struct Sender {
    pub caller: Caller,
    pub options: CallOptions,
}

pub struct Reply {
    /// The request's id as it was written, or `null`.
    pub id: String,
    pub body: ReplyBody,
}

pub enum ReplyBody {
    /// A stored `result`. `echo` replaces the part of it that differs from caller to caller.
    Hit {
        hit: Hit,
        echo: String,
    },
    Forwarded(UpstreamResult, Status),
}

impl HttpProxy {
    /// `stop` ends the streams that never end by themselves, such as subscriptions, at a shutdown.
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

    /// Answers or forwards a message. `outgoing` builds the caller's request around a given body.
    /// It is a closure so that a hit does not pay for that.
    pub async fn post(
        self: &Arc<Self>,
        body: &Bytes,
        sender: Sender,
        outgoing: impl Fn(Bytes) -> Outgoing,
    ) -> Reply {
        let (message, deadline) = (Message::parse(body), self.upstream.deadline());
        if let Some(id) = message.cancels() {
            self.mcp.cancelled.lock().put((sender.options.credential, id), ());
        }
        let ask = |request: String| self.ask_for_tools(outgoing(request.into()));
        self.mcp.learn_marks(&message, &sender.caller, ask).await;
        let classified = self.mcp.classify(&message, body, &sender.caller).await;
        let (id, stateless) = (classified.call.written_id.clone(), classified.call.stateless);
        let exchange = match self.mcp.begin(classified, sender.options).await {
            Route::Forward(exchange) => exchange,
            Route::Hit { hit, echo } => return Reply { id, body: ReplyBody::Hit { hit, echo } },
        };

        // A write goes on if its caller hangs up, so that its end is known. But in the revisions
        // without sessions, hanging up is how a client cancels, so the server has to see it.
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
        // The reason for a bypass can tell whether a file exists. A caller that the server turns
        // away must not learn that, so it is given another reason.
        let tells_of_files = matches!(status.why, Why::Mcp(Bypass::Folder | Bypass::UncheckedFile));
        let is_taken = sent.as_ref().is_ok_and(|response| response.status().is_success());
        let status =
            if tells_of_files && !is_taken { Status::miss(Why::TokenUnverified) } else { status };
        Reply { id, body: ReplyBody::Forwarded(sent, status) }
    }

    /// Forwards a request that carries no message, such as the GET that opens a stream.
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
            // The MCP SDKs mark every event stream `no-cache`, only to keep proxies from buffering
            // it. On a stream, it does not forbid storing the answer.
            control.max_age.take_if(|most| most.is_zero() && is_event_stream(&head.headers));
            exchange.max_age = control.max_age;
            // Later calls carry the id of the session that this handshake opens. So its result must
            // accept the token with that id, and not without one.
            if let (Topic::Handshake, Some(id)) = (&exchange.topic, head.headers.get(SESSION)) {
                let session = Key::of(&[SESSION.as_bytes(), id.as_bytes()]);
                exchange.credential = Some(credential(sender.caller.owner, Some(session)));
            }
            if head.status != StatusCode::OK || control.no_store || control.no_cache() {
                exchange.keep_private();
            }
        }

        // Some servers send an endless stream under another content type. It must be relayed as it
        // arrives, because there is no end to wait for.
        let endless = matches!(until, Until::HangUpOrStop(_))
            && !head.headers.contains_key(header::CONTENT_LENGTH);
        if is_event_stream(&head.headers) || endless && head.status == StatusCode::OK {
            head.headers.remove(header::CONTENT_LENGTH);
            return Ok(Response::from_parts(
                head,
                EventRelay::relay(&self.mcp, body, exchange, until),
            ));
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
                // The server took the write and sent no response, so it may still be running.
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
        let (session, credential) = (sender.caller.session, sender.options.credential);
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
    async fn ask_for_tools(&self, mut call: Outgoing) -> Result<Bytes, ListError> {
        let headers = &mut call.headers;
        // These headers repeat the name and arguments of the tool call, and would contradict the list.
        let is_about_the_tool =
            |name: &&HeaderName| *name == "mcp-name" || name.as_str().starts_with("mcp-param-");
        for name in headers.keys().filter(is_about_the_tool).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
        if let Some(method) = headers.get_mut("mcp-method") {
            *method = HeaderValue::from_static("tools/list");
        }
        match self.endpoint.ask(&self.upstream, call, self.upstream.deadline()).await {
            Ok(response) if response.status().is_success() => Ok(response.into_body()),
            Ok(response) if response.status().is_client_error() => Err(ListError::Refused),
            _ => Err(ListError::Failed),
        }
    }
}

/// Names a caller for the engine's token check. The session is part of it, so that a made-up or
/// ended session gets no hits, even on the entries that sessions share.
pub fn credential(owner: Key, session: Option<Key>) -> Credential {
    Credential::new(
        "mcp",
        [owner.0, session.map(|session| session.0).unwrap_or_default()].as_flattened(),
    )
}

/// Ends the exchange of a call that got no reply, and hands the failure back.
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
