//! The way to the backend: pooled HTTP behind a limit, a breaker and retries.

mod body;
mod breaker;
mod compression;
mod connector;
pub mod headers;
mod limit;
pub mod mcp;
pub mod proxy;
mod transport;
pub mod trust;

use std::{error::Error, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::Full;
use tokio::time::sleep;

pub use self::{
    body::{Content, StreamedBody},
    compression::Coding,
    connector::servers,
    transport::{ConnectError, FromServer},
    trust::crypto,
};
use self::{
    breaker::{Breaker, Health},
    limit::ConcurrencyLimit,
    transport::Transport,
    trust::TlsError,
};
use crate::{
    BoxError,
    cache::{Clock, Credential, Deadline, Effect, Key},
    config::Settings,
    stats::{Counter, Stats},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(40);

pub struct Upstream {
    transport: Transport,
    limit: ConcurrencyLimit,
    breaker: Breaker,
    timeout: Duration,
    retries: usize,
    /// This process's name in `Via` headers.
    via: String,
    stats: Arc<Stats>,
}

/// A request that can be sent more than once.
#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// With `None` the call goes past the breaker, as a health check must.
    pub circuit: Option<Circuit>,
}

/// Says whose call this is and what it calls, so that its trouble is kept from other calls.
#[derive(Clone, Copy)]
pub struct Circuit {
    /// The breaker opens for one caller's calls of one method or tool.
    caller_and_method: Key,
    /// The concurrency limit is shared out among methods and tools, whoever calls them.
    method: Key,
}

/// How a call may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryPolicy {
    Never,
    /// It has no effect, so it is sent again if no answer comes.
    Idempotent,
}

pub type UpstreamResult = Result<Response<Content>, UpstreamError>;

/// A call that got no answer.
#[derive(Debug, thiserror::Error)]
#[error("backend {backend} {failure}")]
pub struct UpstreamError {
    backend: String,
    pub failure: Failure,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("is unreachable: {0}")]
    Unreachable(ConnectError),
    #[error(
        "is unavailable: this caller's last calls of this kind failed, so the circuit breaker is open"
    )]
    BreakerOpen,
    #[error("is overloaded: the queue of calls waiting for it is full or too slow")]
    Overloaded,
    #[error("did not answer within the deadline of {0:?}")]
    TimedOut(Duration),
    #[error("broke off the call: {0}")]
    Broken(String),
}

impl Upstream {
    pub fn new(settings: &Settings, clock: Clock, stats: Arc<Stats>) -> Result<Self, TlsError> {
        Ok(Self {
            transport: Transport::new(settings)?,
            limit: ConcurrencyLimit::new(settings.concurrency, settings.queue),
            breaker: Breaker::new(settings.breaker_failures, settings.breaker_cooldown, clock),
            timeout: settings.timeout,
            retries: settings.retries,
            via: format!("1.1 cstp-cache-{:016x}", fastrand::u64(..)),
            stats,
        })
    }

    /// A client with a limit and a breaker of its own, so that one server's outage spares another.
    pub fn for_another_server(&self, settings: &Settings, clock: Clock) -> Result<Self, TlsError> {
        Ok(Self { via: self.via.clone(), ..Self::new(settings, clock, self.stats.clone())? })
    }

    /// The deadline of a call that starts now.
    pub fn deadline(&self) -> Deadline {
        Deadline::after(self.timeout)
    }

    /// Whether a request with these headers was sent by this very process.
    pub fn is_own(&self, headers: &HeaderMap) -> bool {
        let mut hops = headers.get_all(header::VIA).iter().filter_map(|via| via.to_str().ok());
        hops.any(|via| via.contains(&self.via))
    }

    pub fn breaker_is_open(&self) -> bool {
        self.breaker.is_open()
    }

    /// The error of a call that was not sent, as its time was over.
    pub fn timed_out(&self, call: &Outgoing) -> UpstreamError {
        UpstreamError::new(&call.uri, Failure::TimedOut(self.timeout))
    }

    /// Whether most places are free, so that work nobody waits for would hold up no caller.
    pub fn is_quiet(&self) -> bool {
        self.limit.is_mostly_free()
    }

    /// Makes a call and reads its reply.
    pub async fn send(
        &self,
        call: &Outgoing,
        retry: RetryPolicy,
        deadline: Deadline,
    ) -> UpstreamResult {
        self.guarded(call, retry, deadline, body::read).await
    }

    /// Makes a call and returns at the reply's head. The limit and the deadline end there too.
    pub async fn open(
        &self,
        call: &Outgoing,
        retry: RetryPolicy,
        deadline: Deadline,
    ) -> Result<Response<StreamedBody>, UpstreamError> {
        self.guarded(call, retry, deadline, |body| async { Ok(body) }).await
    }

