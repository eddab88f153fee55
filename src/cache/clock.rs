//! The one source of time for everything that expires.

use std::{
    ops::Add,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};

/// Unlike `Instant`, this clock runs while the machine sleeps, so a suspend extends no TTL.
#[cfg(target_os = "linux")]
const SYSTEM: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const SYSTEM: ClockId = ClockId::Monotonic;

/// Readings start here, so that the birth of an entry older than the process has a time too.
const START: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A reading of a [`Clock`], in nanoseconds. It means nothing outside this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

/// The system's clock by default.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual: Option<Arc<AtomicU64>>,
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
}

impl Time {
    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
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
