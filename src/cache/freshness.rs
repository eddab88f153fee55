//! How a write makes answers stale without having to find them.
//!
//! Each tag has a counter, its generation, which a write to the tag increases. Before a read asks
//! the backend, it notes its tags' generations in a [`ReadStamp`]. Its answer is fresh for as long
//! as they are unchanged. So a write costs the same at any cache size, and a slow read cannot store
//! an old answer after a write.

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use super::{Tag, Time, Versions};

/// The state of every tag in use.
///
/// A tag is forgotten only when no stamp or write refers to it. That bounds the table, and it is
/// safe: the tag's generation restarts at zero, but no stamp is left that could match it by
/// mistake.
#[derive(Default)]
pub struct Generations {
    tags: HashMap<Tag, Arc<TagState>>,
    /// The tags of writes that got no clear answer and may still land, each with the time until
    /// which it stays uncached.
    quarantined: HashMap<Tag, Time>,
    /// The keys of `tags`, in the order in which sweeps visit them. The queue lets a sweep stop and
    /// go on later.
    to_visit: VecDeque<Tag>,
    moves: u64,
}

#[derive(Debug, Default)]
struct TagState {
    generation: AtomicU64,
    /// How many writes to the tag are in flight.
    writers: AtomicU64,
}

/// The generations that a read's tags had when it started.
#[derive(Clone, Debug)]
pub struct ReadStamp {
    generations: Vec<(Arc<TagState>, u64)>,
    started: Time,
    /// Set if the stamp can never be current: when the read started, one of its tags was in
    /// quarantine, or the other replicas' writes could not be seen.
    void: bool,
    versions: Versions,
}

/// Whether an answer that was read under a stamp can be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Validity {
    Current,
    /// Not now, because a write to one of its tags is in flight. If that write turns out not to
    /// have run, the stamp becomes current again.
    Suspended,
    Invalidated,
}

/// The tags that a write in flight holds. They stay held until it is passed to
/// [`Generations::end_write`].
#[must_use]
pub struct WriteMark(Vec<(Tag, Arc<TagState>)>);

/// What a write did, as far as the sidecar can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It was never sent, or was turned away before it ran.
    None,
    /// It was answered. A failure counts too: the server stores some writes it reports as failed.
    Done,
    /// It was sent and not answered, so it may land at any moment.
    Unknown,
}

/// Past this many quarantined tags, everything is quarantined instead.
const MAX_QUARANTINED: usize = 4096;

impl Generations {
    /// Notes the current generations of `tags`, and of [`Tag::ALL`].
    pub fn stamp(&mut self, tags: &[Tag], now: Time) -> ReadStamp {
        let void = self.is_quarantined(tags, now);
        let note = |tag: &Tag| {
            let state = self.state(*tag);
            let generation = state.generation.load(SeqCst);
            (state, generation)
        };
        ReadStamp {
            generations: tags.iter().chain([&Tag::ALL]).map(note).collect(),
            started: now,
            void,
            versions: Versions::default(),
        }
    }

    pub fn is_quarantined(&self, tags: &[Tag], now: Time) -> bool {
        let is_held = |tag| self.quarantined.get(tag).is_some_and(|until| now < *until);
        tags.iter().chain([&Tag::ALL]).any(is_held)
    }

    pub fn begin_write(&mut self, tags: &[Tag]) -> WriteMark {
        let mark = |tag: &Tag| {
            let state = self.state(*tag);
            state.writers.fetch_add(1, SeqCst);
            (*tag, state)
        };
        WriteMark(tags.iter().map(mark).collect())
    }

    /// Ends a write. If its effect is unknown, its tags stay uncached until `quarantine_ends`.
    pub fn end_write(&mut self, mark: WriteMark, effect: Effect, quarantine_ends: Time) {
        for (tag, state) in mark.0 {
            // Advance the generation before lowering the count of writers. Stamps are also checked
            // without the engine's lock, and in the other order a stale one would look current for
            // a moment.
            if effect != Effect::None {
                self.advance(tag);
            }
            if effect == Effect::Unknown {
                self.quarantine(tag, quarantine_ends);
            }
            state.writers.fetch_sub(1, SeqCst);
        }
    }

    /// Invalidates every stamp on `tag`.
    pub fn advance(&mut self, tag: Tag) {
        if let Some(state) = self.tags.get(&tag) {
            state.generation.fetch_add(1, SeqCst);
            self.moves += 1;
        }
    }

    /// How many times a generation has been advanced. While it is unchanged, no stamp has been
    /// invalidated, so a sweep for invalidated entries would find nothing new.
    pub fn moves(&self) -> u64 {
        self.moves
    }

    pub fn end_quarantines(&mut self, now: Time) {
        self.quarantined.retain(|_, until| now < *until);
    }

    /// Visits the next `visits` tags, and forgets those that no stamp or write refers to.
    pub fn sweep(&mut self, visits: usize) {
        for _ in 0..visits.min(self.to_visit.len()) {
            let Some(tag) = self.to_visit.pop_front() else { return };
            match self.tags.get(&tag).is_some_and(|state| Arc::strong_count(state) > 1) {
                true => self.to_visit.push_back(tag),
                false => drop(self.tags.remove(&tag)),
            }
        }
    }

    pub fn len(&self) -> usize {
        self.tags.len()
    }

    fn quarantine(&mut self, tag: Tag, ends: Time) {
        let tag = if self.quarantined.len() < MAX_QUARANTINED { tag } else { Tag::ALL };
        let until = self.quarantined.entry(tag).or_default();
        *until = ends.max(*until);
    }

    fn state(&mut self, tag: Tag) -> Arc<TagState> {
        if let Some(state) = self.tags.get(&tag) {
            return state.clone();
        }
        // Sweeping two tags for each one that is added keeps the table within about twice the
        // number of tags in use.
        self.sweep(2);
        self.to_visit.push_back(tag);
        self.tags.entry(tag).or_default().clone()
    }
}

impl ReadStamp {
    /// Adds the versions that the tags have in the shared tier. [`Self::validity`] does not check
    /// them; the engine compares them with the current versions on each lookup.
    pub fn under(self, versions: Versions) -> Self {
        Self { versions, ..self }
    }

    pub fn voided(self) -> Self {
        Self { void: true, ..self }
    }

    /// Backdates the stamp, for an answer that another replica or an earlier run has read.
    pub fn since(self, started: Time) -> Self {
        Self { started, ..self }
    }

    pub fn versions(&self) -> &Versions {
        &self.versions
    }

    pub fn validity(&self) -> Validity {
        let mut validity = if self.void { Validity::Invalidated } else { Validity::Current };
        for (state, generation) in &self.generations {
            if state.writers.load(SeqCst) > 0 {
                validity = validity.max(Validity::Suspended);
            }
            if state.generation.load(SeqCst) != *generation {
                return Validity::Invalidated;
            }
        }
        validity
    }

    pub fn is_current(&self) -> bool {
        self.validity() == Validity::Current
    }

    /// When the read started. An answer's age counts from here, because the backend may have read
    /// its data at the very start of the call.
    pub fn started(&self) -> Time {
        self.started
    }

    /// The bytes that the stamp holds on the heap.
    pub fn weight(&self) -> usize {
        size_of_val(self.generations.as_slice())
            + self.versions.iter().count() * size_of::<(Tag, u64)>()
    }
}