    async fn guarded<B, F: Future<Output = Result<B, BoxError>>>(
        &self,
        call: &Outgoing,
        retry: RetryPolicy,
        deadline: Deadline,
        read: impl Fn(StreamedBody) -> F,
    ) -> Result<Response<B>, UpstreamError> {
        let fail = |failure| {
            self.stats.count(Counter::BackendFailures);
            UpstreamError::new(&call.uri, failure)
        };
        let place = deadline.run(self.limit.enter(call.circuit.map(|it| it.method))).await;
        let _place = place.flatten().ok_or_else(|| fail(Failure::Overloaded))?;
        if deadline.left().is_zero() {
            return Err(fail(Failure::TimedOut(self.timeout)));
        }
        if call.circuit.is_some_and(|circuit| !self.breaker.allows(&circuit.caller_and_method)) {
            return Err(fail(Failure::BreakerOpen));
        }

        let may_retry = retry == RetryPolicy::Idempotent && !self.breaker.is_unreachable();
        let retries = if may_retry { self.retries } else { 0 };
        let mut tried = 0;
        let outcome = loop {
            let attempt = deadline.run(self.attempt(call, tried < retries, &read)).await;
            let outcome = attempt.unwrap_or(Err(Failure::TimedOut(self.timeout)));
            let pause = (FIRST_BACKOFF * (1 << tried.min(6))).mul_f64(0.5 + fastrand::f64());
            let answered = outcome.as_ref().is_ok_and(|reply| !is_gateway_failure(reply.status()));
            if answered || tried >= retries || pause >= deadline.left() {
                break outcome;
            }
            tried += 1;
            self.stats.count(Counter::Retries);
            sleep(pause).await;
        };

        if let Some(circuit) = call.circuit {
            // A 500 is an answer: one bad input gets it from a healthy server.
            let health = match &outcome {
                Ok(reply) if !is_gateway_failure(reply.status()) => Health::Answered,
                Err(Failure::Unreachable(_)) => Health::Unreachable,
                _ => Health::Failed,
            };
            self.breaker.record(circuit.caller_and_method, health);
        }
        outcome.map_err(fail)
    }

    async fn attempt<B, F: Future<Output = Result<B, BoxError>>>(
        &self,
        call: &Outgoing,
        has_retry: bool,
        read: impl Fn(StreamedBody) -> F,
    ) -> Result<Response<B>, Failure> {
        let mut request = Request::new(Full::new(call.body.clone()));
        *request.method_mut() = call.method.clone();
        *request.uri_mut() = call.uri.clone();
        *request.headers_mut() = call.headers.clone();
        if let Ok(via) = HeaderValue::from_str(&self.via) {
            request.headers_mut().append(header::VIA, via);
        }

        self.stats.count(Counter::BackendCalls);
        let started = Clock::default().now();
        let (head, body) = self.transport.send(request, has_retry).await?.into_parts();
        self.stats.backend_answered(Clock::default().now().since(started));
        let body = read(body).await.map_err(|error| Failure::Broken(root_cause(&*error)))?;
        Ok(Response::from_parts(head, body))
    }
}

impl Circuit {
    pub fn new(caller: Credential, method: &str) -> Self {
        let caller_and_method = caller.for_method(method).0;
        Self { caller_and_method, method: Key::of(&[method.as_bytes()]) }
    }
}

impl UpstreamError {
    fn new(uri: &Uri, failure: Failure) -> Self {
        Self { backend: uri.authority().map(ToString::to_string).unwrap_or_default(), failure }
    }

    /// The HTTP status that reports it.
    pub fn status(&self) -> StatusCode {
        match self.failure {
            Failure::Unreachable(_) | Failure::Broken(_) => StatusCode::BAD_GATEWAY,
            Failure::BreakerOpen | Failure::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Failure::TimedOut(_) => StatusCode::GATEWAY_TIMEOUT,
        }
    }
}

/// What a write did, going by how its call ended and not by the reply's body.
pub fn effect<B>(outcome: &Result<Response<B>, UpstreamError>) -> Effect {
    match outcome.as_ref().map(|reply| reply.status().as_u16()).map_err(|error| &error.failure) {
        Ok(401) => Effect::None,
        // It is still running, or a gateway gave up on a server that may be at work.
        Ok(202 | 408 | 432..=499 | 500..) | Err(Failure::TimedOut(_) | Failure::Broken(_)) => {
            Effect::Unknown
        }
        Ok(_) => Effect::Done,
        Err(Failure::Unreachable(_) | Failure::BreakerOpen | Failure::Overloaded) => Effect::None,
    }
}

fn is_gateway_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 502..=504)
}

/// The innermost error's message: the outer ones say only which layer failed.
pub fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
