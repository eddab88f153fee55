//! The crate's only source of time. A [`Clock`] says when things expire, and tests can move it by
//! hand. A [`Deadline`] limits how long something waits.

#![allow(clippy::disallowed_methods, reason = "the rest of the crate reads the time here")]

use std::{
    ops::Add,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use futures_util::future::poll_immediate;
use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Instant, timeout_at};

/// Unlike `Instant`, this clock keeps running while the machine is suspended, so a suspend does not
/// extend any TTL.
#[cfg(target_os = "linux")]
const SYSTEM: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const SYSTEM: ClockId = ClockId::Monotonic;

/// This is added to every reading. An entry from Redis or SQLite can be older than the machine's
/// last boot, and its time would otherwise be negative.
const START: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The date at which a manual clock starts, as time since 1970.
const MANUAL_DATE: Duration = Duration::from_secs(1_800_000_000);

/// A reading of a [`Clock`], in nanoseconds. It cannot be stored or sent to another process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

/// A monotonic clock. The default is the system's; [`Clock::manual`] makes one for tests.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual: Option<Arc<AtomicU64>>,
}

/// The moment at which a wait ends. It always uses real time, even in a test with a manual clock.
#[derive(Clone, Copy, Debug)]
pub struct Deadline(Instant);

impl Deadline {
    pub fn after(wait: Duration) -> Self {
        Self(Instant::now() + wait)
    }

    pub fn left(self) -> Duration {
        self.0.saturating_duration_since(Instant::now())
    }

    /// Runs `work`, and returns `None` if the deadline passes first.
    pub async fn run<T>(self, work: impl Future<Output = T>) -> Option<T> {
        // Most work, such as a hit, finishes on its first poll. Polling once first saves it the
        // cost of a timer.
        let mut work = pin!(work);
        match poll_immediate(&mut work).await {
            None => Box::pin(timeout_at(self.0, work)).await.ok(),
            done => done,
        }
    }
}

impl Clock {
    /// A clock that stands still until it is advanced.
    pub fn manual() -> Self {
        Self { manual: Some(Arc::default()) }
    }

    /// Moves a manual clock, and its clones, forward. It does nothing to the system's clock.
    pub fn advance(&self, by: Duration) {
        if let Some(manual) = &self.manual {
            manual.fetch_add(nanos(by), Ordering::SeqCst);
        }
    }

    /// The real time to allow for work on this machine's own processor. A manual clock allows any,
    /// so that the result of a test does not depend on the machine's load.
    pub(crate) fn allowance(&self, limit: Duration) -> Duration {
        if self.manual.is_some() { Duration::MAX } else { limit }
    }

    pub fn now(&self) -> Time {
        let elapsed = match &self.manual {
            Some(manual) => manual.load(Ordering::SeqCst),
            None => nanos(clock_gettime(SYSTEM).try_into().unwrap_or_default()),
        };
        Time(elapsed) + START
    }

    /// The date, as time since 1970. Use it only for times that must outlive the process, because
    /// it can jump.
    pub fn wall(&self) -> Duration {
        match &self.manual {
            Some(manual) => MANUAL_DATE + Duration::from_nanos(manual.load(Ordering::SeqCst)),
            None => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        }
    }
}

impl Time {
    /// The time from `earlier` to this one, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// Converts a reading of another clock to this one. Given that the other clock shows `now` at
    /// the time `self`, this returns the time at which it shows `then`.
    pub fn shifted(self, now: Duration, then: Duration) -> Self {
        Self((self + then.saturating_sub(now)).0.saturating_sub(nanos(now.saturating_sub(then))))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
