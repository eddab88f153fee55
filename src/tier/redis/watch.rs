//! Tells from Redis's replies that what it holds can no longer be believed.

use std::time::Duration;

use crate::cache::Time;

/// A change of Redis's clock against ours of no more than this, within [`WINDOW`], is drift.
pub const TOLERANCE: Duration = Duration::from_millis(100);
const WINDOW: Duration = Duration::from_secs(60);

/// What a checked reply says of the server.
pub struct Health {
    /// Its clock, in microseconds.
    pub now: u64,
    pub epoch: String,
    /// How many calls it has turned away that could have been some replica's writes.
    pub refusals: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    #[error("its clock has jumped")]
    ClockStep,
    #[error("it has lost data")]
    Loss,
    #[error("it has turned away a call that may have been another replica's write")]
    Refusal,
}

#[derive(Default)]
pub struct Watch {
    /// Empty until the first reply.
    pub epoch: String,
    refusals: u64,
    offset: Option<Offset>,
}

/// Bounds on Redis's clock minus ours, in microseconds. Each reply narrows them.
#[derive(Clone, Copy)]
struct Offset {
    least: i64,
    most: i64,
    since: Time,
}

impl Watch {
    /// Redis read its clock between `asked` and `answered`.
    pub fn check(&mut self, health: &Health, asked: Time, answered: Time) -> Result<(), Doubt> {
        self.check_clock(health, asked, answered)?;
        match () {
            () if health.epoch != self.epoch => Err(Doubt::Loss),
            () if health.refusals != self.refusals => Err(Doubt::Refusal),
            () => Ok(()),
        }
    }

    /// Takes a reply as the state to compare later ones with.
    pub fn restart(&mut self, health: Health, asked: Time, answered: Time) -> Result<(), Doubt> {
        let clock = self.check_clock(&health, asked, answered);
        (self.epoch, self.refusals) = (health.epoch, health.refusals);
        clock
    }

    /// What Redis's clock shows at `now`. It errs early.
    pub fn redis_time(&self, now: Time) -> Option<Duration> {
        let offset = self.offset.map(|offset| offset.least.min(offset.most))?;
        Some(Duration::from_micros((micros(now) + offset).try_into().ok()?))
    }

    fn check_clock(&mut self, health: &Health, asked: Time, answered: Time) -> Result<(), Doubt> {
        let now = health.now.cast_signed();
        let new = Offset {
            least: now - micros(answered) - 1,
            most: now - micros(asked),
            since: answered,
        };
        let Some(old) = self.offset.replace(new) else { return Ok(()) };
        let (least, most) = (old.least.max(new.least), old.most.min(new.most));
        if least - most > TOLERANCE.as_micros() as i64 {
            return Err(Doubt::ClockStep);
        }
        if answered < old.since + WINDOW {
            self.offset = Some(Offset { least, most, since: old.since });
        }
        Ok(())
    }
}

fn micros(time: Time) -> i64 {
    time.since(Time::default()).as_micros() as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The doubts raised over ten minutes of heartbeats, given Redis's clock for each time of ours.
    fn doubts(redis: impl Fn(u64) -> u64, delay: impl Fn(u64) -> u64) -> usize {
        let (mut watch, at) = (Watch::default(), |ms| Time::default() + Duration::from_millis(ms));
        let doubted = |ms: &u64| {
            let health = Health { now: redis(*ms) * 1000, epoch: String::new(), refusals: 0 };
            watch.check(&health, at(*ms), at(ms + delay(*ms))).is_err()
        };
        (0..600_000).step_by(50).filter(doubted).count()
    }

    #[test]
    fn steps_and_a_stopped_clock_are_doubted_but_drift_and_delay_are_not() {
        const START: u64 = 1_800_000_000_000;
        assert_eq!(doubts(|ms| START + ms - ms / 2000, |ms| ms % 7 * 100), 0);
        assert_eq!(doubts(|ms| START + ms + ms / 2000, |ms| ms % 7 * 100), 0);
        assert_eq!(doubts(|ms| START + ms - if ms > 90_000 { 200 } else { 0 }, |_| 1), 1);
        assert_eq!(doubts(|ms| START + ms + if ms > 90_000 { 200 } else { 0 }, |_| 1), 1);
        assert!(doubts(|_| START, |_| 1) > 1000);
    }
}
