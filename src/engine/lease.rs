//! A lease: the right to fetch one answer from the backend and store it.
//!
//! A lease notes the generations of its read's tags before the backend is asked. It stores the
//! answer only if they have not changed, so a slow read cannot store an old answer after a write.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, task::JoinHandle};

use super::{Engine, LookupOptions, State, View, rewording::Audit};
use crate::{
    cache::{
        Answer, Credential, Entry, FlightLeader, Keep, Key, Read, ReadStamp, Tag, Time, TokenEvent,
    },
    semantic::{Candidate, Phrase},
    stats::{Status, Why},
    tier::{
        record::{Record, TimedRecord},
        shared::{Claim, Commit, CommitOutcome},
        sqlite::Change,
    },
};

/// While a lease is open, equal reads wait for its answer. If it is dropped without one, they wake
/// up, and one of them gets a new lease.
pub struct Lease {
    engine: Arc<Engine>,
    key: Key,
    credential: Option<Credential>,
    /// How the answer is stored if it is an ordinary one.
    found: EntrySpec,
    /// How the answer is stored if it is a "not found", which has its own TTL and depends on more
    /// tags.
    not_found: EntrySpec,
    leader: Option<FlightLeader>,
    /// Why the lookup missed.
    pub(super) why: Why,
    /// Set if the answer will not be stored, which tells the caller more than `why` does.
    is_quarantined: bool,
    /// The read's free text, under which rewordings will find the entry.
    pub(super) phrase: Option<Arc<Phrase>>,
    /// Set if a semantic match was found but not served, so that it can be compared with the
    /// answer.
    pub(super) audit: Option<Audit>,
    /// Set if the other replicas are waiting for this lease too.
    claim: Option<Claim>,
}

/// How one kind of answer is stored.
struct EntrySpec {
    tags: Vec<Tag>,
    stamp: Arc<ReadStamp>,
    ttl: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotStored {
    #[error("a write or an invalidation overtook the lease")]
    Invalidated,
    #[error("the TTL, which counts from the start of the lease, has passed")]
    Expired,
    #[error("the value is larger than the cache, or a later one is stored")]
    NoRoom,
}

impl Lease {
    /// Starts a lease and its flight. If `view` is an error, other replicas' writes cannot be seen,
    /// so the lease will not store its answer.
    pub(super) fn begin(
        engine: &Arc<Engine>,
        state: &mut State,
        read: &Read,
        options: LookupOptions,
        view: &View,
        why: Why,
    ) -> Box<Self> {
        let now = engine.clock.now();
        let mut spec = |tags: Vec<Tag>, ttl| {
            let stamp = state.generations.stamp(&tags, now);
            let stamp = match view {
                Ok(seen) => stamp.under(seen.first(tags.len())),
                Err(_) => stamp.voided(),
            };
            EntrySpec { tags, stamp: Arc::new(stamp), ttl }
        };
        let (found, not_found) =
            (spec(read.tags.clone(), read.ttl), spec(read.all_tags(), read.negative_ttl));
        let leader = state.flights.start(
            read.key,
            options.credential,
            not_found.stamp.clone(),
            read.ttl,
            options.lease_time,
        );
        Box::new(Self {
            engine: engine.clone(),
            key: read.key,
            credential: options.credential,
            found,
            not_found,
            leader: Some(leader),
            why,
            is_quarantined: why != Why::RedisDown
                && state.generations.is_quarantined(&read.tags, now),
            phrase: None,
            audit: None,
            claim: None,
        })
    }

    pub(super) fn claimed(mut self: Box<Self>, claim: Option<Claim>) -> Box<Self> {
        self.claim = claim;
        self
    }

    pub fn status(&self) -> Status {
        Status::miss(if self.is_quarantined { Why::Quarantined } else { self.why })
    }

    /// The stamp under which the read began. It stays current until a write touches the read's
    /// tags.
    pub fn stamp(&self) -> &Arc<ReadStamp> {
        &self.found.stamp
    }

    /// Replaces the TTL, for callers that learn it only with the answer. It still counts from the
    /// start of the lease.
    pub fn set_ttl(&mut self, ttl: Duration) {
        (self.found.ttl, self.not_found.ttl) = (ttl, ttl);
    }

    /// Shortens the TTL to `most`, such as when the reply has a `max-age`.
    pub fn cap_ttl(&mut self, most: Duration) {
        (self.found.ttl, self.not_found.ttl) =
            (self.found.ttl.min(most), self.not_found.ttl.min(most));
    }

    /// Ends the lease. `keep` says who else may have the answer.
    pub async fn settle(self, keep: Keep, answer: Answer) {
        match keep {
            Keep::Store => drop(self.store(answer.into()).await),
            Keep::FollowersOnly => self.pass_on(answer.into()),
            Keep::Nobody => {}
        }
    }

    /// Stores the answer, unless a write has touched it or its TTL has passed.
    ///
    /// The reads that waited get the answer either way. That is not stale for them, because a read
    /// can join a flight only before a write to its tags has been answered.
    pub async fn store(mut self, answer: Arc<Answer>) -> Result<(), NotStored> {
        let engine = self.engine.clone();
        let stored = {
            let mut state = engine.state.lock();
            let stored = self.insert(&mut state, &answer);
            self.end_flight(&mut state, Some(answer.clone()));
            stored
        };
        // Skip the audit if a write has happened since the match was found. The two answers could
        // then differ because of the write, and not because the match was wrong.
        if let Some(audit) = self.audit.take().filter(|_| self.found.stamp.is_current()) {
            engine.finish_audit(self.key, &audit, &answer);
        }
        if let Err(NotStored::Expired | NotStored::NoRoom) = stored
            && let Some(removal) = self.remove_outdated()
        {
            let _ = removal.await;
        }
        self.publish(answer, stored?).await
    }

