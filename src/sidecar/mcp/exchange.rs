//! Follows a forwarded message until its reply comes, and then stores the answer or ends the write.

use std::{sync::Arc, time::Duration};

use super::{Mcp, read::Fetch};
use crate::{
    cache::{Credential, Effect, Label, Time},
    engine::WriteGuard,
    jsonrpc::{Id, Payload},
    policy::mcp::{Topic, reply},
    stats::Status,
    upstream::Circuit,
};

/// A message that is forwarded to the server. End it with [`Self::answered`] or [`Self::ended`]. If
/// it is dropped instead, nothing is stored, and a write counts as one of unknown effect.
#[must_use]
pub struct Exchange {
    pub(super) mcp: Arc<Mcp>,
    /// The id of the response that is due. A notification or a batch has none.
    pub id: Option<Id>,
    pub status: Status,
    pub(super) topic: Topic,
    pub(super) label: Label,
    pub(super) credential: Option<Credential>,
    /// How long the server allows its answer to be reused.
    pub(super) max_age: Option<Duration>,
    pub(super) asked: Time,
    pub(super) role: Role,
}

pub(super) enum Role {
    Read(Box<Fetch>),
    Write(WriteGuard),
    Pass,
}

impl Exchange {
    pub fn is_write(&self) -> bool {
        matches!(self.role, Role::Write(_))
    }

    /// False for a subscription, which lasts until the client ends it.
    pub fn ends_by_itself(&self) -> bool {
        self.topic != Topic::Subscription
    }

    /// Whether the message may be sent again after a failure.
    pub fn is_idempotent(&self) -> bool {
        matches!(&self.role, Role::Read(fetch) if fetch.is_idempotent())
    }

    pub fn circuit(&self) -> Option<Circuit> {
        self.credential.map(|credential| Circuit::new(credential, &self.label.name))
    }

    /// Keeps the reply from being stored or shared. Equal reads that wait for it then ask the
    /// server themselves.
    pub fn keep_private(&mut self) {
        if matches!(self.role, Role::Read(..)) {
            self.role = Role::Pass;
        }
    }

    /// Ends the exchange with the server's response.
    pub async fn answered(mut self, payload: Payload<'_>) {
        let Payload::Result(result) = payload else {
            if let Some(credential) = self.credential.filter(|_| payload.may_refuse_token()) {
                self.mcp.sidecar.engine.refuse(&credential).await;
            }
            let effect =
                if payload.is_final() || !self.is_write() { Effect::Done } else { Effect::Unknown };
            return self.ended(effect).await;
        };
        let (mcp, members) = (self.mcp.clone(), result.object().unwrap_or_default());
        let (sidecar, categories) = (&mcp.sidecar, &mcp.sidecar.cstp.categories);
        if let Some(credential) =
            self.credential.filter(|_| members.first_truthy(&["isError"]).is_none())
        {
            sidecar.engine.accept(credential, &self.label.name, self.asked);
        }
        mcp.invalidate(&mcp.policy.learn(&self.topic, &members, categories)).await;

        match std::mem::replace(&mut self.role, Role::Pass) {
            Role::Read(fetch) => {
                let cost = sidecar.clock.now().since(self.asked);
                fetch.settle(&mcp, result, cost, self.max_age).await;
            }
            // The server has only started a task, so the write may land at any time.
            Role::Write(guard) if reply::is_task(&members) => guard.finish(Effect::Unknown).await,
            role => Self { role, ..self }.ended(Effect::Done).await,
        }
    }

    /// Ends the exchange without storing anything. `effect` is what a write is known to have done.
    pub async fn ended(self, effect: Effect) {
        match self.role {
            Role::Write(guard) => {
                let cancelled =
                    self.id.and_then(|id| self.mcp.cancelled.lock().pop(&(self.credential, id)));
                let may_go_on = effect == Effect::Done && cancelled.is_some();
                guard.finish(if may_go_on { Effect::Unknown } else { effect }).await;
            }
            // The client has asked about a task, and may just have learnt that a write has landed.
            _ if self.topic == Topic::Task && effect == Effect::Done => {
                self.mcp.drop_everything().await
            }
            _ => {}
        }
    }
}
