//! Holds the leases that look-aside callers are working on.
//!
//! A caller stores its result in a later call than the one that gave it the lease, so each lease is
//! kept here under an id. The ids made here cannot be guessed, so no caller can end another's lease.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{BuildHasher, RandomState},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::ID_BYTES;
use crate::{
    cache::{Time, lru},
    engine::Lease,
    policy::aside::StoreRules,
    sidecar::vector::SearchLease,
};

/// Past this many, a miss gets no lease. Each search of a batch counts as one.
const MAX_LEASES: usize = 4096;

/// Dropping a lease takes the engine's lock while this table's is held. That cannot deadlock,
/// because the engine never takes this table's lock.
#[derive(Default)]
pub struct Leases {
    table: Mutex<Table>,
    /// Turns serial numbers into ids. Its key is 128 random bits from the system.
    secret: RandomState,
    issued: AtomicU64,
}

struct Table {
    held: HashMap<String, HeldLease>,
    /// The sum of the sizes of the work that is held.
    size: usize,
    by_end: BTreeSet<(Time, String)>,
    /// Ids that were released before they were granted. A caller that gives up on a lookup releases
    /// its id, and that call can overtake the lookup. A lease granted afterwards would make others
    /// wait until it timed out.
    released: LruCache<String, ()>,
}

/// A lease that a caller holds.
pub struct HeldLease {
    pub work: Work,
    pub granted: Time,
    ends: Time,
}

/// What a lease is for, with what is needed to store its result.
pub enum Work {
    Value { lease: Box<Lease>, rules: StoreRules, idle: Option<Duration>, low_priority: bool },
    Searches(SearchLease),
}

impl Work {
    fn size(&self) -> usize {
        match self {
            Self::Value { .. } => 1,
            Self::Searches(searches) => searches.remaining(),
        }
    }
}

impl Leases {
    fn new_id(&self) -> String {
        let serial = self.issued.fetch_add(1, Relaxed);
        let [high, low] = [0_u8, 1].map(|half| self.secret.hash_one((serial, half)));
        format!("{high:016x}{low:016x}")
    }

    /// Ends the leases that have timed out, and says whether `id` is among the rest.
    pub fn is_held(&self, id: &str, now: Time) -> bool {
        self.live(now).held.contains_key(id)
    }

    /// Returns the lease's id, which is made here if `id` is empty. `None` if the table is full, or
    /// the id is taken or has been released already.
    pub fn grant(&self, id: &str, work: Work, granted: Time, life: Duration) -> Option<String> {
        let id = if id.is_empty() { self.new_id() } else { id.to_owned() };
        let (mut table, ends) = (self.live(granted), granted + life);
        let wanted = table.released.pop(&id).is_none();
        if !wanted || table.size + work.size() > MAX_LEASES || table.held.contains_key(&id) {
            return None;
        }
        table.by_end.insert((ends, id.clone()));
        table.size += work.size();
        table.held.insert(id.clone(), HeldLease { work, granted, ends });
        Some(id)
    }

    pub fn take(&self, id: &str, now: Time) -> Option<HeldLease> {
        self.live(now).remove(id)
    }

    /// Like [`Self::take`], but if the id is not held yet, it will be refused when it is asked for.
    pub fn release(&self, id: &str, now: Time) -> Option<HeldLease> {
        let mut table = self.live(now);
        let held = table.remove(id);
        if held.is_none() && ID_BYTES.contains(&id.len()) {
            table.released.put(id.to_owned(), ());
        }
        held
    }

    /// Locks the table, and first ends the leases that have timed out.
    fn live(&self, now: Time) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock();
        while table.by_end.first().is_some_and(|(ends, _)| *ends <= now) {
            if let Some((_, id)) = table.by_end.pop_first() {
                table.remove(&id);
            }
        }
        table
    }
}

impl Table {
    fn remove(&mut self, id: &str) -> Option<HeldLease> {
        let (id, held) = self.held.remove_entry(id)?;
        self.by_end.remove(&(held.ends, id));
        self.size -= held.work.size();
        Some(held)
    }
}

impl Default for Table {
    fn default() -> Self {
        Self { held: HashMap::new(), size: 0, by_end: BTreeSet::new(), released: lru(MAX_LEASES) }
    }
}
