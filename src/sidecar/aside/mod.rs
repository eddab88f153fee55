//! Serves look-aside callers, who do the work themselves and leave only the result with the sidecar.
//!
//! 1. [`Sidecar::look_aside`] returns a stored result, or a lease: the right to store one.
//! 2. The caller does the work, while other callers of the same key wait for it.
//! 3. It ends the lease with [`Sidecar::store`], or with [`Sidecar::release`] if the work failed.
//!
//! A result is refused if one of its tags was invalidated during step 2, because the work may have
//! seen the data as it was before.

mod leases;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::timeout;

pub use self::leases::{HeldLease, Leases, Work};
use super::Sidecar;
pub use crate::engine::NotStored;
use crate::{
    cache::{Answer, Read},
    engine::{Lookup, LookupOptions},
    policy::aside::{
        self, AsideRead, Invalid, Plan, StoreRules, Target,
        cstp::{Retention, judge},
    },
    stats::{Status, Why},
};

/// A hit must fit the 4 MiB that gRPC clients accept by default.
const MAX_VALUE_BYTES: usize = 3 << 20;
const MAX_REASON_BYTES: usize = 4096;
const MAX_LEASE: Duration = Duration::from_secs(3600);
/// The lengths allowed for a lease id that the caller chooses.
pub const ID_BYTES: RangeInclusive<usize> = 16..=64;

/// A negative answer's body starts with one of these bytes. `REASON` is followed by the caller's
/// reason, and `VALUE` by a value that itself means "not found".
const REASON: u8 = b'r';
const VALUE: u8 = b'v';

/// A caller's terms for the lease that it gets on a miss.
#[derive(Clone, Copy)]
pub struct LeaseOptions<'a> {
    /// The lease's id. It is empty if the sidecar is to choose one.
    pub id: &'a str,
    /// How long the caller may take over the work.
    pub lease: Option<Duration>,
    /// How long it will wait for another caller's work.
    pub wait: Option<Duration>,
    /// This and `low_priority` apply to the entry that is stored under the lease. See [`Answer`].
    pub idle: Option<Duration>,
    pub low_priority: bool,
}

/// The result of a caller's work.
pub enum WorkResult {
    Value(Bytes),
    /// There is no value, for this reason.
    Negative(String),
}

pub enum LookupResult {
    Hit(WorkResult),
    Lease(String),
    /// The wait that the caller allowed is over.
    Busy,
    /// The call is not cached.
    Bypass,
}

pub enum StoreOutcome {
    Yes,
    /// Results of this kind are not kept, for the reason given.
    No(&'static str),
}

#[derive(Debug, thiserror::Error)]
pub enum LeaseError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the lease is unknown, already used or timed out")]
    NoLease,
    #[error(transparent)]
    NotStored(#[from] NotStored),
}

impl Sidecar {
    pub async fn look_aside(
        &self,
        question: &AsideRead<'_>,
        options: LeaseOptions<'_>,
    ) -> Result<(Status, LookupResult), Invalid> {
        let plan = question.plan(&self.settings)?;
        options.check(self.leases.is_held(options.id, self.clock.now()))?;
        let (label, (status, found)) = match plan {
            Plan::Bypass(label) => (label, (self.not_cached(), LookupResult::Bypass)),
            Plan::Read(read, rules) => {
                let wait = options.wait.unwrap_or(Duration::MAX);
                // A wait that runs out is not counted as a call, because the caller is likely to
                // ask again.
                let Ok(found) = timeout(wait, self.find(&read, rules, options)).await else {
                    return Ok((Status::miss(Why::InFlight), LookupResult::Busy));
                };
                (read.label, found)
            }
        };
        self.stats.call(&label, status, question.text.unwrap_or_default(), self.clock.now());
        Ok((status, found))
    }

