//! Sends a token's cache hits to the server, so that its next decision has the deliberation trail
//! that it would have had without the cache. [`super::trail`] keeps track of which hits need it.

use std::sync::Arc;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::{
    forward::{ParsedReply, Request},
    trail::{Findings, HitLine, NextStep, PendingReplay, ReplayRequest, SeenLine, Trails},
};
use crate::{
    cache::{Credential, Deadline},
    engine::Hit,
    jsonrpc::Payload,
    method::ReadMethod,
    policy::cstp::{CstpRead, guardrails, reply},
    sidecar::Sidecar,
    stats::Counter,
    upstream::RetryPolicy,
};

enum ReplayFailure {
    /// The server answered with an error. Other reads may still succeed.
    Error,
    NoAnswer,
}

impl Sidecar {
    /// Notes a hit for the caller's trail. Returns false if there is no room to note it. The read
    /// must then be forwarded, so that the server sees it.
    pub(super) fn note_hit(
        self: &Arc<Self>,
        question: &CstpRead,
        hit: &Hit,
        body: &[u8],
        credential: Credential,
        request: impl Fn() -> Request,
    ) -> bool {
        // A lookup that finds nothing leaves no line in the trail.
        let (Some(trails), Some(line), false) =
            (&self.trails, question.trail_line, hit.answer.negative)
        else {
            return true;
        };
        let replay = || match question.method {
            // Only the search is replayed. A second guardrail check could use up the one trial
            // call that the server's own circuit breaker allows, and so block the real action.
            ReadMethod::PreAction => {
                let body = guardrails::search_request(body)?.into();
                Some(ReplayRequest { method: ReadMethod::Query, body })
            }
            method => Some(ReplayRequest { method, body: Bytes::copy_from_slice(body) }),
        };
        let hit = HitLine { line, findings: Findings::of(&hit.answer), ttl: question.read.ttl };
        let next = trails.note_hit(credential, hit, replay, self.clock.now());
        if next == NextStep::Replay {
            self.replay_soon(&request());
        }
        next != NextStep::Forward
    }

    /// Starts a task for the token's pending replays, unless it has none or a task is at them.
    pub(super) fn replay_soon(self: &Arc<Self>, request: &Request) {
        let trails = self.trails.as_ref();
        if trails.is_some_and(|trails| trails.start_background(request.credential)) {
            let (sidecar, request) = (self.clone(), request.clone());
            self.tasks.spawn(async move {
                let trails = sidecar.trails.as_ref()?;
                sidecar.replay_in_background(trails, &request).await
            });
        }
    }

    /// Replays a token's hits in their order. It stops when one fails or when callers need the
    /// backend, and leaves the rest for the token's next hit or record.
    async fn replay_in_background(&self, trails: &Trails, request: &Request) -> Option<()> {
        let (credential, mut may_go) = (request.credential, true);
        loop {
            let _place = trails.background.acquire().await;
            may_go &= self.upstream.is_quiet() && !self.tasks.is_closed();
            let (replay, _turn) =
                trails.next_in_background(credential, may_go, self.clock.now())?;
            let (epoch, deadline) = (trails.epoch(credential), self.upstream.deadline());
            match (self.replay(request, &replay, RetryPolicy::Never, deadline).await, epoch) {
                (Ok(seen), Some(epoch)) => trails.note_seen(&credential, epoch, replay.line, seen),
                // A record has begun, and takes this line with it.
                (Ok(_), None) => {}
                (Err(_), _) => {
                    trails.give_back(credential, vec![replay]);
                    may_go = false;
                }
            }
        }
    }

    /// Sends replays in their order, until one gets no answer or the record's caller has gone.
    /// Returns those that the server's trail still lacks.
    pub(super) async fn replay_all(
        &self,
        request: &Request,
        pending: Vec<PendingReplay>,
        deadline: Deadline,
        caller_gone: &CancellationToken,
    ) -> Vec<PendingReplay> {
        let (mut unsent, mut pending) = (Vec::new(), pending.into_iter());
        while !caller_gone.is_cancelled()
            && let Some(replay) = pending.next()
        {
            if let Err(failure) =
                self.replay(request, &replay, RetryPolicy::Idempotent, deadline).await
            {
                unsent.push(replay);
                if matches!(failure, ReplayFailure::NoAnswer) {
                    break;
                }
            }
        }
        unsent.extend(pending);
        unsent
    }

    /// Sends one replay with the headers of `caller`, and returns the line that it has left.
    async fn replay(
        &self,
        caller: &Request,
        replay: &PendingReplay,
        retry: RetryPolicy,
        deadline: Deadline,
    ) -> Result<SeenLine, ReplayFailure> {
        let ReplayRequest { method, body } = &replay.request;
        let mut request = caller.another(method.name(), body.clone());
        // Failed replays must not open the circuit breaker for the caller's own calls.
        request.outgoing.circuit = None;
        let read = |reply: &ParsedReply| match reply.of_server() {
            Some(Payload::Result(result)) => {
                let decisions = reply::decisions(&result.object().unwrap_or_default());
                let digest = reply::trail_digest(&decisions);
                Ok(SeenLine { at: reply.asked, findings: Findings { digest, ..replay.findings } })
            }
            Some(Payload::Error(_)) => Err(ReplayFailure::Error),
            None => Err(ReplayFailure::NoAnswer),
        };
        let (result, seen) = self.forward(&request, retry, deadline, read).await;
        self.stats.add(Counter::Replays, usize::from(result.is_ok()));
        seen
    }
}
