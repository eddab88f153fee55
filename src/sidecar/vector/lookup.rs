//! Looks up a batch of searches. A single search is a batch of one.
//!
//! A search is answered by its own entry if it can be, and else by a near hit if the caller allows
//! those. All the searches that remain share one lease.
//!
//! Two batches that each held a search and waited for the other's would both run out their time.
//! So a batch puts off the searches that other callers are fetching until it has looked up the
//! rest, and waits for one only while it has nothing to fetch itself.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{task::yield_now, time::timeout};

use super::{
    near::{NearLookup, Trial},
    store::{Pending, SearchLease},
    to_answer, to_entry,
};
use crate::{
    cache::{Absence, Answer, Deadline, Key},
    engine::{Lease, Lookup, LookupOptions},
    policy::aside::{
        Invalid,
        vector::{Fetch, Search, SearchPlan, Searches, check_dimensions},
    },
    sidecar::{
        Sidecar,
        aside::{LeaseOptions, Work},
    },
    stats::{Outcome, Status, Why},
    vector::{Entry, Neighbor, Query},
};

/// A write older than this is slow, or its writer has died, so lookups stop waiting for it.
const QUICK_WRITE: Duration = Duration::from_millis(250);
/// Stands for no limit. A lookup's waits end with the leases that it waits for, well before this.
const MAX_WAIT: Duration = Duration::from_secs(24 * 3600);
/// After finding this many entries that fall short, a lookup fetches without looking.
const MAX_TRIES: usize = 2;
/// The hits of one response must fit the 4 MiB that gRPC clients accept by default.
const MAX_RESPONSE_BYTES: usize = Entry::MAX_BYTES + (512 << 10);
/// The most that a row takes in a response beside its contents.
const ROW_FRAMING: usize = 24;

pub struct SearchLookup {
    /// One for each search, in order.
    pub results: Vec<SearchAnswer>,
    /// It covers every result that is [`SearchResult::Leased`].
    pub lease: Option<String>,
    pub fetch: Fetch,
    /// How many further searches the caller had better send straight to the index.
    pub skip: u32,
}

pub struct SearchAnswer {
    pub status: Status,
    pub result: SearchResult,
}

pub enum SearchResult {
    Hit(Vec<Neighbor>),
    Leased,
    /// It repeats the earlier search at this index.
    SameAs(usize),
    /// The wait that the caller allowed is over.
    Busy,
    /// The caller is to search, and store nothing.
    Bypass,
}

/// How one search's lookup ends.
enum LookupOutcome {
    Hit(Status, Vec<Neighbor>),
    Miss(Status, Box<Lease>, Option<Trial>),
}

pub(super) struct ReadEntry {
    rows: Vec<Neighbor>,
    /// The entry with the latest writes applied, if there were any.
    patched: Option<Entry>,
}

/// A batch's results so far.
struct Batch {
    results: Vec<SearchAnswer>,
    pending: Vec<Pending>,
    bytes: usize,
}

impl Sidecar {
    /// `max_stall` is the time after which the collection's writers go on without the sidecar.
    pub async fn look_up_searches(
        self: &Arc<Self>,
        searches: &Searches<'_>,
        options: LeaseOptions<'_>,
        max_stall: Option<Duration>,
    ) -> Result<SearchLookup, Invalid> {
        let mut plan = searches.plan(&self.settings)?;
        options.check(self.leases.is_held(options.id, self.clock.now()))?;
        let fetch = self.prepare_searches(&mut plan, max_stall).await?;
        let deadline = Deadline::after(options.wait.unwrap_or(MAX_WAIT));
        let lease_time = options.lease.unwrap_or(self.settings.lease_timeout);

        let mut batch = match plan.is_cached {
            true => self.find_searches(&plan, deadline, lease_time).await,
            false => Batch::all(&plan, || SearchAnswer::bypass(self.not_cached())),
        };
        let lease = self.lease_misses(&plan, fetch, &mut batch, options.id, lease_time);
        let mut results = batch.results;
        for at in 0..results.len() {
            if let SearchResult::SameAs(first) = results[at].result {
                results[at].status = results[first].status_of_repeat();
            }
        }
        for (search, answered) in plan.searches.iter().zip(&results) {
            let first = match answered.result {
                SearchResult::SameAs(first) => &results[first],
                _ => answered,
            };
            // A busy search is not counted, as its caller is likely to ask again.
            if !matches!(first.result, SearchResult::Busy) {
                self.stats.call(&search.read.label, answered.status, "", self.clock.now());
            }
        }
        let skip = plan.near.map_or(0, |rules| self.vectors.near.tune(rules, |tuner| tuner.skip()));
        Ok(SearchLookup { results, lease, fetch, skip })
    }