    /// Ends a lease with its result. `cost` is what the work took, and defaults to the lease's age.
    pub async fn store(
        &self,
        id: &str,
        result: WorkResult,
        ttl: Option<Duration>,
        cost: Option<Duration>,
    ) -> Result<StoreOutcome, LeaseError> {
        result.check(self.settings.max_bytes)?;
        let now = self.clock.now();
        let Some(HeldLease {
            work: Work::Value { mut lease, rules, idle, low_priority },
            granted,
            ..
        }) = self.leases.take(id, now)
        else {
            return Err(LeaseError::NoLease);
        };
        let cost = cost.unwrap_or(now.since(granted));
        let negative =
            |kind, rest: &[u8]| Answer::new(&[&[kind], rest].concat(), cost).negative(true);
        let answer = match &result {
            WorkResult::Negative(reason) => negative(REASON, reason.as_bytes()),
            WorkResult::Value(value) => match judge(&rules, value) {
                Retention::Store => Answer::new(value, cost),
                Retention::NotFound => negative(VALUE, value),
                Retention::Withhold(reason) => return Ok(StoreOutcome::No(reason)),
                Retention::FollowersOnly(reason) => {
                    lease.pass_on(Answer::new(value, cost).into());
                    return Ok(StoreOutcome::No(reason));
                }
            },
        };
        let ttl = rules.ttl(answer.negative, ttl, &self.settings);
        if ttl.is_zero() {
            return Ok(StoreOutcome::No("the TTL is zero"));
        }
        lease.set_ttl(ttl);
        lease.store(answer.retained(idle, low_priority).into()).await?;
        Ok(StoreOutcome::Yes)
    }

    /// Ends a lease with no result, which passes the work to a caller that waits for it.
    pub fn release(&self, id: &str) -> Result<(), LeaseError> {
        self.leases.release(id, self.clock.now()).map(drop).ok_or(LeaseError::NoLease)
    }

    /// Drops what a CSTP write may have changed, when that write did not pass through the sidecar.
    pub async fn notify_write(
        &self,
        method: &str,
        params: &[u8],
        tenant: &str,
    ) -> Result<(), Invalid> {
        let tags = aside::notice(method, params, tenant, &self.cstp.categories)?;
        self.engine.invalidate(&tags).await;
        Ok(())
    }

    /// Returns how many entries were dropped from memory.
    pub async fn invalidate(&self, target: Target<'_>, tenant: &str) -> Result<u64, Invalid> {
        let tags = target.tags(tenant, &self.cstp.categories, &self.settings)?;
        Ok(self.engine.invalidate_and_count(&tags).await)
    }

    pub(super) fn not_cached(&self) -> Status {
        Status::bypass(if self.settings.enabled { Why::ZeroTtlOrDeepTenant } else { Why::Disabled })
    }

    async fn find(
        &self,
        read: &Read,
        rules: StoreRules,
        options: LeaseOptions<'_>,
    ) -> (Status, LookupResult) {
        let lease_time = options.lease.unwrap_or(self.settings.lease_timeout);
        let lookup = LookupOptions { credential: None, refresh: false, lease_time };
        let lease = match self.engine.lookup(read, lookup).await {
            Lookup::Hit(hit) => {
                return (hit.status, LookupResult::Hit(WorkResult::of(&hit.answer)));
            }
            Lookup::Miss(lease) => lease,
        };
        let (LeaseOptions { id, idle, low_priority, .. }, status) = (options, lease.status());
        let work = Work::Value { lease, rules, idle, low_priority };
        match self.leases.grant(id, work, self.clock.now(), lease_time) {
            Some(id) => (status, LookupResult::Lease(id)),
            None => (Status::bypass(Why::NotCached), LookupResult::Bypass),
        }
    }
}

impl LeaseOptions<'_> {
    pub fn check(self, id_is_taken: bool) -> Result<(), Invalid> {
        if id_is_taken || !self.id.is_empty() && !ID_BYTES.contains(&self.id.len()) {
            return Err(Invalid::new("lease_id", "must have 16 to 64 bytes, and not be in use"));
        }
        if self.lease.is_some_and(|lease| lease.is_zero() || lease > MAX_LEASE) {
            return Err(Invalid::new("lease_ms", "must be over zero, and at most an hour"));
        }
        Ok(())
    }
}

impl WorkResult {
    fn of(answer: &Arc<Answer>) -> Self {
        match (answer.negative, answer.body.split_first()) {
            (true, Some((&VALUE, _))) => Self::Value(answer.body.slice(1..)),
            (true, Some((_, reason))) => Self::Negative(String::from_utf8_lossy(reason).into()),
            _ => Self::Value(answer.body.clone()),
        }
    }

    fn check(&self, cache_bytes: usize) -> Result<(), Invalid> {
        match self {
            Self::Value(value) => {
                aside::at_most("value", value.len(), MAX_VALUE_BYTES.min(cache_bytes))
            }
            Self::Negative(reason) => aside::at_most("negative", reason.len(), MAX_REASON_BYTES),
        }
    }
}
