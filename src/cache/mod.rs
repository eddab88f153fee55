//! The in-memory cache: keys, entries, the generations that invalidate them, reads in flight, and
//! accepted tokens. It does no I/O and knows no protocol. The engine keeps its parts under one
//! lock.

mod answer;
mod clock;
mod flight;
mod freshness;
mod key;
mod read;
mod store;
#[cfg(test)]
mod tests;
mod tokens;
mod versions;

use std::{hash::Hash, num::NonZeroUsize};

use lru::LruCache;

pub use self::{
    answer::Answer,
    clock::{Clock, Deadline, Time},
    flight::{Flight, FlightLeader, Flights},
    freshness::{Effect, Generations, ReadStamp, Validity, WriteMark},
    key::{Key, Tag, fold, link_path},
    read::{Family, FreeText, Keep, Label, Overlap, Read},
    store::{Absence, Capacity, Entry, EntryUsage, Found, Removals, Store, Usage},
    tokens::{AcceptedTokens, Credential, TokenEvent},
    versions::Versions,
};

/// Makes an LRU table of at most `capacity` members, which allocates memory only as it fills.
pub fn lru<K: Hash + Eq, V>(capacity: usize) -> LruCache<K, V> {
    LruCache::sparse(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN))
}
