//! A write: the caller's trail is replayed, the write is sent once, and what it touches is dropped.

use std::sync::Arc;

use http::StatusCode;
use tokio_util::sync::CancellationToken;

use super::{Request, UpstreamResult, payload, trail::Trails};
use crate::{
    cache::{Deadline, Effect},
    json::Json,
    jsonrpc::Payload,
    policy::cstp::Write,
    sidecar::Sidecar,
    stats::Counter,
    upstream::{self, RetryPolicy},
};

impl Sidecar {
    /// Detached, because the server finishes a write whose caller has hung up.
    pub(super) async fn write(self: &Arc<Self>, write: Write, request: Request) -> UpstreamResult {
        let (sidecar, caller_gone) = (self.clone(), CancellationToken::new());
        let _caller = caller_gone.clone().drop_guard();
        self.detached(async move {
            let Some(trails) = sidecar.trails.as_ref().filter(|_| write.takes_trail) else {
                return sidecar.send_write(&write, &request).await.1;
            };
            let forwarded = sidecar.record(trails, &write, &request, &caller_gone).await;
            sidecar.replay_soon(&request);
            forwarded
        })
        .await
    }

    /// Sends a write that takes the token's trail, once the server has the trail's hits.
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
        // A replay that is under way belongs to this record, and so does what another would take.
        let (turn, waited) = match recording.gate.try_lock() {
            Ok(turn) => (Some(turn), false),
            Err(_) => (deadline.run(recording.gate.lock()).await, true),
        };
        // The write makes the search of its own line itself.
        let pending = recording.take_pending(self.clock.now()).into_iter();
        let (covered, pending): (Vec<_>, Vec<_>) =
            pending.partition(|replay| Some(replay.line) == write.trail_line);
        let waited = waited || !pending.is_empty();
        let mut unsent = self.replay_all(request, pending, deadline, caller_gone).await;
        drop(turn);

        let (effect, forwarded) = match waited && caller_gone.is_cancelled() {
            // Its caller has given up, and may well send it again. Nobody reads this reply.
            true => (Effect::None, Err(self.upstream.timed_out(&request.outgoing))),
            false => self.send_write(write, request).await,
        };
        if effect == Effect::None {
            // A blocked `preAction` records nothing, but it has made its search.
            unsent.extend(covered.into_iter().filter(|_| payload(&forwarded).is_none()));
            trails.give_back(credential, unsent);
        } else if !unsent.is_empty() {
            tracing::warn!(
                reads = unsent.len(),
                "a decision was recorded without all of its trail"
            );
            self.stats.add(Counter::ReplaysLost, unsent.len());
        }
        forwarded
    }

    async fn send_write(&self, write: &Write, request: &Request) -> (Effect, UpstreamResult) {
        let guard = self.engine.begin_write(&write.tags).await;
        let forwarded = self.forward(request, RetryPolicy::Never, self.upstream.deadline()).await;
        let payload = payload(&forwarded);
        let effect = match payload {
            Some(payload) if write.is_disproved_by(payload) => Effect::None,
            _ => effect(&forwarded),
        };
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
}

/// A JSON-RPC response comes from the server when it is through, unless it is a gateway's own.
fn effect(forwarded: &UpstreamResult) -> Effect {
    let Ok(reply) = forwarded else { return upstream::effect(forwarded) };
    let payload = reply.body().whole().and_then(|body| Payload::parse(body));
    // The codes that the CSTP server defines beside the standard ones.
    let is_servers = |payload: Payload| matches!(payload.error_code(), Some(-32008..=-32001));
    match (reply.status(), payload) {
        (StatusCode::OK, Some(payload)) if !payload.is_final() && !is_servers(payload) => {
            Effect::Unknown
        }
        (StatusCode::INTERNAL_SERVER_ERROR, Some(payload)) if payload.is_final() => Effect::Done,
        _ => upstream::effect(forwarded),
    }
}