    /// Checks a plan against what is known of its collection, and says what a miss is to fetch.
    pub(super) async fn prepare_searches(
        self: &Arc<Self>,
        plan: &mut SearchPlan,
        max_stall: Option<Duration>,
    ) -> Result<Fetch, Invalid> {
        self.catch_up().await;
        self.change_collections(|collections, now| {
            if max_stall.is_some_and(|most| collections.has_stalled(plan.log, most)) {
                collections.drop_searches(plan.log);
            }
            check_dimensions(plan.dimensions, collections.dimensions(plan.log, now))?;
            Ok(plan.choose_fetch(collections.metric(plan.log)))
        })
    }

    /// The status of a search that cannot be served while a write to its collection is open.
    pub(super) fn blocked_by_write(&self, log: Key) -> Status {
        let now = self.clock.now();
        Status::miss(match self.vectors.collections.lock().is_quarantined(log, now) {
            true => Why::Quarantined,
            false => Why::Absent(Absence::Suspended),
        })
    }

    async fn find_searches(
        &self,
        plan: &SearchPlan,
        deadline: Deadline,
        lease_time: Duration,
    ) -> Batch {
        match deadline.run(self.writes_end(plan.log)).await {
            Some(true) => {}
            Some(false) => {
                let status = self.blocked_by_write(plan.log);
                return Batch::all(plan, || SearchAnswer::bypass(status));
            }
            None => return Batch::all(plan, SearchAnswer::busy),
        }
        let mut batch = Batch::all(plan, || SearchAnswer::bypass(Status::miss(Why::InFlight)));
        let (mut firsts, mut put_off) = (HashMap::new(), Vec::new());
        for (at, search) in plan.searches.iter().enumerate() {
            let first = *firsts.entry(search.read.key).or_insert(at);
            if first != at {
                batch.results[at].result = SearchResult::SameAs(first);
            } else if self.engine.is_in_flight(search.read.key) {
                put_off.push(at);
            } else {
                // This waits for no other caller. The time is only for the shared tier's replies,
                // which a long batch would otherwise use up.
                let deadline = Deadline::after(deadline.left().max(QUICK_WRITE));
                batch.add(
                    at,
                    search,
                    deadline.run(self.find_search(plan, search, lease_time)).await,
                );
            }
            // Ranking is too much work to do a thousand times while other calls wait for the thread.
            if plan.near.is_some() && at + 1 < plan.searches.len() {
                yield_now().await;
            }
        }
        for at in put_off {
            let search = &plan.searches[at];
            if batch.pending.is_empty() || !self.engine.is_in_flight(search.read.key) {
                batch.add(
                    at,
                    search,
                    deadline.run(self.find_search(plan, search, lease_time)).await,
                );
            }
        }
        batch
    }

    async fn find_search(
        &self,
        plan: &SearchPlan,
        search: &Search,
        lease_time: Duration,
    ) -> LookupOutcome {
        let Search { read, query } = search;
        let (mut tries, mut shortfall) = (0, None);
        let lease = loop {
            let lookup =
                LookupOptions { credential: None, refresh: tries == MAX_TRIES, lease_time };
            let hit = match self.engine.lookup(read, lookup).await {
                Lookup::Hit(hit) => hit,
                Lookup::Miss(lease) => break lease,
            };
            match self.read_entry(query, plan.k, &hit.answer) {
                Ok(ReadEntry { rows, patched }) => {
                    if let Some(entry) = patched {
                        self.engine.revise(&hit, Some(to_answer(entry, hit.answer.cost)));
                    }
                    if let Some(rules) = plan.near {
                        self.vectors.near.tune(rules, |tuner| tuner.note_hit());
                    }
                    return LookupOutcome::Hit(hit.status, rows);
                }
                Err(why) => (tries, shortfall) = (tries + 1, Some(why)),
            }
            self.engine.revise(&hit, None);
        };
        let status = shortfall.map_or(lease.status(), Status::miss);
        match plan.near.and_then(|rules| self.look_near(rules, query, &lease)) {
            Some(NearLookup::Hit(status, rows)) => LookupOutcome::Hit(status, rows),
            Some(NearLookup::Trial(trial)) => {
                LookupOutcome::Miss(trial.status(status), lease, Some(trial))
            }
            None => LookupOutcome::Miss(status, lease, None),
        }
    }

