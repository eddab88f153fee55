//! Generations and read stamps: how a write makes answers stale without finding them.
//!
//! A write moves the generations of its tags. A read notes the generations it starts under, and
//! its answer is good for as long as they stand. So a write costs the same at any cache size.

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
/// A tag is forgotten only once no stamp or write refers to it. That bounds the table, and no
/// eviction can set a generation back.
#[derive(Default)]
pub struct Generations {
    tags: HashMap<Tag, Arc<TagState>>,
    /// Tags whose write may still be running in the backend, and until when.
    quarantined: HashMap<Tag, Time>,
    /// The keys of `tags`, in the order of their next visit, so that a sweep can be made in steps.
    to_visit: VecDeque<Tag>,
    moves: u64,
}

#[derive(Debug, Default)]
struct TagState {
    generation: AtomicU64,
    writers: AtomicU64,
}

/// The generations under which a read started.
#[derive(Clone, Debug)]
pub struct ReadStamp {
    generations: Vec<(Arc<TagState>, u64)>,
    started: Time,
    /// Never current: a tag was quarantined, or the other replicas' writes could not be seen.
    void: bool,
    versions: Versions,
}

/// Whether what was read under a stamp can be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Validity {
    Current,
    /// A write is in flight. If the backend turns it away, the stamp is current again.
    Suspended,
    Invalidated,
}

/// A write in flight. Give it back with [`Generations::end_write`].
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
    /// A stamp on `tags` and [`Tag::ALL`].
    pub fn stamp(&mut self, tags: &[Tag], now: Time) -> ReadStamp {
        let tags = || tags.iter().chain([&Tag::ALL]);
        let void = tags().any(|tag| self.quarantined.get(tag).is_some_and(|until| now < *until));
        let note = |tag: &Tag| {
            let state = self.state(*tag);
            let generation = state.generation.load(SeqCst);
            (state, generation)
        };
        ReadStamp {
            generations: tags().map(note).collect(),
            started: now,
            void,
            versions: Versions::default(),
        }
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
            // In this order, a stamp checked without the caller's lock never looks current.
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

    /// Changes whenever some stamp may have been invalidated.
    pub fn moves(&self) -> u64 {
        self.moves
    }

    pub fn end_quarantines(&mut self, now: Time) {
        self.quarantined.retain(|_, until| now < *until);
    }

    /// Visits the next tags, and forgets those that nothing refers to.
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
        // Two visits for each new tag keep the table within twice the tags in use.
        self.sweep(2);
        self.to_visit.push_back(tag);
        self.tags.entry(tag).or_default().clone()
    }
}

impl ReadStamp {
    /// Notes the fleet's versions of its tags. Only a reader with later ones can check them.
    pub fn under(self, versions: Versions) -> Self {
        Self { versions, ..self }
    }

    pub fn voided(self) -> Self {
        Self { void: true, ..self }
    }

    /// For an answer that was read earlier, elsewhere.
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

    /// An answer's age counts from here: the backend may have read its data at once.
    pub fn started(&self) -> Time {
        self.started
    }

    pub fn weight(&self) -> usize {
        size_of_val(self.generations.as_slice())
            + self.versions.iter().count() * size_of::<(Tag, u64)>()
    }
}
