//! The rows that entries list. Similar searches find mostly the same rows, so each is kept once.
//!
//! A row never changes. A write makes a new one, and the old one is freed with the last entry that
//! lists it. For as long as a row lives, its size counts against the cache's byte limit.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::Vector;
use crate::cache::Key;

/// Roughly what a row takes beside its contents, with its place in the table.
const OVERHEAD: usize = 192;

pub struct Row {
    pub id: Box<str>,
    pub payload: Bytes,
    pub vector: Option<Vector>,
    charge: Charge,
}

/// Finds the copy of a row that some entry holds already.
pub struct SharedRows {
    table: Mutex<Table>,
    hasher: RandomState,
    /// The count that the store adds to the size of its own entries.
    bytes: Arc<AtomicUsize>,
}

#[derive(Default)]
struct Table {
    /// Keyed by a hash of the collection and the id. A collision only costs a second copy.
    rows: HashMap<u64, Weak<Row>>,
    /// The table forgets its freed rows each time that it has doubled from this size.
    swept_len: usize,
}

/// Counts some bytes against the cache's limit until it is dropped.
pub struct Charge {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl Row {
    /// The bytes that it counts for in the cache.
    pub fn size(&self) -> usize {
        self.charge.bytes
    }

    /// The bytes that it takes in a hit.
    pub fn weight(&self) -> usize {
        self.id.len() + self.payload.len() + self.vector.as_ref().map_or(0, Vector::bytes)
    }
}

impl SharedRows {
    pub fn new(bytes: Arc<AtomicUsize>) -> Self {
        Self { table: Mutex::default(), hasher: RandomState::new(), bytes }
    }

    /// A row with these contents. It is an existing one only if all of its contents are the same,
    /// so sharing can never bring back what a write has replaced.
    pub fn share(&self, log: Key, id: &str, payload: &[u8], vector: Option<&Vector>) -> Arc<Row> {
        let slot = self.hasher.hash_one((log, id, vector.is_some()));
        let mut table = self.table.lock();
        if let Some(row) = table.rows.get(&slot).and_then(Weak::upgrade)
            && (&*row.id, &*row.payload, row.vector.as_ref()) == (id, payload, vector)
        {
            return row;
        }
        let bytes = OVERHEAD + id.len() + payload.len() + vector.map_or(0, Vector::bytes);
        let row = Arc::new(Row {
            id: id.into(),
            // A slice would keep the whole request alive.
            payload: Bytes::copy_from_slice(payload),
            vector: vector.cloned(),
            charge: self.charge(bytes),
        });
        table.rows.insert(slot, Arc::downgrade(&row));
        if table.rows.len() > 2 * table.swept_len {
            table.rows.retain(|_, row| row.strong_count() > 0);
            table.swept_len = table.rows.len();
        }
        row
    }

    pub fn charge(&self, bytes: usize) -> Charge {
        Charge::new(self.bytes.clone(), bytes)
    }
}

impl Charge {
    fn new(total: Arc<AtomicUsize>, bytes: usize) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self { total, bytes }
    }
}

impl Clone for Charge {
    fn clone(&self) -> Self {
        Self::new(self.total.clone(), self.bytes)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}
