//! The table of entries. It evicts the least recently used when it is over its limit of entries or
//! bytes.
//!
//! An entry is dead once it has expired, gone unused for too long, or been invalidated. Every read
//! checks for that, so dead entries can stay in the table until a sweep or an eviction reaches
//! them.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use lru::LruCache;

use super::{Answer, Key, ReadStamp, Time, Validity, Versions};

/// About how many bytes an entry takes beside its body and its stamp, in the table's own
/// structures.
const OVERHEAD: usize = 320;
const ALIASES_PER_ENTRY: usize = 4;
/// How many entries an insert checks for dead ones, before it evicts one that is still live.
const VISITS_TO_MAKE_ROOM: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub entries: usize,
    pub bytes: usize,
    pub idle: Duration,
}

pub struct Store {
    entries: LruCache<Key, Slot>,
    aliases: LruCache<Key, Alias>,
    capacity: Capacity,
    bytes: usize,
    /// Bytes that are held outside the store, but count against its capacity.
    reserved: usize,
    /// The size of what the entries' values hold, with each part that several share counted once.
    /// The values keep this count, so it falls during an eviction as their parts are freed.
    shared: Arc<AtomicUsize>,
    removals: Removals,
    /// The queue of entries that sweeps visit in turn, which lets a sweep stop and go on later.
    /// Removing an entry leaves it in the queue, so each has its slot's `number`, which tells it
    /// from a later entry under the same key.
    to_visit: VecDeque<(Key, u64)>,
    inserts: u64,
    /// The count of invalidations at which an insert last swept. Until it changes, inserts do not
    /// sweep again.
    moves_at_sweep: u64,
}

#[derive(Debug)]
pub struct Entry {
    pub answer: Arc<Answer>,
    pub stamp: ReadStamp,
    pub expires: Time,
}

struct Slot {
    entry: Entry,
    usage: Usage,
    number: u64,
    /// Set if the entry has been used since a sweep last reported its usage.
    touched: bool,
    weight: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub used: Time,
    pub hits: u64,
}

/// The usage of one entry, as a sweep reports it.
pub struct EntryUsage {
    pub key: Key,
    pub usage: Usage,
}

/// Lets an entry answer a rewording of its question. `serial` names the answer that was matched, so
/// the alias ends when that answer is replaced or removed.
#[derive(Clone, Copy)]
struct Alias {
    source: Key,
    serial: u64,
    similarity: f32,
}

/// A live entry.
#[derive(Clone, Debug)]
pub struct Found {
    pub key: Key,
    pub answer: Arc<Answer>,
    pub age: Duration,
    pub hits: u64,
    /// The versions that its tags had in the shared tier. If there are replicas, the caller must
    /// check that they are still current.
    pub versions: Versions,
    /// Set if the entry was found through an alias: how similar the two wordings are.
    pub similarity: Option<f32>,
}

/// Why a key has no live entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Unknown,
    Expired,
    Idle,
    Invalidated,
    /// The entry is kept, but not served while a write that touches it is in flight.
    Suspended,
}

/// Entries removed so far, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Removals {
    pub capacity: u64,
    pub bytes: u64,
    pub expired: u64,
    pub idle: u64,
    pub invalidated: u64,
}

impl Store {
    pub fn new(capacity: Capacity) -> Self {
        Self {
            // The table's own limit is not used, because `evict` also limits bytes and counts
            // causes.
            entries: LruCache::unbounded(),
            aliases: super::lru(capacity.entries * ALIASES_PER_ENTRY),
            capacity,
            bytes: 0,
            reserved: 0,
            shared: Arc::default(),
            removals: Removals::default(),
            to_visit: VecDeque::new(),
            inserts: 0,
            moves_at_sweep: 0,
        }
    }

    /// Returns the live entry under `key`, or the one that `key` is an alias of. This counts as a
    /// use of the entry.
    pub fn get(&mut self, key: &Key, now: Time) -> Result<Found, Absence> {
        let absence = match self.get_own(key, now) {
            Ok(found) => return Ok(found),
            Err(absence) => absence,
        };
        let alias = self.aliases.get(key).copied().ok_or(absence)?;
        if !self.holds(&alias.source, alias.serial) {
            self.aliases.pop(key);
            return Err(absence);
        }
        let found = self.get_own(&alias.source, now)?;
        Ok(Found { similarity: Some(alias.similarity), ..found })
    }

