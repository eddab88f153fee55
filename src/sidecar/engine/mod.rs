//! The one pipeline behind every front door: admit, exact, join a flight, semantic.
//!
//! A read calls [`Engine::lookup`] and gets an answer, or a [`Fill`]: the right to fetch one. A
//! write is bracketed by [`Engine::begin_write`] and [`Writing::finish`]. Who talks to the backend,
//! and how, is the caller's business.

mod fill;
mod rewording;
mod write;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::timeout;

pub use self::{
    fill::{Fill, NotStored},
    rewording::Explanation,
    write::Writing,
};
use crate::{
    cache::{
        Admissions, Answer, Clock, Credential, Flight, Flights, Found, Generations, Key, Limits,
        Store, Time,
    },
    config::Settings,
    policy::Read,
    semantic::{ModelState, Semantic, guard::SynonymError},
    stats::{Counter, Levels, Outcome, Stats, Status, Why},
};

/// After waiting for this many flights in vain, a read goes alone, so failures do not queue up.
const MAX_WAITS: usize = 2;

pub struct Engine {
    pub settings: Arc<Settings>,
    pub clock: Clock,
    pub stats: Arc<Stats>,
    state: Mutex<State>,
    semantic: Option<Semantic>,
}

/// Under one lock, so that no write slips between a check and what is done on it.
struct State {
    store: Store,
    generations: Generations,
    flights: Flights,
    admissions: Admissions,
}

/// Who is asking, and how.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// `None` if the door has checked the caller itself.
    pub credential: Option<Credential>,
    /// Skip what is stored, and replace it.
    pub refresh: bool,
    /// How long others may wait for this caller's fill.
    pub fill_time: Duration,
}

pub enum Lookup {
    /// From the store, or from another caller's flight.
    Hit(Hit),
    Miss(Box<Fill>),
}

#[derive(Clone, Debug)]
pub struct Hit {
    pub answer: Arc<Answer>,
    pub status: Status,
    /// Where the answer is stored.
    key: Key,
}

enum Step {
    Found(Found),
    Wait(Flight),
    Fetch(Box<Fill>),
}

impl Engine {
    pub fn new(
        settings: Arc<Settings>,
        clock: Clock,
        stats: Arc<Stats>,
    ) -> Result<Arc<Self>, SynonymError> {
        let limits =
            Limits { entries: settings.max, bytes: settings.max_bytes, idle: settings.idle };
        let state = Mutex::new(State {
            store: Store::new(limits),
            generations: Generations::default(),
            flights: Flights::default(),
            admissions: Admissions::default(),
        });
        let semantic = Semantic::start(&settings, &stats)?;
        Ok(Arc::new(Self { settings, clock, stats, state, semantic }))
    }

    pub async fn lookup(self: &Arc<Self>, read: &Read, access: Access) -> Lookup {
        let mut waits = 0;
        loop {
            match self.step(read, access, waits < MAX_WAITS) {
                Step::Found(found) => return self.serve(read, access, found),
                Step::Fetch(fill) => return self.find_rewording(read, fill).await,
                Step::Wait(flight) => {
                    self.stats.count(Counter::Waits);
                    let patience = flight.gives_up.since(self.clock.now());
                    if let Ok(Some(answer)) = timeout(patience, flight.answer()).await {
                        let status = Status::new(Outcome::Collapsed, Why::InFlight);
                        return Lookup::Hit(Hit { answer, status, key: read.key });
                    }
                    waits += 1;
                }
            }
        }
    }

    /// Notes that the backend accepted a credential in a call sent at `asked`.
    pub fn accept(&self, credential: Credential, asked: Time) {
        self.state.lock().admissions.accept(credential, asked);
    }

    /// Notes that the backend refused a credential.
    pub fn revoke(&self, credential: &Credential) {
        self.state.lock().admissions.revoke(credential);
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

    /// Frees what is dead. Nothing depends on it for freshness.
    pub fn sweep(&self) {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        state.store.purge(now);
        state.generations.sweep(now);
    }

    /// `None` if semantic matching is off.
    pub fn model(&self) -> Option<ModelState> {
        self.semantic.as_ref().map(|semantic| semantic.vectors.model())
    }

    pub fn levels(&self, breaker_open: bool) -> Levels {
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
        // Dead entries are removed lazily, and must not be counted.
        self.sweep();
        let store = &self.state.lock().store;
        let (entries, bytes, removals) = (store.len(), store.bytes(), store.removals());
        Levels {
            enabled: self.settings.enabled,
            entries,
            bytes,
            removals,
            breaker_open,
            semantic_mode,
            model,
        }
    }

    /// Panics if the store's books are off. Returns whether any read is in flight.
    pub fn validate(&self) -> bool {
        let state = self.state.lock();
        state.store.validate();
        !state.flights.is_empty()
    }

    fn step(self: &Arc<Self>, read: &Read, access: Access, may_wait: bool) -> Step {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let stranger = access
            .credential
            .filter(|credential| !state.admissions.admits(credential, read.ttl, now));
        let why = match (access.refresh, stranger) {
            (true, _) => Why::Refresh,
            (false, Some(_)) => Why::NotAdmitted,
            (false, None) => match state.store.get(&read.key, now) {
                Ok(found) => return Step::Found(found),
                Err(absence) => Why::Absent(absence),
            },
        };
        match state.flights.find(read.key, stranger, now) {
            Some(flight) if may_wait && !access.refresh => Step::Wait(flight),
            _ => Step::Fetch(Fill::begin(self, &mut state, read, access, why)),
        }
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
