//! Looking a search up, storing it, and explaining it.

use std::{sync::Arc, time::Duration};

use prost::Message;
use tokio::time::timeout;

use crate::{
    cache::{Absence, Answer, Key},
    engine::{Explanation, Lease, Lookup, LookupOptions, NotStored},
    policy::aside::{
        Invalid,
        vector::{Search, SearchPlan, SearchRules, check_dimensions},
    },
    sidecar::{
        Sidecar,
        aside::{Granted, LeaseError, LeaseOptions, Work},
    },
    stats::{Status, Why},
    vector::{Entry, Neighbor, Query},
};

/// A write older than this is slow, or its writer has died, so lookups stop waiting for it.
const QUICK_WRITE: Duration = Duration::from_millis(250);
/// After finding this many entries that fall short, a lookup fetches without looking.
const MAX_TRIES: usize = 2;
const SUSPENDED: Why = Why::Absent(Absence::Suspended);

pub enum SearchResult {
    Hit(Vec<Neighbor>),
    Lease(String),
    /// The wait that the caller allowed is over.
    Busy,
    /// The search is not cached now.
    Bypass,
}

/// An entry that is up to date with its log.
struct Patched {
    entry: Entry,
    has_changed: bool,
}

impl Sidecar {
    /// `max_stall` is the time after which the collection's writers go on without the sidecar.
    pub async fn look_up_search(
        self: &Arc<Self>,
        search: &Search<'_>,
        options: LeaseOptions<'_>,
        max_stall: Option<Duration>,
    ) -> Result<(Status, SearchResult), Invalid> {
        let (plan, log) = (search.plan(&self.settings)?, search.collection.log);
        options.check(self.leases.is_held(options.id, self.clock.now()))?;
        self.catch_up().await;
        if max_stall.is_some_and(|most| self.vectors.collections.lock().has_stalled(log, most)) {
            self.change_collections(|collections, _| collections.drop_searches(log));
        }
        let known = self.vectors.collections.lock().dimensions(log, self.clock.now());
        check_dimensions(&plan.query.vector, known)?;

        let (status, found) = if plan.is_cached {
            let wait = options.wait.unwrap_or(Duration::MAX);
            // Not counted, as the caller is likely to ask again.
            let Ok(found) = timeout(wait, self.find_search(search, &plan, options)).await else {
                return Ok((Status::miss(Why::InFlight), SearchResult::Busy));
            };
            found
        } else {
            (self.not_cached(), SearchResult::Bypass)
        };
        self.stats.call(&plan.read.label, status, "", self.clock.now());
        Ok((status, found))
    }

    /// Ends a lease with the rows that the index found.
    pub fn store_search(&self, id: &str, rows: Vec<Neighbor>) -> Result<(), LeaseError> {
        let now = self.clock.now();
        let Some(Granted { lease, work: Work::Search(rules), granted, .. }) =
            self.leases.take(id, now)
        else {
            return Err(LeaseError::NoLease);
        };
        rules.check(&rows)?;
        // An empty index takes a query of any size.
        let dimensions = (!rows.is_empty()).then_some(rules.dimensions);
        // Patching puts right whatever the search saw of a write that began after it. But such a
        // write can cut a result short, which would then pass for all the matching rows. And the
        // rows of an earlier write may be older than another replica's, which the search has seen.
        let may_overlap = rules.began_alone && rows.len() == rules.fetch as usize;
        let entry = Entry::new(rows, rules.fetch, rules.position);
        let answer = Answer::new(&entry.encode_to_vec(), now.since(granted));

        let mut collections = self.vectors.collections.lock();
        let is_patchable = may_overlap && collections.since(rules.log, rules.position).is_some();
        if !is_patchable && !collections.is_undisturbed(rules.log, rules.position) {
            return Err(NotStored::Invalidated.into());
        }
        let dimensions = dimensions.or(collections.dimensions(rules.log, now));
        collections.note_entry(rules.log, granted + rules.ttl, dimensions);
        Ok(lease.store_in_memory(answer.into())?)
    }

