//! The caching logic that every protocol shares. The engine never calls the backend; its caller
//! does.
//!
//! A read calls [`Engine::lookup`], and gets either an answer or a [`Lease`], which is the right to
//! fetch one and store it. A lookup takes these steps:
//!
//! 1. If there are replicas, ask the shared tier for the versions of the read's tags.
//! 2. Check that the backend has accepted the caller's token recently.
//! 3. Look for a live entry under the read's key.
//! 4. Otherwise wait for an equal read that is already in flight, if there is one.
//! 5. Otherwise take a lease, and look for an entry whose question is a rewording of this one.
//! 6. If there are replicas, claim the key, or wait for the replica that has claimed it.
//!
//! A write is bracketed by [`Engine::begin_write`] and [`WriteGuard::finish`].

mod explain;
mod lease;
mod revise;
mod rewording;
mod sweep;
mod tiers;
mod write;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use self::tiers::{ClaimOutcome, View};
pub use self::{
    explain::Explanation,
    lease::{Lease, NotStored},
    write::WriteGuard,
};
use crate::{
    cache::{
        Absence, AcceptedTokens, Answer, Capacity, Clock, Credential, Deadline, Flight, Flights,
        Found, Generations, Key, Read, Store, Time, Versions,
    },
    config::Settings,
    semantic::{ModelState, Semantic, guard::SynonymError},
    stats::{Counter, Gauges, Outcome, Stats, Status, Why},
    tier::{
        redis::Redis,
        shared::SharedTier,
        sqlite::{InUse, Sqlite},
    },
};

/// A read waits for at most this many other callers' fetches. If they all fail, it calls the
/// backend itself, so that the callers of a failing backend do not take turns one by one.
const MAX_WAITS: usize = 2;

pub struct Engine {
    pub settings: Arc<Settings>,
    pub clock: Clock,
    pub stats: Arc<Stats>,
    state: Mutex<State>,
    semantic: Option<Semantic>,
    shared: Option<Arc<dyn SharedTier>>,
    sqlite: Option<Sqlite>,
    /// Background work that no caller waits for, such as updates of the tiers. Shutdown waits for
    /// it.
    tasks: TaskTracker,
}

/// These are under one lock, so that no write can come between a check of freshness and the action
/// that depends on it. The lock is never held across an `await`.
struct State {
    store: Store,
    generations: Generations,
    flights: Flights,
    tokens: AcceptedTokens,
}

/// What the engine needs to know of a lookup's caller.
#[derive(Clone, Copy, Debug)]
pub struct LookupOptions {
    /// The caller's token, which the backend must have accepted before it gets a hit. It is `None`
    /// if the sidecar has authorised the caller in another way.
    pub credential: Option<Credential>,
    /// Set to ignore any stored answer, and replace it with a new one.
    pub refresh: bool,
    /// If this caller gets a lease, how long equal reads may wait for its answer.
    pub lease_time: Duration,
}

pub enum Lookup {
    /// An answer from the store, or from an equal read that was in flight.
    Hit(Hit),
    /// The caller must fetch the answer, and then hand it to the lease.
    Miss(Box<Lease>),
}

