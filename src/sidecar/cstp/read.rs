//! A cacheable read: answered from the engine, or fetched and stored.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderMap;

use super::{ReplyBody, Request, UpstreamResult, payload};
use crate::{
    cache::{Answer, Credential, Deadline, Keep, Key},
    engine::{Hit, Lease, Lookup, LookupOptions},
    json::Object,
    jsonrpc::Payload,
    method::{Kind, ReadMethod},
    policy::cstp::{CstpRead, guardrails, reply},
    sidecar::Sidecar,
    stats::{Counter, Status, Why},
    upstream::{RetryPolicy, headers::CacheControl},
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
        let request = || self.request(body.clone(), headers, credential, &question.read.label);
        let pass = || Box::pin(self.pass(request(), retry(question.method)));
        let control = CacheControl::of(headers);
        if let Some(why) = self.bypass_reason(question, control) {
            return (Status::bypass(why), pass().await.into());
        }

        let deadline = self.upstream.deadline();
        let options = LookupOptions {
            credential: Some(credential),
            refresh: control.no_cache(),
            lease_time: self.settings.timeout,
        };
        let hit = match self
            .engine
            .lookup_within(&question.read, options, control.max_age, deadline)
            .await
        {
            Some(Lookup::Hit(hit)) => hit,
            None => {
                let late = self.upstream.timed_out(&request().outgoing);
                return (Status::miss(Why::InFlight), ReplyBody::Failed(late));
            }
            Some(Lookup::Miss(lease)) => {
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

        if !self.note_hit(question, &hit, body, credential, request) {
            return (Status::miss(Why::TrailFull), pass().await.into());
        }
        if question.method == ReadMethod::PreAction {
            return Box::pin(self.with_live_guardrails(hit, request(), deadline)).await;
        }
        (hit.status, ReplyBody::Answer { hit, text: question.text })
    }

    pub(super) fn bypass_reason(&self, question: &CstpRead, control: CacheControl) -> Option<Why> {
        match () {
            () if !self.settings.enabled => Some(Why::Disabled),
            () if control.no_store => Some(Why::NoStore),
            () if question.read.ttl.is_zero() => Some(Why::NotCached),
            () => None,
        }
    }

    async fn fetch(&self, fetch: Fetch, mut lease: Box<Lease>) -> UpstreamResult {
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
        let control = forwarded.as_ref().map(|reply| CacheControl::of_reply(reply.headers()));
        if let Some(control) =
            control.ok().filter(|it| !(it.no_store || it.private || it.no_cache()))
        {
            lease.cap_ttl(control.max_age.unwrap_or(Duration::MAX));
            lease.settle(keep, answer).await;
        }
        forwarded
    }

    fn judge(
        &self,
        fetch: &Fetch,
        forwarded: &UpstreamResult,
        cost: Duration,
    ) -> Option<(Keep, Answer)> {
        let payload = payload(forwarded)?;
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
            let checked = self
                .forward(
                    &request.another("checkGuardrails", check.into()),
                    RetryPolicy::Never,
                    deadline,
                )
                .await;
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