    /// Like [`Self::get`], but changes nothing.
    pub fn peek(&self, key: &Key, now: Time) -> Result<Found, Absence> {
        self.peek_own(key, now).or_else(|absence| {
            let alias = self.aliases.peek(key).filter(|a| self.holds(&a.source, a.serial));
            let alias = alias.ok_or(absence)?;
            Ok(Found { similarity: Some(alias.similarity), ..self.peek_own(&alias.source, now)? })
        })
    }

    /// Like [`Self::peek`], but follows no alias.
    pub fn peek_own(&self, key: &Key, now: Time) -> Result<Found, Absence> {
        let slot = self.entries.peek(key).ok_or(Absence::Unknown)?;
        slot.check(self.capacity.idle, now).map(|()| slot.found(*key, now))
    }

    /// Stores an entry, and returns whether it did. It does not if the entry is larger than the
    /// cache, or if the key has a live entry whose read began later. `moves` is the current value
    /// of [`super::Generations::moves`].
    pub fn insert(&mut self, key: Key, entry: Entry, moves: u64, now: Time) -> bool {
        let weight = entry.answer.body.len() + entry.stamp.weight() + OVERHEAD;
        // If the two entries were read under different versions of a tag, one is stale. Versions
        // have no order, so assume that it is the one already here. A wrong guess costs only a
        // miss, because every hit checks the versions.
        if self
            .entries
            .peek(&key)
            .is_some_and(|slot| entry.stamp.versions().contradicts(slot.entry.stamp.versions()))
        {
            self.discard(&key);
        }
        self.supersede(&key, entry.stamp.started(), now);
        if weight + self.reserved > self.capacity.bytes || self.entries.contains(&key) {
            return false;
        }
        self.aliases.pop(&key);
        let low_priority = entry.answer.low_priority;
        self.inserts += 1;
        let (number, usage) = (self.inserts, Usage { used: now, hits: 0 });
        self.entries.put(key, Slot { entry, usage, number, touched: false, weight });
        self.to_visit.push_back((key, number));
        if low_priority {
            self.entries.demote(&key);
        }
        self.bytes += weight;

        if self.is_over() && std::mem::replace(&mut self.moves_at_sweep, moves) != moves {
            self.sweep(VISITS_TO_MAKE_ROOM, now, None);
        } else if self.to_visit.len() > 2 * self.entries.len() {
            self.sweep(4, now, None);
        }
        self.evict(now);
        true
    }

    /// Removes the entry under `key` if it is dead, or if its read began no later than `started`.
    pub fn supersede(&mut self, key: &Key, started: Time, now: Time) {
        let Some(slot) = self.entries.peek(key) else { return };
        let death = slot.death(self.capacity.idle, now);
        if death.is_some() || slot.entry.stamp.started() <= started {
            self.remove(key, death);
        }
    }

    /// Removes an entry that a write on another replica has made stale.
    pub fn discard(&mut self, key: &Key) {
        if self.entries.contains(key) {
            self.remove(key, Some(Absence::Invalidated));
        }
    }

    pub fn restore_usage(&mut self, key: &Key, usage: Usage) {
        if let Some(slot) = self.entries.peek_mut(key) {
            slot.usage = usage;
        }
    }

    /// Lets `source` answer `key` too.
    pub fn alias(&mut self, key: Key, source: &Found, similarity: f32) {
        let alias = Alias { source: source.key, serial: source.answer.serial(), similarity };
        self.aliases.put(key, alias);
    }

    pub fn unalias(&mut self, key: &Key) {
        self.aliases.pop(key);
    }

    /// Adds `bytes` to an entry's weight, because another encoding of its answer is now kept with
    /// it.
    pub fn charge(&mut self, key: &Key, serial: u64, bytes: usize, now: Time) {
        if let Some(slot) = self.entries.peek_mut(key).filter(|slot| slot.serial() == serial) {
            slot.weight += bytes;
            self.bytes += bytes;
            self.evict(now);
        }
    }

    /// Replaces the answer with this `serial`, or with `None` removes its entry as out of date.
    pub fn revise(&mut self, key: &Key, serial: u64, answer: Option<Arc<Answer>>, now: Time) {
        let Some(slot) = self.entries.peek_mut(key).filter(|slot| slot.serial() == serial) else {
            return;
        };
        let Some(answer) = answer else { return self.discard(key) };
        let (old, new) = (slot.entry.answer.body.len(), answer.body.len());
        (slot.entry.answer, slot.weight) = (answer, slot.weight + new - old);
        self.bytes = self.bytes + new - old;
        self.evict(now);
    }

    pub fn reserve(&mut self, bytes: usize, now: Time) {
        self.reserved = bytes;
        self.evict(now);
    }

