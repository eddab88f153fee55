//! The leases that look-aside callers are working on, each under an unguessable id.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{BuildHasher, RandomState},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::{Mutex, MutexGuard};

use crate::{cache::Time, policy::aside::StoreRules, sidecar::engine::Lease};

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

#[derive(Default)]
struct Table {
    held: HashMap<String, Granted>,
    by_end: BTreeSet<(Time, String)>,
}

pub struct Granted {
    pub lease: Box<Lease>,
    pub rules: StoreRules,
    pub granted: Time,
    pub ends: Time,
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

    /// False if the table is full or the id is taken.
    pub fn grant(&self, id: &str, held: Granted) -> bool {
        let mut table = self.live(held.granted);
        let fits = table.held.len() < MAX_LEASES && !table.held.contains_key(id);
        if fits {
            table.by_end.insert((held.ends, id.to_owned()));
            table.held.insert(id.to_owned(), held);
        }
        fits
    }

    pub fn take(&self, id: &str, now: Time) -> Option<Granted> {
        let mut table = self.live(now);
        let (id, held) = table.held.remove_entry(id)?;
        table.by_end.remove(&(held.ends, id));
        Some(held)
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
