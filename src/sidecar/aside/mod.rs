//! A look-aside call, whose caller does the work: lookups and leases, write notices, invalidation.

mod leases;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::timeout;

use self::leases::Held;
pub use self::leases::Leases;
use super::{
    Sidecar,
    engine::{Access, Lookup, NotStored},
};
use crate::{
    cache::Answer,
    policy::{
        Read,
        aside::{
            self, Invalid, Plan, Question, Rules, Target,
            cstp::{Verdict, judge},
        },
    },
    stats::{Status, Why},
};

/// A hit must fit the 4 MiB that gRPC clients accept by default.
const MAX_VALUE_BYTES: usize = 3 << 20;
const MAX_REASON_BYTES: usize = 4096;
const MAX_LEASE: Duration = Duration::from_secs(3600);
const LEASE_ID_BYTES: RangeInclusive<usize> = 16..=64;

/// The first byte of a negative answer's body says what the rest is.
const REASON: u8 = b'r';
const VALUE: u8 = b'v';

/// What a caller asks of its lease, and of the wait for another's.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    /// Empty if the sidecar is to choose it.
    pub id: &'a str,
    pub lease: Option<Duration>,
    pub wait: Option<Duration>,
}

/// The result of a caller's work.
pub enum Product {
    Value(Bytes),
    /// There is no value, for this reason.
    Negative(String),
}

pub enum Found {
    Product(Product),
    Lease(String),
    /// The wait that the caller allowed is over.
    Busy,
    /// The call is not cached.
    Nothing,
}

#[derive(Debug, thiserror::Error)]
pub enum Refused {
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
        question: &Question<'_>,
        terms: Terms<'_>,
    ) -> Result<(Status, Found), Invalid> {
        let plan = question.plan(&self.settings)?;
        terms.check(self.leases.is_held(terms.id, self.clock.now()))?;
        let (label, (status, found)) = match plan {
            Plan::Bypass(label) => {
                let why = if self.settings.enabled { Why::NotCached } else { Why::Disabled };
                (label, (Status::bypass(why), Found::Nothing))
            }
            Plan::Read(read, rules) => {
                let patience = terms.wait.unwrap_or(Duration::MAX);
                // Not counted, as the caller is likely to ask again.
                let Ok(found) = timeout(patience, self.find(&read, rules, terms)).await else {
                    return Ok((Status::miss(Why::InFlight), Found::Busy));
                };
                (read.label, found)
            }
        };
        self.stats.call(&label, status, question.text.unwrap_or_default(), self.clock.now());
        Ok((status, found))
    }

    /// Ends a lease with its result. Returns the reason if results of its kind are not kept.
    pub async fn store(
        &self,
        lease: &str,
        product: Product,
        ttl: Option<Duration>,
        cost: Option<Duration>,
    ) -> Result<Option<&'static str>, Refused> {
        product.check(self.settings.max_bytes)?;
        let now = self.clock.now();
        let Held { mut fill, rules, granted, .. } =
            self.leases.take(lease, now).ok_or(Refused::NoLease)?;
        let cost = cost.unwrap_or(now.since(granted));
        let negative =
            |kind, rest: &[u8]| Answer::new(&[&[kind], rest].concat(), cost).negative(true);
        let answer = match &product {
            Product::Negative(reason) => negative(REASON, reason.as_bytes()),
            Product::Value(value) => match judge(&rules, value) {
                Verdict::Store => Answer::new(value, cost),
                Verdict::NotFound => negative(VALUE, value),
                Verdict::Withhold(reason) => return Ok(Some(reason)),
                Verdict::Share(reason) => {
                    fill.share(Answer::new(value, cost).into());
                    return Ok(Some(reason));
                }
            },
        };
        let ttl = rules.ttl(answer.negative, ttl, &self.settings);
        if ttl.is_zero() {
            return Ok(Some("the TTL is zero"));
        }
        fill.set_ttl(ttl);
        fill.store(answer.into()).await?;
        Ok(None)
    }

    pub fn release(&self, lease: &str) -> Result<(), Refused> {
        self.leases.take(lease, self.clock.now()).map(drop).ok_or(Refused::NoLease)
    }

    /// Drops what a CSTP write made around the sidecar may have changed.
    pub async fn notify_write(
        &self,
        method: &str,
        params: &[u8],
        tenant: &str,
    ) -> Result<(), Invalid> {
        let tags = aside::notice(method, params, tenant, &self.cstp.categories)?;
        let engine = self.engine.clone();
        // Detached, so that a caller who hangs up leaves no invalidation half done.
        self.detached(async move { engine.invalidate(&tags).await }).await;
        Ok(())
    }

    /// Returns how many entries were dropped from memory.
    pub async fn invalidate(&self, target: Target<'_>, tenant: &str) -> Result<u64, Invalid> {
        let tags = target.tags(tenant, &self.cstp.categories, &self.settings)?;
        let engine = self.engine.clone();
        Ok(self.detached(async move { engine.invalidate_and_count(&tags).await }).await)
    }

    async fn find(&self, read: &Read, rules: Rules, terms: Terms<'_>) -> (Status, Found) {
        let fill_time = terms.lease.unwrap_or(self.settings.lease_timeout);
        let access = Access { credential: None, refresh: false, fill_time };
        let fill = match self.engine.lookup(read, access).await {
            Lookup::Hit(hit) => return (hit.status, Found::Product(Product::of(&hit.answer))),
            Lookup::Miss(fill) => fill,
        };
        let id = if terms.id.is_empty() { self.leases.new_id() } else { terms.id.to_owned() };
        let (status, granted) = (fill.status(), self.clock.now());
        match self.leases.grant(&id, Held { fill, rules, granted, ends: granted + fill_time }) {
            true => (status, Found::Lease(id)),
            false => (Status::bypass(Why::NotCached), Found::Nothing),
        }
    }
}

impl Terms<'_> {
    fn check(self, id_is_taken: bool) -> Result<(), Invalid> {
        if id_is_taken || !self.id.is_empty() && !LEASE_ID_BYTES.contains(&self.id.len()) {
            return Err(Invalid::new("lease_id", "must have 16 to 64 bytes, and not be in use"));
        }
        if self.lease.is_some_and(|lease| lease.is_zero() || lease > MAX_LEASE) {
            return Err(Invalid::new("lease_ms", "must be over zero, and at most an hour"));
        }
        Ok(())
    }
}

impl Product {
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
