//! Carries a CSTP call from the JSON-RPC or the gRPC door to its reply.
//!
//! The policy says whether the call is a read, a write or neither. [`read`] and [`write`] handle
//! the first two, and [`forward`] makes every backend call. [`trail`] and [`replay`] see to it that
//! a recorded decision still lists the reads that were answered from the cache.

mod forward;
mod read;
mod replay;
pub(super) mod trail;
mod write;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, Response, header};
use serde_json::json;

use super::{Sidecar, refusal::Refusal};
use crate::{
    cache::{Answer, Credential, Label},
    engine::{Explanation, Hit},
    json::Object,
    policy::cstp::{Call, Plan},
    stats::{Status, Why},
    upstream::{Content, RetryPolicy, UpstreamError, UpstreamResult, headers::CacheControl},
};

/// What a door sends back for a call. It borrows from the request.
pub struct Reply<'a> {
    /// The caller's JSON-RPC id, as written.
    pub id: &'a str,
    pub status: Status,
    pub body: ReplyBody<'a>,
}

pub enum ReplyBody<'a> {
    /// A stored `result`, or a stored `error` if the answer is negative. Where the answer repeats
    /// the first caller's query, this caller's `text` takes its place.
    Answer {
        hit: Hit,
        text: &'a str,
    },
    Forwarded(Response<Content>),
    Failed(UpstreamError),
    Refused(Refusal),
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
            Plan::Metrics => return self.metrics_reply(id.raw(), body),
            // A write is handled even with the cache off, as other replicas may hold entries.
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

    /// Answers `getMetrics`. It is not counted, so that looking at the metrics does not change them.
    fn metrics_reply<'a>(&self, id: &'a str, request: &[u8]) -> Reply<'a> {
        let format = Object::parse(request).and_then(|it| it.object("params")?.string("format"));
        let result = match format.as_deref() {
            Some("prometheus") => json!({"text": self.stats.render(&self.snapshot())}),
            _ => json!({"cache": self.snapshot().to_json()}),
        }
        .to_string();
        let status = Status::bypass(Why::Local);
        let hit = Hit::unstored(Answer::new(result.as_bytes(), Duration::ZERO), status);
        Reply { id, status, body: ReplyBody::Answer { hit, text: "" } }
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
