//! The HTTP client for the backend. Each call takes these steps, all within one deadline:
//!
//! 1. It waits for a place under the concurrency limit.
//! 2. It is refused if the circuit breaker is open for its caller and method.
//! 3. It is sent. If it has no effect on the backend, a failure or a gateway's error is retried
//!    after a short pause.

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
    /// This process's random name, which is added to each request's `Via` header. If a request
    /// arrives with it, the sidecar has been pointed at itself.
    via: String,
    stats: Arc<Stats>,
}

/// A request to send. Its body is in memory, so that it can be sent again.
#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// If this is `None`, the breaker neither blocks nor counts the call. A health check needs
    /// that, as it must always show the backend's true state.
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

/// Whether a call may be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryPolicy {
    Never,
    /// The call has no effect on the backend, so it is retried if it gets no answer.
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

    /// Makes a client with its own limit and breaker, so that an outage of one server does not hold
    /// up calls to another.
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

    /// The error for a call that was never sent, because its deadline had already passed.
    pub fn timed_out(&self, call: &Outgoing) -> UpstreamError {
        UpstreamError::new(&call.uri, Failure::TimedOut(self.timeout))
    }

    /// Whether most places under the concurrency limit are free, so that background work would not
    /// delay any caller.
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

    /// Makes a call, and returns once the reply's headers have come. The body is then read outside
    /// the concurrency limit and the deadline, as an event stream needs.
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
            // A 500 counts as an answer, because a healthy server also sends it for one bad input.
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

    /// The HTTP status with which the sidecar reports this error to its caller.
    pub fn status(&self) -> StatusCode {
        match self.failure {
            Failure::Unreachable(_) | Failure::Broken(_) => StatusCode::BAD_GATEWAY,
            Failure::BreakerOpen | Failure::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Failure::TimedOut(_) => StatusCode::GATEWAY_TIMEOUT,
        }
    }
}

/// Works out from a write's HTTP status, or its lack of one, whether the backend ran it. The
/// reply's body is not considered.
pub fn effect<B>(outcome: &Result<Response<B>, UpstreamError>) -> Effect {
    match outcome.as_ref().map(|reply| reply.status().as_u16()).map_err(|error| &error.failure) {
        Ok(401) => Effect::None,
        // With 202, the server is still working on the write. The other statuses may come from a
        // gateway that gave up on a server which is still working; gateways use the unassigned
        // codes from 432 to 499 for that.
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

/// Returns the message of the innermost error, because the outer ones say only which layer failed.
pub fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
