//! Answers a cacheable read from the engine, or fetches the answer and stores it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderMap;

use super::{
    ReplyBody,
    forward::{ParsedReply, Request},
    trail::{Findings, SeenLine},
};
use crate::{
    cache::{Answer, Credential, Deadline, Keep, Key, Read},
    engine::{Hit, Lease, Lookup, LookupOptions},
    json::Object,
    jsonrpc::Payload,
    method::{Kind, ReadMethod},
    policy::cstp::{CstpRead, guardrails, reply},
    sidecar::Sidecar,
    stats::{Counter, Status, Why},
    upstream::{RetryPolicy, UpstreamResult, headers::CacheControl},
};

/// What is needed to fetch an answer. It owns its parts, as the fetch goes on if its caller leaves.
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
        let exact =
            control.exact_only.then(|| Read { free_text: None, ..(*question.read).clone() });
        let read = exact.as_ref().unwrap_or(&question.read);
        let hit = match self.engine.lookup_within(read, options, control.max_age, deadline).await {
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
                // The fetch outlives a caller who hangs up, because equal reads may wait for it.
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

    /// Why the read must go to the backend without a look at the cache, if it must.
    pub(super) fn bypass_reason(&self, question: &CstpRead, control: CacheControl) -> Option<Why> {
        match () {
            () if !self.settings.enabled => Some(Why::Disabled),
            () if control.no_store => Some(Why::NoStore),
            () if question.read.ttl.is_zero() => Some(Why::ZeroTtl),
            () => None,
        }
    }

    /// Asks the backend, and stores its answer if that may be reused.
    async fn fetch(&self, fetch: Fetch, mut lease: Box<Lease>) -> UpstreamResult {
        let Fetch { method, trail_line, request, deadline } = fetch;
        let trail = self.trails.as_ref().zip(trail_line);
        let epoch = trail.and_then(|(trails, _)| trails.epoch(request.credential));
        let judge = |reply: &ParsedReply| {
            let cost = self.clock.now().since(reply.asked);
            Some((self.judge(method, &request, reply.of_server()?, cost)?, reply.asked))
        };
        let (result, judged) = self.forward(&request, retry(method), deadline, judge).await;
        let Some(((keep, answer), asked)) = judged else { return result };
        if let (Some((trails, line)), Some(epoch), false) = (trail, epoch, answer.negative) {
            let seen = SeenLine { at: asked, findings: Findings::of(&answer) };
            trails.note_seen(&request.credential, epoch, line, seen);
        }
        let control = result.as_ref().map(|response| CacheControl::of_reply(response.headers()));
        if let Some(control) =
            control.ok().filter(|it| !(it.no_store || it.private || it.no_cache()))
        {
            lease.cap_ttl(control.max_age.unwrap_or(Duration::MAX));
            lease.settle(keep, answer).await;
        }
        result
    }

    /// Makes an answer of a reply, and says who may have it. `None` if the reply is malformed.
    fn judge(
        &self,
        method: ReadMethod,
        request: &Request,
        payload: Payload,
        cost: Duration,
    ) -> Option<(Keep, Answer)> {
        let params = Object::parse(&request.outgoing.body)?.object("params").unwrap_or_default();
        let result = match payload {
            Payload::Result(result) => result,
            Payload::Error(error) => {
                let answer = Answer::new(error.raw().as_bytes(), cost).negative(true);
                return Some((reply::judge_error(method, &params, error), answer));
            }
        };
        let (bytes, members) = (result.raw().as_bytes(), result.object()?);
        let echo = members.get("query").filter(|_| method == ReadMethod::Query);
        let answer = Answer::new(bytes, cost).echoing(echo.and_then(|query| query.span(bytes)));
        let decisions = reply::decisions(&members);
        reply::learn(&decisions, &self.cstp.categories);
        answer.digest.get_or_init(|| reply::trail_digest(&decisions));
        Some((reply::judge_result(method, &params, &members), answer))
    }

    /// Joins a stored `preAction` with a live guardrail check. The stored verdict is never served,
    /// because guardrails and their circuit breakers change with no write.
    async fn with_live_guardrails(
        self: &Arc<Self>,
        hit: Hit,
        request: Request,
        deadline: Deadline,
    ) -> (Status, ReplyBody<'static>) {
        let no_verdict = Status::miss(Why::NoVerdict);
        if let Some(check) = guardrails::check_request(&request.outgoing.body) {
            self.stats.count(Counter::GuardrailChecks);
            let check = request.another("checkGuardrails", check.into());
            let join = |reply: &ParsedReply| match reply.of_server()? {
                Payload::Result(verdict) => guardrails::join(&hit.answer.body, verdict),
                Payload::Error(_) => None,
            };
            let asked = self.clock.now();
            let (result, joined) = self.forward(&check, RetryPolicy::Never, deadline, join).await;
            if let Some(joined) = joined {
                let saved = hit.status.saved.saturating_sub(self.clock.now().since(asked));
                let hit =
                    Hit::unstored(Answer::new(&joined, saved), Status { saved, ..hit.status });
                return (hit.status, ReplyBody::Answer { hit, text: "" });
            }
            if let Err(error) = result {
                return (no_verdict, ReplyBody::Failed(error));
            }
        }
        // The check gave no verdict. Only the server knows what `preAction` answers in that case.
        (no_verdict, self.pass(request, RetryPolicy::Never).await.into())
    }
}

fn retry(method: ReadMethod) -> RetryPolicy {
    if Kind::Read(method).is_idempotent() { RetryPolicy::Idempotent } else { RetryPolicy::Never }
}