    /// Like [`Self::store`], but the answer is not copied to Redis or SQLite. Use it for an answer
    /// that relies on state in this process.
    pub fn store_in_memory(mut self, answer: Arc<Answer>) -> Result<(), NotStored> {
        let engine = self.engine.clone();
        let mut state = engine.state.lock();
        let stored = self.insert(&mut state, &answer);
        self.end_flight(&mut state, Some(answer));
        stored.map(drop)
    }

    /// Gives the answer to the reads that waited, and stores nothing.
    pub fn pass_on(mut self, answer: Arc<Answer>) {
        let engine = self.engine.clone();
        self.end_flight(&mut engine.state.lock(), Some(answer));
        self.remove_outdated();
    }

    /// Call this when a newer answer has come and is not stored. If this read went to the backend
    /// although an entry may exist, that entry is removed from memory and from the tiers, or later
    /// reads would go back to the older answer. Returns the task that removes it from Redis.
    fn remove_outdated(&mut self) -> Option<JoinHandle<()>> {
        if !matches!(self.why, Why::Refresh | Why::TokenUnverified) {
            return None;
        }
        let (engine, started) = (&self.engine, self.found.stamp.started());
        engine.state.lock().store.supersede(&self.key, started, engine.clock.now());
        if let Some(sqlite) = &engine.sqlite {
            sqlite.queue_optional(Change::Remove(self.key));
        }
        self.withdraw()
    }

    /// Whether to take part in a claim among replicas. An audit must ask the backend itself, and
    /// nobody should wait for an answer that cannot be stored.
    pub(super) fn may_be_shared(&self) -> bool {
        self.audit.is_none() && self.not_found.stamp.is_current()
    }

    fn spec(&self, answer: &Answer) -> &EntrySpec {
        if answer.negative { &self.not_found } else { &self.found }
    }

    /// Puts the answer in the in-memory store, and returns when it expires.
    fn insert(&self, state: &mut State, answer: &Arc<Answer>) -> Result<Time, NotStored> {
        let (now, EntrySpec { stamp, ttl, .. }) = (self.engine.clock.now(), self.spec(answer));
        let expires = stamp.started() + *ttl;
        if !stamp.is_current() {
            return Err(NotStored::Invalidated);
        }
        if now >= expires {
            state.store.supersede(&self.key, stamp.started(), now);
            return Err(NotStored::Expired);
        }
        let entry = Entry { answer: answer.clone(), stamp: ReadStamp::clone(stamp), expires };
        let moves = state.generations.moves();
        state.store.insert(self.key, entry, moves, now).then_some(expires).ok_or(NotStored::NoRoom)
    }

    /// Makes a stored answer findable by rewordings, by other replicas, and after a restart.
    async fn publish(&mut self, answer: Arc<Answer>, expires: Time) -> Result<(), NotStored> {
        let (engine, phrase) =
            (self.engine.clone(), self.phrase.take().filter(|_| !answer.negative));
        let mut free_text = None;
        if let (Some(semantic), Some(phrase)) = (&engine.semantic, &phrase) {
            semantic.index.add(Candidate { key: self.key, phrase: phrase.clone() });
            free_text = Some(semantic.save(phrase));
        }
        let unembedded = phrase
            .as_ref()
            .filter(|_| free_text.as_ref().is_some_and(|saved| saved.embedding.is_none()));

        let EntrySpec { tags, stamp, .. } = self.spec(&answer);
        let (tags, stamp) = (tags.clone(), stamp.clone());
        let commit =
            Commit { group: phrase.as_ref().map(|phrase| phrase.group), ..self.commit(&stamp) };
        let record =
            Record { key: self.key, answer, tags, versions: stamp.versions().clone(), free_text };
        let timed = TimedRecord { record, born: stamp.started(), expires };
        if engine.publish(&timed, &stamp, &commit).await == CommitOutcome::Invalidated {
            engine.state.lock().store.discard(&self.key);
            return Err(NotStored::Invalidated);
        }
        if let Some(phrase) = unembedded {
            engine.embed_later(phrase, timed, stamp, commit);
        }
        Ok(())
    }

    /// Gathers what the shared tier needs to end this lease. The claim moves into the result, so
    /// that dropping the lease does not release it again.
    fn commit(&mut self, stamp: &ReadStamp) -> Commit {
        let credential = self.credential.filter(|_| self.engine.shared.is_some());
        let accepted = credential.and_then(|credential| {
            Some(TokenEvent {
                credential,
                at: self.engine.state.lock().tokens.accepted(&credential)?,
            })
        });
        let (versions, born) = (stamp.versions().clone(), stamp.started());
        Commit { key: self.key, versions, born, group: None, claim: self.claim.take(), accepted }
    }

    /// Starts a task that releases the claim, and removes any older entry from the shared tier.
    fn withdraw(&mut self) -> Option<JoinHandle<()>> {
        let (shared, runtime) = (self.engine.shared.clone()?, Handle::try_current().ok()?);
        let commit = self.commit(&self.found.stamp.clone());
        let removal = async move {
            let _ = shared.commit(&commit, None).await;
        };
        Some(self.engine.tasks.spawn_on(removal, &runtime))
    }

    fn end_flight(&mut self, state: &mut State, answer: Option<Arc<Answer>>) {
        if let Some(leader) = self.leader.take() {
            state.flights.end(leader, answer);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(leader) = self.leader.take() {
            self.engine.state.lock().flights.end(leader, None);
        }
        if self.claim.is_some() {
            self.withdraw();
        }
    }
}
