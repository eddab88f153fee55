//! The one source of time: a [`Clock`] for what expires, and a [`Deadline`] for what waits.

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

/// Unlike `Instant`, this clock runs while the machine sleeps, so a suspend extends no TTL.
#[cfg(target_os = "linux")]
const SYSTEM: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const SYSTEM: ClockId = ClockId::Monotonic;

/// Readings start here, so that the birth of an entry older than the process has a time too.
const START: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The date at which a manual clock starts, as time since 1970.
const MANUAL_DATE: Duration = Duration::from_secs(1_800_000_000);

/// A reading of a [`Clock`], in nanoseconds. It means nothing outside this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

/// The system's clock by default.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual: Option<Arc<AtomicU64>>,
}

/// The end of a wait. It passes in real time, even beside a manual clock.
#[derive(Clone, Copy, Debug)]
pub struct Deadline(Instant);

impl Deadline {
    pub fn after(wait: Duration) -> Self {
        Self(Instant::now() + wait)
    }

    pub fn left(self) -> Duration {
        self.0.saturating_duration_since(Instant::now())
    }

    /// `None` if the deadline passes first.
    pub async fn run<T>(self, work: impl Future<Output = T>) -> Option<T> {
        // Most work is done at once, and needs no timer.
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

    /// Moves a manual clock and its clones.
    pub fn advance(&self, by: Duration) {
        if let Some(manual) = &self.manual {
            manual.fetch_add(nanos(by), Ordering::SeqCst);
        }
    }

    pub fn now(&self) -> Time {
        let elapsed = match &self.manual {
            Some(manual) => manual.load(Ordering::SeqCst),
            None => nanos(clock_gettime(SYSTEM).try_into().unwrap_or_default()),
        };
        Time(elapsed) + START
    }

    /// Time since 1970, for deadlines that outlive the process.
    pub fn wall(&self) -> Duration {
        match &self.manual {
            Some(manual) => MANUAL_DATE + Duration::from_nanos(manual.load(Ordering::SeqCst)),
            None => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        }
    }
}

impl Time {
    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// When another clock shows `then`, if it shows `now` at this time.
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
