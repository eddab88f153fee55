//! A cacheable read: answered from the engine, or fetched and stored.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderMap;

use super::{Forwarded, ReplyBody, Request, payload};
use crate::{
    cache::{Answer, Credential, Deadline, Key},
    json::Object,
    jsonrpc::Payload,
    method::{Kind, ReadMethod},
    policy::Keep,
    policy::cstp::{CstpRead, guardrails, reply},
    sidecar::{
        Sidecar,
        engine::{Hit, Lease, Lookup, LookupOptions},
    },
    stats::{Counter, Status, Why},
    upstream::{
        RetryPolicy,
        headers::{cache_control, wants_refresh},
    },
};

/// What a fetch needs of its question, which it may outlive.
struct Fetch {
    method: ReadMethod,
    trail_line: Option<Key>,
    request: Request,
    deadline: Deadline,
}

impl Sidecar {
    pub(super) async fn read<'a>(
        self: &Arc<Self>,
        question: &CstpRead<'a>,
        body: &Bytes,
        headers: &HeaderMap,
        credential: Credential,
    ) -> (Status, ReplyBody<'a>) {
        let request = || self.request(body.clone(), headers, credential);
        let pass = || Box::pin(self.pass(request(), retry(question.method)));
        if let Some(why) = self.bypass_reason(question, headers) {
            return (Status::bypass(why), pass().await.into());
        }

        let deadline = self.upstream.deadline();
        let refresh = wants_refresh(headers);
        let options = LookupOptions {
            credential: Some(credential),
            refresh,
            lease_time: self.settings.timeout,
        };
        let hit = match self.engine.lookup(&question.read, options).await {
            Lookup::Hit(hit) => hit,
            Lookup::Miss(lease) => {
                let fetch = Fetch {
                    method: question.method,
                    trail_line: question.trail_line,
                    request: request(),
                    deadline,
                };
                let (sidecar, status) = (self.clone(), lease.status());
                // Detached, so that a caller who hangs up does not fail the reads that wait for it.
                return (
                    status,
                    self.detached(Box::pin(async move { sidecar.fetch(fetch, lease).await }))
                        .await
                        .into(),
                );
            }
        };

        if !self.note_hit(question, &hit, body, credential) {
            return (Status::miss(Why::TrailFull), pass().await.into());
        }
        if question.method == ReadMethod::PreAction {
            return Box::pin(self.with_live_guardrails(hit, request(), deadline)).await;
        }
        (hit.status, ReplyBody::Answer { hit, text: question.text })
    }

    pub(super) fn bypass_reason(&self, question: &CstpRead, headers: &HeaderMap) -> Option<Why> {
        match () {
            () if !self.settings.enabled => Some(Why::Disabled),
            () if cache_control(headers, "no-store") => Some(Why::NoStore),
            () if question.read.ttl.is_zero() => Some(Why::NotCached),
            () => None,
        }
    }

    /// Notes a hit for the caller's trail. False if the server has to see it now instead.
    fn note_hit(
        &self,
        question: &CstpRead,
        hit: &Hit,
        body: &[u8],
        credential: Credential,
    ) -> bool {
        let (Some(trails), Some(line), false) =
            (&self.trails, question.trail_line, hit.answer.negative)
        else {
            return true;
        };
        let idempotent = retry(question.method) == RetryPolicy::Idempotent;
        trails.note_hit(credential, line, hit.answer.serial(), body, idempotent, self.clock.now())
    }

    async fn fetch(&self, fetch: Fetch, lease: Box<Lease>) -> Forwarded {
        let credential = fetch.request.credential;
        let trail = self.trails.as_ref().zip(fetch.trail_line);
        let epoch = trail.and_then(|(trails, _)| trails.epoch(credential));
        let asked = self.clock.now();
        let forwarded = self.forward(&fetch.request, retry(fetch.method), fetch.deadline).await;

        let cost = self.clock.now().since(asked);
        let Some((keep, answer)) = self.judge(&fetch, &forwarded, cost) else { return forwarded };
        if let (Some((trails, line)), Some(epoch), false) = (trail, epoch, answer.negative) {
            trails.forwarded(&credential, epoch, line, answer.serial(), asked);
        }
        lease.settle(keep, answer).await;
        forwarded
    }

    fn judge(
        &self,
        fetch: &Fetch,
        forwarded: &Forwarded,
        cost: Duration,
    ) -> Option<(Keep, Answer)> {
        let headers = forwarded.as_ref().ok()?.headers();
        let payload = payload(forwarded).filter(|_| {
            !cache_control(headers, "no-store") && !cache_control(headers, "private")
        })?;
        let params =
            Object::parse(&fetch.request.outgoing.body)?.object("params").unwrap_or_default();
        let answer = match payload {
            Payload::Error(error) => Answer::new(error.raw().as_bytes(), cost).negative(true),
            Payload::Result(result) => {
                let (bytes, members) = (result.raw().as_bytes(), result.object()?);
                reply::learn(&members, &self.cstp.categories);
                let echo = members.get("query").filter(|_| fetch.method == ReadMethod::Query);
                Answer::new(bytes, cost).echoing(echo.and_then(|query| query.span(bytes)))
            }
        };
        Some((reply::judge(fetch.method, &params, payload), answer))
    }

    /// Completes a `preAction` hit. The stored verdict is never served.
    async fn with_live_guardrails(
        self: &Arc<Self>,
        hit: Hit,
        request: Request,
        deadline: Deadline,
    ) -> (Status, ReplyBody<'static>) {
        let no_verdict = Status::miss(Why::NoVerdict);
        if let Some(check) = guardrails::check_request(&request.outgoing.body) {
            self.stats.count(Counter::GuardrailChecks);
            let asked = self.clock.now();
            let checked =
                self.forward(&request.with_body(check.into()), RetryPolicy::Never, deadline).await;
            if let Some(Payload::Result(verdict)) = payload(&checked)
                && let Some(joined) = guardrails::join(&hit.answer.body, verdict)
            {
                let saved = hit.status.saved.saturating_sub(self.clock.now().since(asked));
                let hit =
                    Hit::unstored(Answer::new(&joined, saved), Status { saved, ..hit.status });
                return (hit.status, ReplyBody::Answer { hit, text: "" });
            }
            if let Err(error) = checked {
                return (no_verdict, ReplyBody::Failed(error));
            }
        }
        // What `preAction` makes of a failed check is for the server to say.
        (no_verdict, self.pass(request, RetryPolicy::Never).await.into())
    }
}

fn retry(method: ReadMethod) -> RetryPolicy {
    if Kind::Read(method).is_idempotent() { RetryPolicy::Idempotent } else { RetryPolicy::Never }
}