    /// Visits the next `visits` entries, and removes the dead ones. If `used` is given, it receives
    /// those that have been used since they were last reported.
    pub fn sweep(&mut self, visits: usize, now: Time, mut used: Option<&mut Vec<EntryUsage>>) {
        for _ in 0..visits.min(self.to_visit.len()) {
            let Some((key, number)) = self.to_visit.pop_front() else { return };
            let Some(slot) = self.entries.peek_mut(&key).filter(|slot| slot.number == number)
            else {
                continue;
            };
            if let Some(death) = slot.death(self.capacity.idle, now) {
                self.remove(&key, Some(death));
                continue;
            }
            if let Some(used) = &mut used
                && std::mem::take(&mut slot.touched)
            {
                used.push(EntryUsage { key, usage: slot.usage });
            }
            self.to_visit.push_back((key, number));
        }
    }

    /// How many visits a sweep needs to reach every entry.
    pub fn sweep_len(&self) -> usize {
        self.to_visit.len()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.reserved + self.shared.load(Relaxed)
    }

    pub fn shared_bytes(&self) -> Arc<AtomicUsize> {
        self.shared.clone()
    }

    pub fn removals(&self) -> Removals {
        self.removals
    }

    /// For tests: recounts the bytes, and panics if the count is wrong or a limit is exceeded.
    pub fn validate(&self) {
        assert_eq!(self.bytes, self.entries.iter().map(|(_, slot)| slot.weight).sum::<usize>());
        assert!(!self.is_over());
        assert!(self.to_visit.len() <= 3 * self.capacity.entries + 2);
        assert!(self.aliases.len() <= self.capacity.entries * ALIASES_PER_ENTRY);
    }

    /// Like [`Self::get`], but follows no alias.
    pub fn get_own(&mut self, key: &Key, now: Time) -> Result<Found, Absence> {
        let slot = self.entries.get_mut(key).ok_or(Absence::Unknown)?;
        match slot.check(self.capacity.idle, now) {
            Ok(()) => {
                (slot.usage, slot.touched) = (Usage { used: now, hits: slot.usage.hits + 1 }, true);
                let found = slot.found(*key, now);
                if found.answer.low_priority {
                    self.entries.demote(key);
                }
                Ok(found)
            }
            Err(Absence::Suspended) => Err(Absence::Suspended),
            Err(death) => {
                self.remove(key, Some(death));
                Err(death)
            }
        }
    }

    fn holds(&self, key: &Key, serial: u64) -> bool {
        self.entries.peek(key).is_some_and(|slot| slot.serial() == serial)
    }

    fn is_over(&self) -> bool {
        self.entries.len() > self.capacity.entries || self.bytes() > self.capacity.bytes
    }

    fn evict(&mut self, now: Time) {
        while self.is_over() {
            let Some((&key, slot)) = self.entries.peek_lru() else { return };
            let death = slot.death(self.capacity.idle, now);
            match death {
                Some(_) => {}
                None if self.entries.len() > self.capacity.entries => self.removals.capacity += 1,
                None => self.removals.bytes += 1,
            }
            self.remove(&key, death);
        }
    }

    fn remove(&mut self, key: &Key, death: Option<Absence>) {
        self.bytes -= self.entries.pop(key).map_or(0, |slot| slot.weight);
        match death {
            Some(Absence::Expired) => self.removals.expired += 1,
            Some(Absence::Idle) => self.removals.idle += 1,
            Some(Absence::Invalidated) => self.removals.invalidated += 1,
            Some(Absence::Unknown | Absence::Suspended) | None => {}
        }
    }
}

impl Slot {
    fn check(&self, idle: Duration, now: Time) -> Result<(), Absence> {
        let idle = self.entry.answer.idle.unwrap_or(idle);
        match self.entry.stamp.validity() {
            Validity::Invalidated => Err(Absence::Invalidated),
            _ if now >= self.entry.expires => Err(Absence::Expired),
            _ if now >= self.usage.used + idle => Err(Absence::Idle),
            Validity::Suspended => Err(Absence::Suspended),
            Validity::Current => Ok(()),
        }
    }

    fn death(&self, idle: Duration, now: Time) -> Option<Absence> {
        self.check(idle, now).err().filter(|absence| *absence != Absence::Suspended)
    }

    fn found(&self, key: Key, now: Time) -> Found {
        let age = now.since(self.entry.stamp.started());
        let (answer, versions) = (self.entry.answer.clone(), self.entry.stamp.versions().clone());
        Found { key, answer, age, hits: self.usage.hits, versions, similarity: None }
    }

    fn serial(&self) -> u64 {
        self.entry.answer.serial()
    }
}
