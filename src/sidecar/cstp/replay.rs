//! Sends a token's hits to the server, so that its next decision gets the trail that it would have.

use std::sync::Arc;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::{
    Request, payload,
    trail::{Noted, PendingReplay, Trails},
};
use crate::{
    cache::{Credential, Deadline},
    engine::Hit,
    jsonrpc::Payload,
    method::ReadMethod,
    policy::cstp::{CstpRead, guardrails},
    sidecar::Sidecar,
    stats::Counter,
    upstream::RetryPolicy,
};

/// How a replay ended.
#[derive(PartialEq, Eq)]
enum Replayed {
    Seen,
    Error,
    NoAnswer,
}

impl Sidecar {
    /// Notes a hit for the caller's trail. False if the server has to see it now instead.
    pub(super) fn note_hit(
        self: &Arc<Self>,
        question: &CstpRead,
        hit: &Hit,
        body: &[u8],
        credential: Credential,
        request: impl Fn() -> Request,
    ) -> bool {
        let (Some(trails), Some(line), false) =
            (&self.trails, question.trail_line, hit.answer.negative)
        else {
            return true;
        };
        let replay = || match question.method {
            // A second guardrail check could use up the one probe of the server's half-open breaker.
            ReadMethod::PreAction => {
                Some((ReadMethod::Query, guardrails::search_request(body)?.into()))
            }
            method => Some((method, Bytes::copy_from_slice(body))),
        };
        let noted =
            trails.note_hit(credential, line, hit.answer.serial(), replay, self.clock.now());
        if noted == Noted::Due {
            self.replay_soon(&request());
        }
        noted != Noted::NoRoom
    }

    /// Starts on a token's pending replays, if it has any and nothing is at work on them.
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

    /// What is not sent here, because callers need the backend or it fails, is left for the record.
    async fn replay_in_background(&self, trails: &Trails, request: &Request) -> Option<()> {
        let (credential, mut may_go) = (request.credential, true);
        loop {
            let _place = trails.background.acquire().await;
            may_go &= self.upstream.is_quiet() && !self.tasks.is_closed();
            let (replay, _turn) =
                trails.next_in_background(credential, may_go, self.clock.now())?;
            let (epoch, asked) = (trails.epoch(credential), self.clock.now());
            let replayed =
                self.replay(request, &replay, RetryPolicy::Never, self.upstream.deadline()).await;
            may_go = replayed == Replayed::Seen;
            match epoch {
                _ if !may_go => trails.give_back(credential, vec![replay]),
                Some(epoch) => {
                    trails.forwarded(&credential, epoch, replay.line, replay.serial, asked)
                }
                None => {}
            }
        }
    }

    /// Sends replays in their order until one gets no answer. Returns those that the server lacks.
    pub(super) async fn replay_all(
        &self,
        request: &Request,
        pending: Vec<PendingReplay>,
        deadline: Deadline,
        caller_gone: &CancellationToken,
    ) -> Vec<PendingReplay> {
        let (mut unsent, mut last) = (Vec::new(), Replayed::Seen);
        for replay in pending {
            last = match last == Replayed::NoAnswer || caller_gone.is_cancelled() {
                true => Replayed::NoAnswer,
                false => self.replay(request, &replay, RetryPolicy::Idempotent, deadline).await,
            };
            if last != Replayed::Seen {
                unsent.push(replay);
            }
        }
        unsent
    }

    async fn replay(
        &self,
        caller: &Request,
        replay: &PendingReplay,
        retry: RetryPolicy,
        deadline: Deadline,
    ) -> Replayed {
        let mut request = caller.another(replay.method.name(), replay.request.clone());
        // Its failures must not count against the caller's own calls.
        request.outgoing.circuit = None;
        let replayed = self.forward(&request, retry, deadline).await;
        self.stats.add(Counter::Replays, usize::from(replayed.is_ok()));
        match payload(&replayed) {
            Some(Payload::Result(_)) => Replayed::Seen,
            Some(Payload::Error(_)) => Replayed::Error,
            None => Replayed::NoAnswer,
        }
    }
}