    /// An entry's `k` nearest rows after the writes that it has not seen, or why it has none to give.
    pub(super) fn read_entry(
        &self,
        query: &Query,
        k: u32,
        answer: &Answer,
    ) -> Result<ReadEntry, Why> {
        let dropped = Why::Absent(Absence::Invalidated);
        let entry = to_entry(answer).ok_or(dropped)?;
        let log =
            self.vectors.collections.lock().since(query.log, entry.position).ok_or(dropped)?;
        let patched = (log.head != entry.position).then(|| {
            let mut patched = Entry::clone(&entry);
            patched.patch(query, &log, &self.vectors.rows);
            patched
        });
        let rows = patched.as_ref().unwrap_or(&entry).nearest(query, k as usize);
        Ok(ReadEntry { rows: rows.ok_or(Why::TooFewRows)?, patched })
    }

    /// Grants one lease for a batch's misses. If none can be had, they are not cached.
    fn lease_misses(
        &self,
        plan: &SearchPlan,
        fetch: Fetch,
        batch: &mut Batch,
        id: &str,
        life: Duration,
    ) -> Option<String> {
        let mut pending = std::mem::take(&mut batch.pending);
        if pending.is_empty() {
            return None;
        }
        pending.sort_unstable_by_key(|pending| pending.index);
        if let Some(rules) = plan.near {
            // The first batch of a cold cache can only miss, which says nothing of later ones.
            let misses = pending.iter().filter(|pending| pending.trial.is_some()).count().max(1);
            self.vectors.near.tune(rules, |tuner| (0..misses).for_each(|_| tuner.note_miss()));
        }
        let lease = self.change_collections(|collections, _| {
            SearchLease::new(plan, fetch, pending, collections, life)
        });
        let granted = self.leases.grant(id, Work::Searches(lease), self.clock.now(), life);
        if granted.is_none() {
            let is_leased = |one: &&mut SearchAnswer| matches!(one.result, SearchResult::Leased);
            for answered in batch.results.iter_mut().filter(is_leased) {
                *answered = SearchAnswer::bypass(Status::bypass(Why::NotCached));
            }
        }
        granted
    }

    /// Waits for the writes that are in flight now, and returns false if one stays open. Such a
    /// write may have been answered with its report lost on the way here. A write that begins
    /// after this lookup cannot have been answered before it, so it need not be waited for.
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
        // It is safe to go on even if a write ended unanswered, as that has dropped the searches.
        !left.is_zero() && timeout(left, all_over).await.is_ok()
    }
}

impl SearchAnswer {
    fn bypass(status: Status) -> Self {
        Self { status, result: SearchResult::Bypass }
    }

    fn busy() -> Self {
        Self { status: Status::miss(Why::InFlight), result: SearchResult::Busy }
    }

    fn status_of_repeat(&self) -> Status {
        match self.result {
            SearchResult::Leased => Status::new(Outcome::Collapsed, Why::InFlight),
            _ => self.status,
        }
    }
}

impl Batch {
    fn all(plan: &SearchPlan, each: impl Fn() -> SearchAnswer) -> Self {
        let results = plan.searches.iter().map(|_| each()).collect();
        Self { results, pending: Vec::new(), bytes: 0 }
    }

    /// `found` is `None` if the search's time ran out.
    fn add(&mut self, index: usize, search: &Search, found: Option<LookupOutcome>) {
        self.results[index] = match found {
            None => SearchAnswer::busy(),
            Some(LookupOutcome::Hit(status, rows)) => {
                let bytes: usize = rows.iter().map(|row| row.weight() + ROW_FRAMING).sum();
                if self.bytes + bytes > MAX_RESPONSE_BYTES {
                    SearchAnswer::bypass(Status::bypass(Why::NotCached))
                } else {
                    self.bytes += bytes;
                    SearchAnswer { status, result: SearchResult::Hit(rows) }
                }
            }
            Some(LookupOutcome::Miss(status, lease, trial)) => {
                let (key, query) = (search.read.key, search.query.clone());
                self.pending.push(Pending { index, key, query, lease, trial });
                SearchAnswer { status, result: SearchResult::Leased }
            }
        };
    }
}
