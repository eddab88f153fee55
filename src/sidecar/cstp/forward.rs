//! Sends a request to the backend, and parses its reply once for all who need it.
//!
//! Every backend call goes through [`Sidecar::forward`], so each one tells the engine whether the
//! caller's token is still good.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};

use crate::{
    cache::{Credential, Deadline, Label, Time},
    jsonrpc::Payload,
    policy::cstp::reply,
    sidecar::Sidecar,
    upstream::{Circuit, Outgoing, RetryPolicy, UpstreamResult, headers},
};

/// One caller's request, as it is sent to the backend.
#[derive(Clone)]
pub struct Request {
    pub outgoing: Outgoing,
    pub credential: Credential,
    method: Cow<'static, str>,
}

/// What a backend call got, as far as it could be read.
pub struct ParsedReply<'a> {
    pub result: &'a UpstreamResult,
    /// The JSON-RPC result or error in the body, whatever the status.
    pub payload: Option<Payload<'a>>,
    /// When the call was started.
    pub asked: Time,
}

impl Sidecar {
    pub(super) fn request(
        &self,
        body: Bytes,
        headers: &HeaderMap,
        credential: Credential,
        label: &Label,
    ) -> Request {
        let (uri, headers, method) =
            (self.endpoint.clone(), headers::forwarded(headers), label.name.clone());
        let circuit = Some(Circuit::new(credential, &method));
        let outgoing = Outgoing { method: Method::POST, uri, headers, body, circuit };
        Request { outgoing, credential, method }
    }

    /// Forwards a call that the cache has no part in. It goes on even if its caller hangs up.
    pub(super) async fn pass(
        self: &Arc<Self>,
        request: Request,
        retry: RetryPolicy,
    ) -> UpstreamResult {
        let (sidecar, deadline) = (self.clone(), self.upstream.deadline());
        self.detached(async move { sidecar.forward(&request, retry, deadline, |_| ()).await.0 })
            .await
    }

    /// Makes a backend call. Returns its reply untouched, and what `read` has made of that reply.
    pub(super) async fn forward<T>(
        &self,
        request: &Request,
        retry: RetryPolicy,
        deadline: Deadline,
        read: impl FnOnce(&ParsedReply) -> T,
    ) -> (UpstreamResult, T) {
        let asked = self.clock.now();
        let result = self.upstream.send(&request.outgoing, retry, deadline).await;
        let (refuses_token, output) = {
            let response = result.as_ref().inspect_err(|error| tracing::debug!("{error}")).ok();
            let payload = response.and_then(|response| Payload::parse(response.body().whole()?));
            let parsed = ParsedReply { result: &result, payload, asked };
            if parsed.of_server().is_some_and(reply::is_answer) {
                self.engine.accept(request.credential, &request.method, asked);
            }
            (parsed.refuses_token(), read(&parsed))
        };
        if refuses_token {
            self.engine.refuse(&request.credential).await;
        }
        (result, output)
    }
}

impl Request {
    /// Makes a request for another method, with the same caller's headers.
    pub fn another(&self, method: &'static str, body: Bytes) -> Self {
        let circuit = Some(Circuit::new(self.credential, method));
        let outgoing = Outgoing { body, circuit, ..self.outgoing.clone() };
        Self { outgoing, credential: self.credential, method: method.into() }
    }
}

impl<'a> ParsedReply<'a> {
    /// `None` if no reply came.
    pub fn status(&self) -> Option<StatusCode> {
        self.result.as_ref().ok().map(Response::status)
    }

    /// The payload, if the status is 200. The CSTP server sends even its errors with that status,
    /// so a payload with any other is a gateway's.
    pub fn of_server(&self) -> Option<Payload<'a>> {
        self.payload.filter(|_| self.status() == Some(StatusCode::OK))
    }

    fn refuses_token(&self) -> bool {
        matches!(self.status(), Some(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN))
            || self.of_server().is_some_and(Payload::may_refuse_token)
    }
}
