//! A write: the caller's trail is replayed, the write is sent once, and what it touches is dropped.

use std::sync::Arc;

use super::{Forwarded, Request, payload};
use crate::{
    cache::Effect,
    json::Json,
    jsonrpc::Payload,
    policy::cstp::Write,
    sidecar::{
        Sidecar,
        trail::{PendingReplay, Recording},
    },
    stats::Counter,
    upstream::{self, RetryPolicy},
};

impl Sidecar {
    /// Detached, because the server finishes a write whose caller has hung up.
    pub(super) async fn write(self: &Arc<Self>, write: Write, request: Request) -> Forwarded {
        let sidecar = self.clone();
        self.detached(async move {
            let trails = sidecar.trails.as_ref().filter(|_| write.takes_trail);
            let Some(recording) = trails.map(|trails| trails.begin_record(request.credential))
            else {
                return sidecar.send_write(&write, &request).await.1;
            };
            let (unsent, covered) = sidecar.replay(&recording, &write, &request).await;
            let (effect, forwarded) = sidecar.send_write(&write, &request).await;
            if effect == Effect::None {
                // A blocked `preAction` records nothing, but it has made its search.
                let covered = covered.into_iter().filter(|_| payload(&forwarded).is_none());
                recording.give_back(unsent.into_iter().chain(covered).collect());
            } else if !unsent.is_empty() {
                tracing::warn!(
                    reads = unsent.len(),
                    "a decision was recorded without all of its trail"
                );
                sidecar.stats.add(Counter::ReplaysLost, unsent.len());
            }
            forwarded
        })
        .await
    }

    async fn send_write(&self, write: &Write, request: &Request) -> (Effect, Forwarded) {
        let guard = self.engine.begin_write(&write.tags).await;
        let forwarded = self.forward(request, RetryPolicy::Never, self.upstream.deadline()).await;
        let payload = payload(&forwarded);
        let ran = !payload.is_some_and(|payload| write.is_disproved_by(payload));
        let effect = if ran { upstream::effect(&forwarded) } else { Effect::None };
        guard.finish(effect).await;

        if let (Some(category), Some(Payload::Result(result))) = (&write.records, payload)
            && let Some(id) =
                result.object().and_then(|result| result.first_truthy(&["id", "decisionId"]))
            && let Some(id) = Json::string(id)
        {
            self.cstp.categories.learn(&id, category);
        }
        (effect, forwarded)
    }

    /// Sends the token's hits to the server, in order. Returns those that could not be sent, and
    /// the one that needs no replay because the write makes the same search itself.
    async fn replay(
        &self,
        recording: &Recording<'_>,
        write: &Write,
        request: &Request,
    ) -> (Vec<PendingReplay>, Vec<PendingReplay>) {
        let deadline = self.upstream.deadline();
        // A second record that went first would take part of this one's trail.
        let _turn = recording.gate.lock().await;
        let pending = recording.take_pending(self.clock.now());
        let (covered, pending): (Vec<_>, Vec<_>) =
            pending.into_iter().partition(|replay| Some(replay.line) == write.trail_line);

        let (mut unsent, mut pending) = (Vec::new(), pending.into_iter());
        for replay in pending.by_ref() {
            let retry =
                if replay.idempotent { RetryPolicy::Idempotent } else { RetryPolicy::Never };
            let replayed =
                self.forward(&request.with_body(replay.request.clone()), retry, deadline).await;
            self.stats.add(Counter::Replays, usize::from(replayed.is_ok()));
            match payload(&replayed) {
                Some(Payload::Result(_)) => {}
                Some(Payload::Error(_)) => unsent.push(replay),
                // More failures could open the breaker, and so fail the write.
                None => {
                    unsent.push(replay);
                    break;
                }
            }
        }
        unsent.extend(pending);
        (unsent, covered)
    }
}
