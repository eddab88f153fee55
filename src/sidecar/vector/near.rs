//! Finds the cached searches that are similar to a new one, and serves or tests their answer.
//! `vector::near` makes that answer, and `vector::Tuner` says whether it is good enough.
//!
//! The index here only suggests entries. Each is then taken from the engine's store, so one that has
//! expired or been invalidated is never used. The scan and the ranking hold neither the engine's
//! lock nor that of the collections.

use std::sync::{Arc, Weak};

use lru::LruCache;
use parking_lot::Mutex;

use super::to_entry;
use crate::{
    cache::{Answer, Key, lru},
    engine::Lease,
    policy::aside::vector::NearRules,
    sidecar::Sidecar,
    stats::{Counter, Outcome, Status, Why},
    vector::{
        Decision, IndexResult, LogView, Neighbor, Position, Query, Tuner, Vector,
        near::{self, Prediction, SOURCES, Source},
    },
};

const MAX_GROUPS: usize = 1024;
/// This bounds one scan. A group's oldest member makes room for a new one.
const MAX_MEMBERS: usize = 4096;

pub struct NearIndex {
    /// A lookup scans a list with no lock held, so a list that is being scanned is copied to change.
    groups: Mutex<LruCache<Key, Arc<Vec<Member>>>>,
    /// By group and number of rows. A tuner outlives the entries, so a write that drops them does
    /// not send it back to the start.
    tuners: Mutex<LruCache<(Key, u32), Tuner>>,
}

#[derive(Clone)]
struct Member {
    key: Key,
    /// The entry owns its vector, so the vector is freed with it.
    origin: Weak<Vector>,
}

/// An entry that may be a source.
pub(super) struct Similar {
    pub key: Key,
    gap: f64,
}

pub(super) enum NearLookup {
    Hit(Status, Vec<Neighbor>),
    Trial(Trial),
}

/// A near answer that is not served, and is to be compared with the index's.
pub(super) struct Trial {
    prediction: Prediction,
    decision: Decision,
    /// Where the log stood when the answer was made.
    position: Position,
}

impl Default for NearIndex {
    fn default() -> Self {
        Self { groups: Mutex::new(lru(MAX_GROUPS)), tuners: Mutex::new(lru(MAX_GROUPS)) }
    }
}

impl NearIndex {
    pub(super) fn add(&self, group: Key, key: Key, origin: &Arc<Vector>) {
        let mut groups = self.groups.lock();
        let members = Arc::make_mut(groups.get_or_insert_mut(group, Arc::default));
        members.retain(|member| member.key != key && member.is_alive());
        if members.len() == MAX_MEMBERS {
            members.remove(0);
        }
        members.push(Member { key, origin: Arc::downgrade(origin) });
    }

    /// The members of a group, nearest to the query first.
    pub(super) fn similar(&self, group: Key, query: &Query) -> Vec<Similar> {
        let members = self.groups.lock().get(&group).cloned().unwrap_or_default();
        let measure = |member: &Member| {
            let gap = near::gap(query.metric, &query.vector, &*member.origin.upgrade()?)?;
            Some(Similar { key: member.key, gap })
        };
        let mut similar: Vec<_> = members.iter().filter_map(measure).collect();
        similar.sort_unstable_by(|a, b| a.gap.total_cmp(&b.gap));
        similar
    }

    pub(super) fn tune<T>(&self, rules: NearRules, with: impl FnOnce(&mut Tuner) -> T) -> T {
        with(self.tuners.lock().get_or_insert_mut((rules.group, rules.k), Tuner::default))
    }

    /// Like [`Tuner::allows`], and makes no tuner.
    pub(super) fn allows(&self, rules: NearRules, risk: f64) -> bool {
        let tuners = self.tuners.lock();
        tuners.peek(&(rules.group, rules.k)).is_some_and(|tuner| tuner.allows(risk, rules.recall))
    }

    /// Forgets the members whose entries are gone.
    pub(super) fn sweep(&self) {
        for (_, members) in self.groups.lock().iter_mut() {
            if !members.iter().all(Member::is_alive) {
                *members = Arc::new(members.iter().filter(|one| one.is_alive()).cloned().collect());
            }
        }
    }
}

impl Member {
    fn is_alive(&self) -> bool {
        self.origin.strong_count() > 0
    }
}

impl Similar {
    /// `None` if the answer stored under this key has no vectors, or the log cannot bring it up to date.
    pub(super) fn source(&self, answer: &Answer, log: &LogView) -> Option<Source> {
        let entry = to_entry(answer)?;
        (entry.origin.is_some() && entry.position >= log.tail)
            .then_some(Source { entry, gap: self.gap })
    }
}

impl Trial {
    /// The status of its search, which would be `miss` if it were not for near hits.
    pub(super) fn status(&self, miss: Status) -> Status {
        if self.decision == Decision::Check { Status::miss(Why::NearCheck) } else { miss }
    }
}

impl Sidecar {
    /// Tries the cached rows on a search that has missed. `None` if they give no answer.
    pub(super) fn look_near(
        &self,
        rules: NearRules,
        query: &Query,
        lease: &Lease,
    ) -> Option<NearLookup> {
        let log = self.vectors.collections.lock().whole_log(query.log)?;
        let live =
            self.vectors.near.similar(rules.group, query).into_iter().filter_map(|similar| {
                let hit = self.engine.stored_beside(lease, &similar.key)?;
                Some((similar.source(&hit.answer, &log)?, hit))
            });
        let (sources, hits): (Vec<_>, Vec<_>) = live.take(SOURCES).unzip();
        let answer = near::answer(query, rules.k as usize, &sources, &log)?;
        let decision = self
            .vectors
            .near
            .tune(rules, |tuner| tuner.decide(answer.prediction.risk, rules.recall));
        if decision != Decision::Serve {
            let trial = Trial { prediction: answer.prediction, decision, position: log.head };
            return Some(NearLookup::Trial(trial));
        }
        self.engine.mark_used(&hits);
        self.vectors.near.tune(rules, Tuner::note_hit);
        let status = Status {
            age: hits.iter().map(|hit| hit.status.age).max()?,
            saved: hits.first()?.status.saved,
            ..Status::new(Outcome::Near, Why::Near)
        };
        Some(NearLookup::Hit(status, answer.rows))
    }

    /// Compares a trial with what the index found, and tells the tuner.
    pub(super) fn learn_from(
        &self,
        rules: NearRules,
        log: Key,
        trial: &Trial,
        fetched: &IndexResult,
    ) {
        // Without the writes since the trial, a new row could not be told from a missed one.
        let Some(since) = self.vectors.collections.lock().since(log, trial.position) else {
            return;
        };
        // A result that was cut short of k rows cannot show whether the later ones were right.
        if fetched.is_full() && fetched.rows.len() < rules.k as usize {
            return;
        }
        let Trial { prediction, decision, .. } = trial;
        let found = prediction.compare(&fetched.rows, &since);
        self.vectors.near.tune(rules, |tuner| {
            tuner.learn(prediction.risk, *decision, found, rules.recall);
        });
        if *decision == Decision::Check {
            self.stats.count(Counter::NearChecks);
            self.stats.add(Counter::NearCheckRows, found.rows);
            self.stats.add(Counter::NearCheckRowsMissing, found.missing);
        }
    }
}
