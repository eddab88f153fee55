//! The right to fetch an answer and store it.

use std::{sync::Arc, time::Duration};

use super::{Access, Engine, State, View, rewording::Audit};
use crate::{
    cache::{Answer, Credential, Entry, Key, Lease, Pilot, Tag, Time},
    policy::{Keep, Read},
    semantic::{Candidate, Phrase},
    stats::{Status, Why},
    tier::{
        record::{Dated, Record},
        redis::{Claim, Landing, Redis},
        sqlite::Change,
    },
};

/// Equal reads wait for a fill. Dropping it unused sends them to try for themselves.
pub struct Fill {
    engine: Arc<Engine>,
    key: Key,
    credential: Option<Credential>,
    found: Terms,
    /// It covers more tags than `found`.
    not_found: Terms,
    pilot: Option<Pilot>,
    pub(super) why: Why,
    pub(super) phrase: Option<Arc<Phrase>>,
    pub(super) audit: Option<Audit>,
    /// Set if the other replicas wait for this fill too.
    pub(super) claim: Option<Claim>,
    /// It has waited for another replica's.
    pub(super) waited: bool,
}

/// On what terms one kind of answer is stored.
struct Terms {
    tags: Vec<Tag>,
    lease: Arc<Lease>,
    ttl: Duration,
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
        view: &View,
        why: Why,
    ) -> Box<Self> {
        let now = engine.clock.now();
        let mut terms = |tags: Vec<Tag>, ttl| {
            let lease = state.generations.lease(&tags, now);
            let lease = match view {
                Ok(seen) => lease.under(Redis::first(seen, tags.len())),
                Err(_) => lease.voided(),
            };
            Terms { tags, lease: Arc::new(lease), ttl }
        };
        let (found, not_found) =
            (terms(read.tags.clone(), read.ttl), terms(read.all_tags(), read.negative_ttl));
        let pilot = state.flights.start(
            read.key,
            access.credential,
            not_found.lease.clone(),
            read.ttl,
            access.fill_time,
        );
        Box::new(Self {
            engine: engine.clone(),
            key: read.key,
            credential: access.credential,
            found,
            not_found,
            pilot: Some(pilot),
            why,
            phrase: None,
            audit: None,
            claim: None,
            waited: false,
        })
    }

    pub fn status(&self) -> Status {
        Status::miss(self.why)
    }

    /// For callers that learn the TTL only with the answer. It still counts from the lease's start.
    pub fn set_ttl(&mut self, ttl: Duration) {
        (self.found.ttl, self.not_found.ttl) = (ttl, ttl);
    }

    /// Ends the fill as a policy has judged its answer.
    pub async fn settle(self, keep: Keep, answer: Answer) {
        match keep {
            Keep::Store => drop(self.store(answer.into()).await),
            Keep::Share => self.share(answer.into()),
            Keep::Nobody => {}
        }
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
        // If a write came between them, the two answers differ for that reason.
        if let Some(audit) = self.audit.take().filter(|_| self.found.lease.is_current()) {
            engine.conclude(self.key, &audit, &answer);
        }
        self.spread(answer, stored?).await
    }

    /// Gives the answer to the reads that waited, and stores nothing.
    pub fn share(mut self, answer: Arc<Answer>) {
        let engine = self.engine.clone();
        let mut state = engine.state.lock();
        self.land(&mut state, Some(answer));
        // What was stored is now known to be out of date.
        if matches!(self.why, Why::Refresh | Why::NotAdmitted) {
            state.store.supersede(&self.key, self.found.lease.started(), engine.clock.now());
            drop(state);
            self.withdraw();
            if let Some(sqlite) = &engine.sqlite {
                sqlite.note(Change::Remove(self.key));
            }
        }
    }

    /// Whether another replica's answer to the same question would do.
    pub(super) fn may_be_shared(&self) -> bool {
        self.audit.is_none() && self.not_found.lease.is_current()
    }

    fn terms(&self, answer: &Answer) -> &Terms {
        if answer.negative { &self.not_found } else { &self.found }
    }

    /// Returns the entry's deadline.
    fn insert(&self, state: &mut State, answer: &Arc<Answer>) -> Result<Time, NotStored> {
        let (now, Terms { lease, ttl, .. }) = (self.engine.clock.now(), self.terms(answer));
        let expires = lease.started() + *ttl;
        if !lease.is_current() {
            return Err(NotStored::Overtaken);
        }
        if now >= expires {
            state.store.supersede(&self.key, lease.started(), now);
            return Err(NotStored::Expired);
        }
        let entry = Entry { answer: answer.clone(), lease: Lease::clone(lease), expires };
        let moves = state.generations.moves();
        state.store.insert(self.key, entry, moves, now).then_some(expires).ok_or(NotStored::NoRoom)
    }

    /// Makes a stored answer findable by rewordings, by other replicas, and after a restart.
    async fn spread(&mut self, answer: Arc<Answer>, expires: Time) -> Result<(), NotStored> {
        let (engine, phrase) =
            (self.engine.clone(), self.phrase.take().filter(|_| !answer.negative));
        let mut wording = None;
        if let (Some(semantic), Some(phrase)) = (&engine.semantic, &phrase) {
            semantic.index.add(Candidate { key: self.key, phrase: phrase.clone() });
            wording = Some(semantic.save(phrase));
        }
        let unembedded = phrase
            .as_ref()
            .filter(|_| wording.as_ref().is_some_and(|saved| saved.embedding.is_none()));

        let Terms { tags, lease, .. } = self.terms(&answer);
        let (tags, lease) = (tags.clone(), lease.clone());
        let landing =
            Landing { group: phrase.as_ref().map(|phrase| phrase.group), ..self.landing(&lease) };
        let record =
            Record { key: self.key, answer, tags, versions: lease.versions().clone(), wording };
        let dated = Dated { record, born: lease.started(), expires };
        if !engine.publish(&dated, &lease, &landing).await {
            engine.state.lock().store.discard(&self.key);
            return Err(NotStored::Overtaken);
        }
        if let Some(phrase) = unembedded {
            engine.embed_later(phrase, dated, lease, landing);
        }
        Ok(())
    }

    /// What Redis needs to end this fill. It takes the claim with it.
    fn landing(&mut self, lease: &Lease) -> Landing {
        let credential = self.credential.filter(|_| self.engine.redis.is_some());
        let accepted = credential.and_then(|credential| {
            Some((credential, self.engine.state.lock().admissions.accepted(&credential)?))
        });
        let (versions, born) = (lease.versions().clone(), lease.started());
        Landing { key: self.key, versions, born, group: None, claim: self.claim.take(), accepted }
    }

    /// Gives up the claim, and removes any older entry from Redis.
    fn withdraw(&mut self) {
        if let (Some(redis), Ok(runtime)) =
            (self.engine.redis.clone(), tokio::runtime::Handle::try_current())
        {
            let landing = self.landing(&self.found.lease.clone());
            self.engine.tasks.spawn_on(async move { redis.land(&landing, None).await }, &runtime);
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
        if self.claim.is_some() {
            self.withdraw();
        }
    }
}
