//! Sends a write to the backend once, and drops the entries that it may have changed.
//!
//! A write that records a decision takes the caller's deliberation trail with it. The hits that
//! the trail still lacks are replayed first, or the decision would lose its links to them.

use std::sync::Arc;

use http::StatusCode;
use tokio_util::sync::CancellationToken;

use super::{
    forward::{ParsedReply, Request},
    trail::Trails,
};
use crate::{
    cache::{Deadline, Effect},
    json::Json,
    jsonrpc::Payload,
    policy::cstp::Write,
    sidecar::Sidecar,
    stats::Counter,
    upstream::{self, RetryPolicy, UpstreamResult},
};

/// How a write ended.
struct WriteOutcome {
    result: UpstreamResult,
    effect: Effect,
    /// Whether the server itself answered, with a result or an error.
    is_answered: bool,
}

impl Sidecar {
    /// The write goes on if its caller hangs up. The server finishes it in that case too, and the
    /// entries must be dropped when it has.
    pub(super) async fn write(self: &Arc<Self>, write: Write, request: Request) -> UpstreamResult {
        let (sidecar, caller_gone) = (self.clone(), CancellationToken::new());
        let _caller = caller_gone.clone().drop_guard();
        self.detached(async move {
            let Some(trails) = sidecar.trails.as_ref().filter(|_| write.takes_trail) else {
                return sidecar.send_write(&write, &request).await.result;
            };
            let result = sidecar.record(trails, &write, &request, &caller_gone).await;
            // Hits that came during the record were not replayed, and belong to the next one.
            sidecar.replay_soon(&request);
            result
        })
        .await
    }

    /// Replays the hits that the token's trail lacks, and then sends the write that takes it.
    async fn record(
        &self,
        trails: &Trails,
        write: &Write,
        request: &Request,
        caller_gone: &CancellationToken,
    ) -> UpstreamResult {
        let (credential, deadline) =
            (request.credential, Deadline::after(self.settings.timeout / 2));
        let recording = trails.begin_record(credential, self.clock.now());
        // A background replay or another record of this token may be sending hits now. Wait for
        // it, or those hits would reach the server after this decision and be missing from it.
        let (turn, waited) = match recording.replay_lock.try_lock() {
            Ok(turn) => (Some(turn), false),
            Err(_) => (deadline.run(recording.replay_lock.lock()).await, true),
        };
        let now = self.clock.now();
        let (in_trail, pending): (Vec<_>, Vec<_>) =
            recording.take_pending(now).into_iter().partition(|replay| replay.is_in_trail(now));
        // A recording `preAction` runs a search itself, so a hit on that search needs no replay.
        let (same_search, pending): (Vec<_>, Vec<_>) =
            pending.into_iter().partition(|replay| Some(replay.line) == write.trail_line);
        let waited = waited || !pending.is_empty();
        let mut unsent = self.replay_all(request, pending, deadline, caller_gone).await;
        drop(turn);

        let outcome = if waited && caller_gone.is_cancelled() {
            // The caller gave up during the replays and may send the write again, so sending it
            // now could record the decision twice. Nobody reads this error.
            let result = Err(self.upstream.timed_out(&request.outgoing));
            WriteOutcome { result, effect: Effect::None, is_answered: false }
        } else {
            self.send_write(write, request).await
        };
        if outcome.effect == Effect::None {
            // Nothing was recorded, so the unsent hits wait for the next record. A `preAction`
            // that the server answered was blocked by a guardrail, but it has run its search.
            unsent.extend(same_search.into_iter().filter(|_| !outcome.is_answered));
            // The server may have forgotten these lines by the time of the next record.
            unsent.extend(in_trail);
            trails.give_back(credential, unsent);
        } else if !unsent.is_empty() {
            tracing::warn!(
                reads = unsent.len(),
                "a decision was recorded without all of its trail"
            );
            self.stats.add(Counter::ReplaysLost, unsent.len());
        }
        outcome.result
    }

    async fn send_write(&self, write: &Write, request: &Request) -> WriteOutcome {
        let guard = self.engine.begin_write(&write.tags).await;
        let read = |reply: &ParsedReply| {
            let payload = reply.of_server();
            if let (Some(category), Some(Payload::Result(result))) = (&write.records, payload)
                && let Some(id) =
                    result.object().and_then(|result| result.first_truthy(&["id", "decisionId"]))
                && let Some(id) = Json::string(id)
            {
                self.cstp.categories.learn(&id, category);
            }
            (effect(write, reply), payload.is_some())
        };
        let (result, (effect, is_answered)) =
            self.forward(request, RetryPolicy::Never, self.upstream.deadline(), read).await;
        guard.finish(effect).await;
        WriteOutcome { result, effect, is_answered }
    }
}

/// What a write has done, going by its reply's body where that says more than the status.
fn effect(write: &Write, reply: &ParsedReply) -> Effect {
    // These are the codes that the CSTP server defines beside the standard ones.
    let has_cstp_code = |payload: Payload| matches!(payload.error_code(), Some(-32008..=-32001));
    match reply.status().zip(reply.payload) {
        Some((StatusCode::OK, payload)) if write.is_disproved_by(payload) => Effect::None,
        // An error with an unknown code may be a gateway's time-out, while the server works on.
        Some((StatusCode::OK, payload)) if !payload.is_final() && !has_cstp_code(payload) => {
            Effect::Unknown
        }
        // A standard JSON-RPC reply comes from a server that has finished, even with this status.
        Some((StatusCode::INTERNAL_SERVER_ERROR, payload)) if payload.is_final() => Effect::Done,
        _ => upstream::effect(reply.result),
    }
}
