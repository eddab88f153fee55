//! The leases that look-aside callers are working on, each under an unguessable id.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{BuildHasher, RandomState},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::LEASE_ID_BYTES;
use crate::{
    cache::{Time, lru},
    policy::aside::StoreRules,
    sidecar::engine::Lease,
};

/// Past this many, a miss gets no lease.
const MAX_LEASES: usize = 4096;

/// Dropping a lease takes the engine's lock under this table's. The engine never takes this one.
#[derive(Default)]
pub struct Leases {
    table: Mutex<Table>,
    /// Keyed with 128 random bits from the system.
    secret: RandomState,
    issued: AtomicU64,
}

struct Table {
    held: HashMap<String, Granted>,
    by_end: BTreeSet<(Time, String)>,
    /// Ids that were released while not held. A caller who has given up on a lookup releases its
    /// id, and that call can pass the lookup, whose lease nobody would then end.
    released: LruCache<String, ()>,
}

pub struct Granted {
    pub lease: Box<Lease>,
    pub rules: StoreRules,
    pub granted: Time,
    pub ends: Time,
    pub idle: Option<Duration>,
    pub low_priority: bool,
}

impl Leases {
    pub fn new_id(&self) -> String {
        let serial = self.issued.fetch_add(1, Relaxed);
        let [high, low] = [0_u8, 1].map(|half| self.secret.hash_one((serial, half)));
        format!("{high:016x}{low:016x}")
    }

    /// Ends the leases that have timed out, and says whether `id` is among the rest.
    pub fn is_held(&self, id: &str, now: Time) -> bool {
        self.live(now).held.contains_key(id)
    }

    /// False if the table is full, or the id is taken or has been released already.
    pub fn grant(&self, id: &str, held: Granted) -> bool {
        let mut table = self.live(held.granted);
        let wanted = table.released.pop(id).is_none();
        let fits = wanted && table.held.len() < MAX_LEASES && !table.held.contains_key(id);
        if fits {
            table.by_end.insert((held.ends, id.to_owned()));
            table.held.insert(id.to_owned(), held);
        }
        fits
    }

    pub fn take(&self, id: &str, now: Time) -> Option<Granted> {
        self.live(now).remove(id)
    }

    /// Like [`Self::take`], but an id that is not held yet will not be granted.
    pub fn release(&self, id: &str, now: Time) -> Option<Granted> {
        let mut table = self.live(now);
        let held = table.remove(id);
        if held.is_none() && LEASE_ID_BYTES.contains(&id.len()) {
            table.released.put(id.to_owned(), ());
        }
        held
    }

    fn live(&self, now: Time) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock();
        while table.by_end.first().is_some_and(|(ends, _)| *ends <= now) {
            if let Some((_, id)) = table.by_end.pop_first() {
                table.held.remove(&id);
            }
        }
        table
    }
}

impl Table {
    fn remove(&mut self, id: &str) -> Option<Granted> {
        let (id, held) = self.held.remove_entry(id)?;
        self.by_end.remove(&(held.ends, id));
        Some(held)
    }
}

impl Default for Table {
    fn default() -> Self {
        Self { held: HashMap::new(), by_end: BTreeSet::new(), released: lru(MAX_LEASES) }
    }
}
