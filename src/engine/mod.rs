//! The one pipeline behind every front door. `docs/architecture.md` gives its steps.
//!
//! A read calls [`Engine::lookup`] and gets an answer, or a [`Lease`]: the right to fetch one. A
//! write is bracketed by [`Engine::begin_write`] and [`WriteGuard::finish`]. Who talks to the backend,
//! and how, is the caller's business.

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

/// After waiting for this many flights in vain, a read goes alone, so failures do not queue up.
const MAX_WAITS: usize = 2;

pub struct Engine {
    pub settings: Arc<Settings>,
    pub clock: Clock,
    pub stats: Arc<Stats>,
    state: Mutex<State>,
    semantic: Option<Semantic>,
    shared: Option<Arc<dyn SharedTier>>,
    sqlite: Option<Sqlite>,
    /// What is on its way to the tiers, off any call's path.
    tasks: TaskTracker,
}

/// Under one lock, so that no write slips between a check and what is done on it.
struct State {
    store: Store,
    generations: Generations,
    flights: Flights,
    tokens: AcceptedTokens,
}

/// Who is asking, and how.
#[derive(Clone, Copy, Debug)]
pub struct LookupOptions {
    /// `None` if the door has checked the caller itself.
    pub credential: Option<Credential>,
    /// Skip what is stored, and replace it.
    pub refresh: bool,
    /// How long others may wait for this caller's lease.
    pub lease_time: Duration,
}

pub enum Lookup {
    /// From the store, or from another caller's flight.
    Hit(Hit),
    Miss(Box<Lease>),
}

#[derive(Clone, Debug)]
pub struct Hit {
    pub answer: Arc<Answer>,
    pub status: Status,
    /// Where the answer is stored.
    key: Key,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Synonyms(#[from] SynonymError),
    #[error(transparent)]
    File(#[from] InUse),
}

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

    pub async fn lookup(self: &Arc<Self>, read: &Read, options: LookupOptions) -> Lookup {
        let (mut waits, mut waited_elsewhere) = (0, false);
        loop {
            // The rarer paths are boxed, to keep the future of a plain hit small.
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

    /// Like [`Self::lookup`], for a caller who takes no answer older than `max_age`, and waits for
    /// other callers only until `deadline`. `None` if that passes.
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

    /// Notes that the backend gave a real result for a call of `method` that was sent at `asked`.
    pub fn accept(&self, credential: Credential, method: &str, asked: Time) {
        let is_news = self.state.lock().tokens.accept_for(credential, method, asked);
        if is_news {
            self.publish_acceptance(credential, asked);
        }
    }

    /// Notes that the backend refused a credential.
    pub async fn refuse(&self, credential: &Credential) {
        let was_accepted = {
            let tokens = &mut self.state.lock().tokens;
            let accepted = tokens.accepted(credential);
            tokens.refuse(*credential, self.clock.now());
            accepted.is_some()
        };
        self.publish_refusal(*credential, was_accepted).await;
    }

    /// A hit's answer in a door's own encoding. It is made once, and counts against the byte limit.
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

    /// `None` if semantic matching is off.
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

    /// Panics if the store's books are off.
    pub fn validate(&self) {
        self.state.lock().store.validate();
    }

    pub fn has_flights(&self) -> bool {
        !self.state.lock().flights.is_empty()
    }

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
        // The success of a call from before a refusal says nothing of the token now.
        let refused = unverified.and_then(|credential| state.tokens.refused(&credential));
        match flight.filter(|flight| refused.is_none_or(|refused| flight.started() > refused)) {
            Some(flight) => Step::Wait(flight),
            None => Step::Fetch(Lease::begin(self, &mut state, read, options, view, why)),
        }
    }
}

impl State {
    /// The credential, unless the backend has accepted it within the read's TTL.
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

    /// An answer made for one caller, which is in no store.
    pub fn unstored(answer: Answer, status: Status) -> Self {
        Self { answer: Arc::new(answer), status, key: Key([0; 16]) }
    }
}

fn collapsed(answer: Arc<Answer>, read: &Read) -> Lookup {
    Lookup::Hit(Hit {
        answer,
        status: Status::new(Outcome::Collapsed, Why::InFlight),
        key: read.key,
    })
}
