//! Finds the stored questions that a text could be a rewording of: by one hash look-up, and
//! at the loose and off levels by a scan.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Vector, guard::Reading, scan::Scan};
use crate::{
    cache::{Key, lru},
    config::GuardLevel,
};

/// The most questions in a group, which bounds the comparisons that one miss can cause. When a
/// group is full, its oldest member is forgotten.
pub const MAX_GROUP: usize = 8;

/// A question's free text, as the guard has read it.
pub struct Phrase {
    /// A hash of the bucket and the guard's signature. Texts that the strict level can match have
    /// the same one.
    pub group: Key,
    /// A hash of everything in the question but its free text.
    pub bucket: Key,
    pub reading: Reading,
    pub text: Box<str>,
    /// Set if the caller brought its own embedding.
    pub vector: Option<Vector>,
}

/// A question that was stored. Only the store knows whether its entry still lives.
#[derive(Clone)]
pub struct Candidate {
    pub key: Key,
    pub phrase: Arc<Phrase>,
}

pub struct Index {
    groups: Mutex<LruCache<Key, Vec<Candidate>>>,
    /// Empty at the strict level.
    pub(super) scan: Scan,
    level: GuardLevel,
}

impl Index {
    /// The tables hold twice as many questions as the store. They are not told of exact hits or of
    /// evictions, so without that margin dead questions would push out those still in use.
    pub fn new(entries: usize, level: GuardLevel) -> Self {
        Self { groups: Mutex::new(lru(entries * 2)), scan: Scan::new(entries * 2), level }
    }

    pub fn add(&self, candidate: Candidate) {
        if self.level != GuardLevel::Strict {
            self.scan.add(candidate.clone(), candidate.phrase.vector.clone());
        }
        let mut groups = self.groups.lock();
        let group = groups.get_or_insert_mut(candidate.phrase.group, || Vec::with_capacity(1));
        group.retain(|member| member.key != candidate.key);
        if group.len() == MAX_GROUP {
            group.remove(0);
        }
        group.push(candidate);
    }

    pub fn group_of(&self, phrase: &Phrase) -> Vec<Candidate> {
        self.groups.lock().peek(&phrase.group).cloned().unwrap_or_default()
    }
}