#[derive(Clone, Debug)]
pub struct Hit {
    pub answer: Arc<Answer>,
    pub status: Status,
    /// The key of the entry that holds the answer. For a semantic hit, it is not the read's own
    /// key.
    key: Key,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Synonyms(#[from] SynonymError),
    #[error(transparent)]
    File(#[from] InUse),
}

/// What a lookup must do next, as decided under the engine's lock.
enum Step {
    Found(Found),
    Wait(Flight),
    Fetch(Box<Lease>),
}

impl Engine {
    pub async fn start(
        settings: Arc<Settings>,
        clock: Clock,
        stats: Arc<Stats>,
    ) -> Result<Arc<Self>, StartError> {
        let capacity =
            Capacity { entries: settings.max, bytes: settings.max_bytes, idle: settings.idle };
        let state = Mutex::new(State {
            store: Store::new(capacity),
            generations: Generations::default(),
            flights: Flights::default(),
            tokens: AcceptedTokens::default(),
        });
        let semantic = Semantic::start(&settings, &stats)?;
        let file = Sqlite::open(&settings, &clock, stats.clone())?;
        let (sqlite, saved) = file.map(|file| (file.sqlite, file.saved)).unzip();
        let shared = Redis::start(&settings, clock.clone(), stats.clone()).await;
        let shared = shared.map(|redis| Arc::new(redis) as _);
        let engine = Self {
            settings,
            clock,
            stats,
            state,
            semantic,
            shared,
            sqlite,
            tasks: TaskTracker::new(),
        };
        if let Some(saved) = saved {
            engine.restore(saved);
        }
        Ok(Arc::new(engine))
    }

    /// Returns an answer, or the right to fetch one. It may first wait for an equal read in flight.
    pub async fn lookup(self: &Arc<Self>, read: &Read, options: LookupOptions) -> Lookup {
        let (mut waits, mut waited_elsewhere) = (0, false);
        loop {
            // The futures of the rarer steps are boxed, because they would otherwise enlarge this
            // function's own future, and so slow down every plain hit.
            let view = match self.shared.as_deref() {
                Some(shared) => Box::pin(self.consult(shared, read, options)).await,
                None => Ok(Versions::default()),
            };
            let may_wait = waits < MAX_WAITS && !options.refresh;
            match self.step(read, options, &view, may_wait) {
                Step::Found(found) if waited_elsewhere && found.similarity.is_none() => {
                    return collapsed(found.answer, read);
                }
                Step::Found(found) => return self.serve(read, options, &view, found),
                Step::Wait(flight) => {
                    self.stats.count(Counter::Waits);
                    let left = flight.deadline.since(self.clock.now());
                    if let Ok(Some(answer)) = Box::pin(timeout(left, flight.answer())).await {
                        return collapsed(answer, read);
                    }
                }
                Step::Fetch(mut lease) => {
                    if let Some(hit) = Box::pin(self.find_rewording(read, &view, &mut lease)).await
                    {
                        return Lookup::Hit(hit);
                    }
                    let shared =
                        self.shared.as_deref().filter(|_| may_wait && lease.may_be_shared());
                    let Some(shared) = shared else { return Lookup::Miss(lease) };
                    match Box::pin(self.claim(shared, read, options, lease.why)).await {
                        ClaimOutcome::Fetch(claim) => return Lookup::Miss(lease.claimed(claim)),
                        ClaimOutcome::Stored { waited } => waited_elsewhere = waited,
                    }
                }
            }
            waits += 1;
        }
    }

    /// Like [`Self::lookup`], but an answer older than `max_age` is refreshed instead of served,
    /// and waiting ends at `deadline`. Returns `None` if the deadline passes.
    pub async fn lookup_within(
        self: &Arc<Self>,
        read: &Read,
        mut options: LookupOptions,
        max_age: Option<Duration>,
        deadline: Deadline,
    ) -> Option<Lookup> {
        loop {
            match deadline.run(self.lookup(read, options)).await? {
                Lookup::Hit(hit) if max_age.is_some_and(|most| hit.status.age > most) => {
                    options.refresh = true;
                }
                lookup => return Some(lookup),
            }
        }
    }

    /// Records that the backend accepted a token: it gave a real result to a call of `method` that
    /// was sent at `asked`.
    pub fn accept(&self, credential: Credential, method: &str, asked: Time) {
        let is_news = self.state.lock().tokens.accept_for(credential, method, asked);
        if is_news {
            self.publish_acceptance(credential, asked);
        }
    }

    /// Records that the backend refused a token. When this returns, the token gets no more hits.
    pub async fn refuse(&self, credential: &Credential) {
        let was_accepted = {
            let tokens = &mut self.state.lock().tokens;
            let accepted = tokens.accepted(credential);
            tokens.refuse(*credential, self.clock.now());
            accepted.is_some()
        };
        self.publish_refusal(*credential, was_accepted).await;
    }

    /// Returns a hit's answer in another encoding, such as protobuf. The first hit runs `encode`,
    /// and the result is kept with the entry, where it counts against the byte limit.
    pub fn encoded<E>(
        &self,
        hit: &Hit,
        encode: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Bytes, E> {
        if let Some(encoded) = hit.answer.encoded.get() {
            return Ok(encoded.clone());
        }
        let encoded = Bytes::from(encode()?.into_boxed_slice());
        if hit.answer.encoded.set(encoded.clone()).is_ok() {
            let now = self.clock.now();
            self.state.lock().store.charge(&hit.key, hit.answer.serial(), encoded.len(), now);
        }
        Ok(encoded)
    }

    /// The state of the embedding model, or `None` if semantic matching is off.
    pub fn model(&self) -> Option<ModelState> {
        self.semantic.as_ref().map(|semantic| semantic.embeddings.model())
    }

    pub fn gauges(&self, breaker_open: bool) -> Gauges {
        let semantic_mode = self
            .semantic
            .as_ref()
            .map_or("off", |semantic| if semantic.serves { "on" } else { "shadow" });
        let model = match self.model() {
            None => "unused",
            Some(ModelState::Loading) => "loading",
            Some(ModelState::Ready(_)) => "ready",
            Some(ModelState::Missing) => "missing",
        };
        self.sweep_if_small();
        let store = &self.state.lock().store;
        let (entries, bytes, removals) = (store.len(), store.bytes(), store.removals());
        Gauges {
            enabled: self.settings.enabled,
            entries,
            max_entries: self.settings.max,
            bytes,
            removals,
            breaker_open,
            semantic_mode,
            model,
            redis: self.shared.as_ref().map(|shared| shared.is_trusted()),
            persistence: self
                .settings
                .persist
                .as_ref()
                .map(|_| self.sqlite.as_ref().is_some_and(Sqlite::is_working)),
        }
    }

    /// For tests: panics if the store's counts are wrong, or it exceeds a limit.
    pub fn validate(&self) {
        self.state.lock().store.validate();
    }

    /// For tests: whether any lease is still open.
    pub fn has_flights(&self) -> bool {
        !self.state.lock().flights.is_empty()
    }

    /// Takes steps 2 to 4 of a lookup, and starts a lease if they find nothing.
    fn step(
        self: &Arc<Self>,
        read: &Read,
        options: LookupOptions,
        view: &View,
        may_wait: bool,
    ) -> Step {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let unverified = state.unverified(options.credential, read, now);
        let why = match view {
            Err(why) => *why,
            Ok(_) if options.refresh => Why::Refresh,
            Ok(_) if unverified.is_some() => Why::TokenUnverified,
            Ok(seen) => match state.store.get(&read.key, now) {
                // Another caller's match has left an alias, but this read takes no rewording.
                Ok(found) if found.similarity.is_some() && read.free_text.is_none() => {
                    Why::Absent(Absence::Unknown)
                }
                Ok(found) if seen.confirms(&found.versions) => return Step::Found(found),
                Ok(found) => {
                    state.store.discard(&found.key);
                    Why::Absent(Absence::Invalidated)
                }
                Err(absence) => Why::Absent(absence),
            },
        };
        let seen = view.as_ref().ok().filter(|_| may_wait);
        let flight = seen.and_then(|seen| state.flights.find(read.key, unverified, seen, now));
        // An unverified caller may join a flight of its own token, because that call's success
        // shows that the token is good. It shows nothing if the call was sent before the token's
        // last refusal.
        let refused = unverified.and_then(|credential| state.tokens.refused(&credential));
        match flight.filter(|flight| refused.is_none_or(|refused| flight.started() > refused)) {
            Some(flight) => Step::Wait(flight),
            None => Step::Fetch(Lease::begin(self, &mut state, read, options, view, why)),
        }
    }
}

impl State {
    /// Returns the credential if it must get no hit, because the backend has not accepted it within
    /// the read's TTL.
    fn unverified(
        &self,
        credential: Option<Credential>,
        read: &Read,
        now: Time,
    ) -> Option<Credential> {
        credential.filter(|credential| {
            !self.tokens.is_accepted(credential, &read.label.name, read.ttl, now)
        })
    }
}

impl Hit {
    fn new(found: Found) -> Self {
        let (outcome, why) = match found.similarity {
            Some(_) => (Outcome::Semantic, Why::Reworded),
            None if found.answer.negative => (Outcome::Negative, Why::Stored),
            None => (Outcome::Exact, Why::Stored),
        };
        let status = Status {
            outcome,
            why,
            age: found.age,
            similarity: found.similarity,
            saved: found.answer.cost,
        };
        Self { answer: found.answer, status, key: found.key }
    }

    /// Wraps an answer that was put together for one caller, and is not in the store.
    pub fn unstored(answer: Answer, status: Status) -> Self {
        Self { answer: Arc::new(answer), status, key: Key([0; 16]) }
    }
}

/// The hit of a read that waited for an equal read, and shares its answer.
fn collapsed(answer: Arc<Answer>, read: &Read) -> Lookup {
    Lookup::Hit(Hit {
        answer,
        status: Status::new(Outcome::Collapsed, Why::InFlight),
        key: read.key,
    })
}
