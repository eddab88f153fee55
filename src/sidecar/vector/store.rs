//! Stores what the index found for the searches of a lease.

use std::{collections::VecDeque, time::Duration};

use super::{collections::Collections, near::Trial, to_answer};
use crate::{
    cache::{Key, Time},
    engine::{Lease, NotStored},
    policy::aside::{
        Invalid,
        vector::{Fetch, NearRules, SearchPlan, check_result},
    },
    sidecar::{
        Sidecar,
        aside::{HeldLease, LeaseError, Work},
    },
    vector::{Entry, IndexResult, MetricCheck, Neighbor, Position, Query},
};

/// The searches of one lookup that its caller is to fetch.
pub struct SearchLease {
    /// In the order in which their results are to come.
    searches: VecDeque<Pending>,
    log: Key,
    /// Where the log stood before the index was asked.
    position: Position,
    /// Whether no write was in flight at that time.
    began_alone: bool,
    /// How many searches the lease had at first. They share the time that the fetch took.
    size: u32,
    fetch: Fetch,
    near: Option<NearRules>,
    ttl: Duration,
    life: Duration,
}

/// One search of a lease.
pub(super) struct Pending {
    /// Its place in the lookup.
    pub index: usize,
    pub key: Key,
    pub query: Query,
    pub lease: Box<Lease>,
    pub trial: Option<Trial>,
}

pub struct StoredSearches {
    /// One for each result.
    pub outcomes: Vec<Result<(), NotStored>>,
    pub metric_mismatch: bool,
}

impl SearchLease {
    pub(super) fn new(
        plan: &SearchPlan,
        fetch: Fetch,
        pending: Vec<Pending>,
        collections: &mut Collections,
        life: Duration,
    ) -> Self {
        Self {
            size: pending.len() as u32,
            searches: pending.into(),
            log: plan.log,
            position: collections.head(plan.log),
            began_alone: collections.writes_to(plan.log).next().is_none(),
            fetch,
            near: plan.near,
            ttl: plan.searches[0].read.ttl,
            life,
        }
    }

    /// How many searches still await their results.
    pub fn remaining(&self) -> usize {
        self.searches.len()
    }

    /// Whether a result can be stored, given the writes since the lease began.
    ///
    /// A patch puts right whatever the search saw of a write that began after it did. Two cases
    /// are beyond a patch. A write can cut a result short, which would then pass for all the
    /// matching rows. And the rows of a write that began earlier may be older than another
    /// replica's, which the search has seen.
    fn can_store(&self, fetched: &IndexResult, collections: &mut Collections) -> bool {
        let may_overlap = self.began_alone && fetched.is_full();
        may_overlap && collections.since(self.log, self.position).is_some()
            || collections.is_undisturbed(self.log, self.position)
    }
}

impl Sidecar {
    /// Stores the results of a lease's next searches. `fetched` is how many rows the index was asked
    /// for, or zero for the number that the lease named. Unless there are `more`, the lease ends.
    pub fn store_searches(
        &self,
        id: &str,
        results: Vec<Vec<Neighbor>>,
        fetched: u32,
        more: bool,
    ) -> Result<StoredSearches, LeaseError> {
        let Some(HeldLease { work: Work::Searches(mut lease), granted, .. }) =
            self.leases.take(id, self.clock.now())
        else {
            return Err(LeaseError::NoLease);
        };
        let asked = lease.fetch.asked(fetched)?;
        if results.len() > lease.remaining() {
            let (given, left) = (results.len(), lease.remaining());
            let problem = format!("has {given} members, but the lease has {left} searches left");
            return Err(Invalid::new("results", problem).into());
        }
        for (pending, rows) in lease.searches.iter().zip(&results) {
            check_result(&pending.query, rows, asked)?;
        }

        let searches: Vec<_> = lease.searches.drain(..results.len()).collect();
        let store = |(pending, rows)| {
            self.store_search(&lease, granted, pending, &IndexResult::new(rows, asked))
        };
        let outcomes = searches.into_iter().zip(results).map(store).collect();
        let metric = self.vectors.collections.lock().metric(lease.log);
        if more && lease.remaining() > 0 {
            let life = lease.life;
            self.leases.grant(id, Work::Searches(lease), granted, life);
        }
        Ok(StoredSearches { outcomes, metric_mismatch: metric == MetricCheck::Mismatch })
    }

    fn store_search(
        &self,
        batch: &SearchLease,
        granted: Time,
        Pending { key, query, lease, trial, .. }: Pending,
        fetched: &IndexResult,
    ) -> Result<(), NotStored> {
        let found = fetched.check_metric(query.metric, &query.vector);
        let metric =
            self.change_collections(|collections, _| collections.note_metric(batch.log, found));
        let near = batch.near.filter(|_| metric != MetricCheck::Mismatch);
        if let Some((rules, trial)) = near.zip(trial) {
            self.learn_from(rules, batch.log, &trial, fetched);
        }

        let near = near.filter(|_| fetched.has_vectors());
        let entry = Entry::new(&query, fetched, batch.position, near.is_some(), &self.vectors.rows);
        let origin = entry.origin.clone();
        self.change_collections(|collections, now| {
            if !batch.can_store(fetched, collections) {
                return Err(NotStored::Invalidated);
            }
            // The store would evict every other entry before it found that this one cannot fit.
            if entry.size() + collections.bytes() > self.settings.max_bytes {
                return Err(NotStored::NoRoom);
            }
            lease.store_in_memory(to_answer(entry, now.since(granted) / batch.size).into())?;
            // An empty index takes a query of any size, so an empty result shows no dimensions.
            let dimensions = (!fetched.rows.is_empty()).then_some(query.vector.dimensions());
            let dimensions = dimensions.or(collections.dimensions(batch.log, now));
            collections.note_entry(batch.log, granted + batch.ttl, dimensions);
            Ok(())
        })?;
        if let Some((rules, origin)) = near.zip(origin) {
            self.vectors.near.add(rules.group, key, &origin);
        }
        Ok(())
    }
}