    pub async fn explain_search(
        self: &Arc<Self>,
        search: &Search<'_>,
    ) -> Result<Explanation, Invalid> {
        let (plan, log) = (search.plan(&self.settings)?, search.collection.log);
        self.catch_up().await;
        let (known, is_written) = {
            let (collections, now) = (self.vectors.collections.lock(), self.clock.now());
            let is_written = collections.writes_to(log).next().is_some();
            (collections.dimensions(log, now), is_written || collections.is_overflowing(now))
        };
        check_dimensions(&plan.query.vector, known)?;
        if !plan.is_cached || is_written {
            let status = if plan.is_cached { Status::miss(SUSPENDED) } else { self.not_cached() };
            return Ok(Explanation::of(status));
        }
        let explanation = self.engine.explain(&plan.read, None).await;
        let stored = self.engine.stored(&plan.read.key);
        let stored = stored.filter(|_| explanation.status.outcome.is_hit());
        let shortfall = stored.and_then(|answer| {
            let patched = self.patched(log, &plan.query, &answer);
            patched.and_then(|patched| nearest(patched.entry, search.k)).err()
        });
        Ok(shortfall.map_or(explanation, |why| Explanation::of(Status::miss(why))))
    }

    async fn find_search(
        &self,
        search: &Search<'_>,
        SearchPlan { read, query, .. }: &SearchPlan,
        options: LeaseOptions<'_>,
    ) -> (Status, SearchResult) {
        let log = search.collection.log;
        if !self.writes_end(log).await {
            return (Status::miss(SUSPENDED), SearchResult::Bypass);
        }
        let lease_time = options.lease.unwrap_or(self.settings.lease_timeout);
        let (mut tries, mut shortfall) = (0, None);
        let lease: Box<Lease> = loop {
            let lookup =
                LookupOptions { credential: None, refresh: tries == MAX_TRIES, lease_time };
            let hit = match self.engine.lookup(read, lookup).await {
                Lookup::Hit(hit) => hit,
                Lookup::Miss(lease) => break lease,
            };
            let rows = self.patched(log, query, &hit.answer).and_then(|patched| {
                let body = patched.has_changed.then(|| patched.entry.encode_to_vec());
                let rows = nearest(patched.entry, search.k)?;
                if let Some(body) = body {
                    self.engine.revise(&hit, Some(Answer::new(&body, hit.answer.cost)));
                }
                Ok(rows)
            });
            match rows {
                Ok(rows) => return (hit.status, SearchResult::Hit(rows)),
                Err(why) => (tries, shortfall) = (tries + 1, Some(why)),
            }
            self.engine.revise(&hit, None);
        };

        let (position, began_alone) = self.change_collections(|collections, _| {
            (collections.head(log), collections.writes_to(log).next().is_none())
        });
        let rules = SearchRules {
            log,
            position,
            began_alone,
            fetch: search.fetch(),
            dimensions: query.vector.dimensions(),
            with_vectors: query.with_vectors,
            ttl: read.ttl,
        };
        let status = shortfall.map_or(lease.status(), Status::miss);
        match self.leases.grant(
            options.id,
            lease,
            Work::Search(rules),
            self.clock.now(),
            lease_time,
        ) {
            Some(id) => (status, SearchResult::Lease(id)),
            None => (Status::bypass(Why::NotCached), SearchResult::Bypass),
        }
    }

    /// Waits for the writes that are in flight now. Their writers may have been answered without
    /// reaching us, which cannot be so of a write that begins later. False if one is still open.
    async fn writes_end(&self, log: Key) -> bool {
        let now = self.clock.now();
        let waits: Vec<_> = {
            let collections = self.vectors.collections.lock();
            if collections.is_overflowing(now) {
                return false;
            }
            collections.writes_to(log).map(|write| (write.begun, write.over.clone())).collect()
        };
        let Some(oldest) = waits.iter().map(|(begun, _)| *begun).min() else { return true };
        let left = (oldest + QUICK_WRITE).since(now);
        let all_over = async {
            for (_, over) in &waits {
                over.cancelled().await;
            }
        };
        // A write that ends unanswered drops the searches, and keeps new ones from being stored.
        !left.is_zero() && timeout(left, all_over).await.is_ok()
    }

    fn patched(&self, log: Key, query: &Query, answer: &Answer) -> Result<Patched, Why> {
        let dropped = Why::Absent(Absence::Invalidated);
        let mut entry = Entry::decode(answer.body.clone()).map_err(|_| dropped)?;
        let since = self.vectors.collections.lock().since(log, entry.position);
        let (changes, head) = since.ok_or(dropped)?;
        let has_changed = head != entry.position;
        if has_changed {
            entry.patch(query, &changes, head);
        }
        Ok(Patched { entry, has_changed })
    }
}

fn nearest(entry: Entry, k: u32) -> Result<Vec<Neighbor>, Why> {
    entry.nearest(k as usize).ok_or(Why::TooFewRows)
}
