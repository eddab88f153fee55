//! The right to fetch an answer and store it.

use std::{sync::Arc, time::Duration};

use super::{Access, Engine, State, rewording::Audit};
use crate::{
    cache::{Answer, Entry, Key, Lease, Pilot},
    policy::Read,
    semantic::{Candidate, Phrase},
    stats::{Status, Why},
};

/// Equal reads wait for a fill. Dropping it unused sends them to try for themselves.
pub struct Fill {
    engine: Arc<Engine>,
    key: Key,
    lease: Lease,
    /// On the tags of a "not found" too. It covers `lease`.
    wider_lease: Arc<Lease>,
    ttl: Duration,
    negative_ttl: Duration,
    pilot: Option<Pilot>,
    pub(super) why: Why,
    pub(super) phrase: Option<Arc<Phrase>>,
    pub(super) audit: Option<Audit>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotStored {
    #[error("a write or an invalidation overtook the lease")]
    Overtaken,
    #[error("the TTL, which counts from the start of the lease, has passed")]
    Expired,
    #[error("the value is larger than the cache, or a later one is stored")]
    NoRoom,
}

impl Fill {
    pub(super) fn begin(
        engine: &Arc<Engine>,
        state: &mut State,
        read: &Read,
        access: Access,
        why: Why,
    ) -> Box<Self> {
        let now = engine.clock.now();
        let lease = state.generations.lease(&read.tags, now);
        let wider_lease = Arc::new(match read.negative_tags.as_slice() {
            [] => lease.clone(),
            more => state.generations.lease(&[&read.tags, more].concat(), now),
        });
        let pilot = state.flights.start(
            read.key,
            access.credential,
            wider_lease.clone(),
            read.ttl,
            access.fill_time,
        );
        Box::new(Self {
            engine: engine.clone(),
            key: read.key,
            lease,
            wider_lease,
            ttl: read.ttl,
            negative_ttl: read.negative_ttl,
            pilot: Some(pilot),
            why,
            phrase: None,
            audit: None,
        })
    }

    pub fn status(&self) -> Status {
        Status::miss(self.why)
    }

    /// For callers that learn the TTL only with the answer. It still counts from the lease's start.
    pub fn set_ttl(&mut self, ttl: Duration) {
        (self.ttl, self.negative_ttl) = (ttl, ttl);
    }

    /// Stores the answer if it is still fresh. The reads that waited get it in any case: they
    /// joined before any write that overtook it was answered.
    pub async fn store(mut self, answer: Arc<Answer>) -> Result<(), NotStored> {
        let engine = self.engine.clone();
        let stored = {
            let mut state = engine.state.lock();
            let stored = self.insert(&mut state, &answer);
            self.land(&mut state, Some(answer.clone()));
            stored
        };
        self.conclude_audit(&answer);
        if let (Ok(()), false, Some(semantic), Some(phrase)) =
            (stored, answer.negative, &engine.semantic, self.phrase.take())
        {
            semantic.add(Candidate { key: self.key, phrase });
        }
        stored
    }

    /// Gives the answer to the reads that waited, and stores nothing.
    pub fn share(mut self, answer: Arc<Answer>) {
        let engine = self.engine.clone();
        let mut state = engine.state.lock();
        // After a refresh, what was stored is known to be out of date.
        state.store.supersede(&self.key, self.lease.started(), engine.clock.now());
        self.land(&mut state, Some(answer));
    }

    fn insert(&self, state: &mut State, answer: &Arc<Answer>) -> Result<(), NotStored> {
        let now = self.engine.clock.now();
        let (lease, ttl) = match answer.negative {
            true => (&*self.wider_lease, self.negative_ttl),
            false => (&self.lease, self.ttl),
        };
        let expires = lease.started() + ttl;
        if !lease.is_current() {
            return Err(NotStored::Overtaken);
        }
        if now >= expires {
            state.store.supersede(&self.key, lease.started(), now);
            return Err(NotStored::Expired);
        }
        let entry = Entry { answer: answer.clone(), lease: lease.clone(), expires };
        let moves = state.generations.moves();
        state.store.insert(self.key, entry, moves, now).then_some(()).ok_or(NotStored::NoRoom)
    }

    fn conclude_audit(&mut self, answer: &Answer) {
        // If a write came between them, the two answers differ for that reason.
        if let Some(audit) = self.audit.take().filter(|_| self.lease.is_current()) {
            self.engine.conclude(self.key, &audit, answer);
        }
    }

    fn land(&mut self, state: &mut State, answer: Option<Arc<Answer>>) {
        if let Some(pilot) = self.pilot.take() {
            state.flights.end(pilot, answer);
        }
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        if let Some(pilot) = self.pilot.take() {
            self.engine.state.lock().flights.end(pilot, None);
        }
    }
}
