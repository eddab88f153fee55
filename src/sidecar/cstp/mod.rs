//! A CSTP JSON-RPC call, from the gRPC or the JSON-RPC door to its reply.

mod read;
mod replay;
pub(super) mod trail;
mod write;

use std::{borrow::Cow, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, header};

use super::{Sidecar, refusal::Refusal};
use crate::{
    cache::{Answer, Credential, Deadline, Label},
    engine::{Explanation, Hit},
    jsonrpc::Payload,
    policy::cstp::{Call, Plan, reply},
    stats::{Status, Why},
    upstream::{
        Circuit, Content, Outgoing, RetryPolicy, UpstreamError, UpstreamResult,
        headers::{self, CacheControl},
    },
};

/// The end of a call. It borrows from the request.
pub struct Reply<'a> {
    /// The caller's JSON-RPC id, as written.
    pub id: &'a str,
    pub status: Status,
    pub body: ReplyBody<'a>,
}

pub enum ReplyBody<'a> {
    /// The `result`, or the `error` if the answer is negative. `text` goes in its echo.
    Answer {
        hit: Hit,
        text: &'a str,
    },
    Forwarded(Response<Content>),
    Failed(UpstreamError),
    Refused(Refusal),
}

/// One caller's request, as it is sent to the backend.
#[derive(Clone)]
struct Request {
    outgoing: Outgoing,
    credential: Credential,
    method: Cow<'static, str>,
}

impl Sidecar {
    /// Answers or forwards one JSON-RPC request.
    pub async fn call<'a>(self: &Arc<Self>, body: &'a Bytes, headers: &HeaderMap) -> Reply<'a> {
        if let Err(refusal) = Refusal::check(body) {
            return self.refuse(refusal);
        }
        let credential =
            credential(headers.get(header::AUTHORIZATION).map_or(&[], |token| token.as_bytes()));
        let Call { id, label, plan } = self.cstp.classify(body, &credential);
        if self.upstream.is_own(headers) {
            return Reply { id: id.raw(), ..self.refuse(Refusal::Loop) };
        }
        let request = || self.request(body.clone(), headers, credential, &label);

        let mut text = "";
        let (status, body) = match plan {
            Plan::Metrics => return self.metrics_reply(id.raw()),
            // Even with the cache off, other replicas must hear of a write.
            Plan::Write(write) => {
                (Status::bypass(Why::Write), Box::pin(self.write(write, request())).await.into())
            }
            Plan::Pass { idempotent } => {
                let retry = if idempotent { RetryPolicy::Idempotent } else { RetryPolicy::Never };
                (Status::bypass(Why::NotCached), Box::pin(self.pass(request(), retry)).await.into())
            }
            Plan::Read(question) => {
                text = question
                    .text
                    .strip_prefix('"')
                    .and_then(|text| text.strip_suffix('"'))
                    .unwrap_or_default();
                self.read(&question, body, headers, credential).await
            }
        };
        self.stats.call(&label, status, text, self.clock.now());
        Reply { id: id.raw(), status, body }
    }

    /// Says what [`Self::call`] would do. With no `token`, the caller is taken to be accepted.
    pub async fn explain(&self, body: &[u8], token: Option<&[u8]>) -> Result<Explanation, Refusal> {
        Refusal::check(body)?;
        let caller = credential(token.unwrap_or_default());
        let why = match self.cstp.classify(body, &caller).plan {
            Plan::Read(question) => match self.bypass_reason(&question, CacheControl::default()) {
                Some(why) => why,
                None => {
                    return Ok(self.engine.explain(&question.read, token.map(|_| caller)).await);
                }
            },
            Plan::Write(_) => Why::Write,
            Plan::Pass { .. } => Why::NotCached,
            Plan::Metrics => Why::Local,
        };
        Ok(Explanation::of(Status::bypass(why)))
    }

    pub fn refuse(&self, refusal: Refusal) -> Reply<'static> {
        Reply { id: "null", status: self.count_refusal(), body: ReplyBody::Refused(refusal) }
    }

    pub fn count_refusal(&self) -> Status {
        let status = Status::bypass(Why::Refused);
        self.stats.call(&Label::method("invalid"), status, "", self.clock.now());
        status
    }

    /// Not counted as a call, so that looking at the metrics does not change them.
    fn metrics_reply<'a>(&self, id: &'a str) -> Reply<'a> {
        let result = serde_json::json!({"cache": self.snapshot().to_json()}).to_string();
        let status = Status::bypass(Why::Local);
        let hit = Hit::unstored(Answer::new(result.as_bytes(), Duration::ZERO), status);
        Reply { id, status, body: ReplyBody::Answer { hit, text: "" } }
    }

    fn request(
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

    /// Forwards a call that the cache has no part in. One that has an effect outlives its caller.
    async fn pass(self: &Arc<Self>, request: Request, retry: RetryPolicy) -> UpstreamResult {
        let (sidecar, deadline) = (self.clone(), self.upstream.deadline());
        self.detached(async move { sidecar.forward(&request, retry, deadline).await }).await
    }

    /// Every backend call goes through here, so each one tells whether the token is still good.
    async fn forward(
        &self,
        request: &Request,
        retry: RetryPolicy,
        deadline: Deadline,
    ) -> UpstreamResult {
        let asked = self.clock.now();
        let forwarded = self.upstream.send(&request.outgoing, retry, deadline).await;
        match (forwarded.as_ref().map(Response::status), payload(&forwarded)) {
            (Ok(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), _) => {
                self.engine.refuse(&request.credential).await
            }
            (_, Some(payload)) if payload.may_refuse_token() => {
                self.engine.refuse(&request.credential).await
            }
            (_, Some(payload)) if reply::is_answer(payload) => {
                self.engine.accept(request.credential, &request.method, asked)
            }
            (Err(error), _) => tracing::debug!("{error}"),
            _ => {}
        }
        forwarded
    }
}

impl Request {
    /// Another call by the same caller.
    fn another(&self, method: &'static str, body: Bytes) -> Self {
        let circuit = Some(Circuit::new(self.credential, method));
        let outgoing = Outgoing { body, circuit, ..self.outgoing.clone() };
        Self { outgoing, credential: self.credential, method: method.into() }
    }
}

impl From<UpstreamResult> for ReplyBody<'_> {
    fn from(forwarded: UpstreamResult) -> Self {
        forwarded.map_or_else(Self::Failed, Self::Forwarded)
    }
}

fn credential(authorization: &[u8]) -> Credential {
    Credential::new("rpc", authorization)
}

/// The JSON-RPC payload of a reply that the server's dispatcher gave.
fn payload(forwarded: &UpstreamResult) -> Option<Payload<'_>> {
    let response =
        forwarded.as_ref().ok().filter(|response| response.status() == StatusCode::OK)?;
    Payload::parse(response.body().whole()?)
}
