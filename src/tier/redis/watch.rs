//! Compares each reply from Redis with the earlier ones, to spot events after which its contents
//! cannot be believed.
//!
//! Every reply carries Redis's time, its epoch and a count of rejected calls. A new epoch means
//! lost data. A new count means that some replica's write may not have been recorded. A jump of the
//! clock matters because entries expire by that clock.

use std::time::Duration;

use super::replies::ServerState;
use crate::cache::Time;

/// Redis's clock may move against ours by this much within one [`WINDOW`], as ordinary drift. A
/// larger move counts as a jump.
pub const TOLERANCE: Duration = Duration::from_millis(100);
const WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Anomaly {
    #[error("its clock has jumped")]
    ClockStep,
    #[error("it has lost data")]
    DataLoss,
    #[error("it has turned away a call that may have been another replica's write")]
    RejectedCall,
}

/// What earlier replies have said of Redis's state.
#[derive(Default)]
pub struct Watch {
    /// Empty until the first reply.
    pub epoch: String,
    rejected_calls: u64,
    offset: Option<Offset>,
}

/// Bounds on Redis's clock minus ours, in microseconds.
///
/// One reply gives only bounds, because Redis read its clock at an unknown moment of the round
/// trip. Each further reply narrows them. A reply that lies well outside them shows a jump.
#[derive(Clone, Copy)]
struct Offset {
    least: i64,
    most: i64,
    since: Time,
}

impl Watch {
    /// Checks a reply against the earlier ones. `asked` and `answered` are when, on our clock, the
    /// call was sent and its reply came.
    pub fn check(
        &mut self,
        server: &ServerState,
        asked: Time,
        answered: Time,
    ) -> Result<(), Anomaly> {
        self.check_clock(server, asked, answered)?;
        match () {
            () if server.epoch != self.epoch => Err(Anomaly::DataLoss),
            () if server.rejected_calls != self.rejected_calls => Err(Anomaly::RejectedCall),
            () => Ok(()),
        }
    }

    /// Takes the reply to a join as the new state to compare with. Only a jump of the clock is
    /// still an error here.
    pub fn restart(
        &mut self,
        server: ServerState,
        asked: Time,
        answered: Time,
    ) -> Result<(), Anomaly> {
        let clock = self.check_clock(&server, asked, answered);
        (self.epoch, self.rejected_calls) = (server.epoch, server.rejected_calls);
        clock
    }

    /// Estimates what Redis's clock shows when ours shows `now`. The estimate errs early. It is
    /// `None` before the first reply.
    pub fn redis_time(&self, now: Time) -> Option<Duration> {
        let offset = self.offset.map(|offset| offset.least.min(offset.most))?;
        Some(Duration::from_micros((micros(now) + offset).try_into().ok()?))
    }

    fn check_clock(
        &mut self,
        server: &ServerState,
        asked: Time,
        answered: Time,
    ) -> Result<(), Anomaly> {
        let now = server.now.as_micros() as i64;
        let new = Offset {
            least: now - micros(answered) - 1,
            most: now - micros(asked),
            since: answered,
        };
        let Some(old) = self.offset.replace(new) else { return Ok(()) };
        let (least, most) = (old.least.max(new.least), old.most.min(new.most));
        if least - most > TOLERANCE.as_micros() as i64 {
            return Err(Anomaly::ClockStep);
        }
        // The bounds start afresh in each window, or slow drift would add up and look like a jump.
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

    /// Counts the anomalies in ten minutes of heartbeats. For each time of ours in milliseconds,
    /// `redis` gives the time on Redis's clock, and `delay` the length of the round trip.
    fn anomalies(redis: impl Fn(u64) -> u64, delay: impl Fn(u64) -> u64) -> usize {
        let (mut watch, at) = (Watch::default(), |ms| Time::default() + Duration::from_millis(ms));
        let is_anomaly = |ms: &u64| {
            let server = ServerState {
                now: Duration::from_millis(redis(*ms)),
                epoch: String::new(),
                rejected_calls: 0,
            };
            watch.check(&server, at(*ms), at(ms + delay(*ms))).is_err()
        };
        (0..600_000).step_by(50).filter(is_anomaly).count()
    }

    #[test]
    fn steps_and_a_stopped_clock_are_noticed_but_drift_and_delay_are_not() {
        const START: u64 = 1_800_000_000_000;
        assert_eq!(anomalies(|ms| START + ms - ms / 2000, |ms| ms % 7 * 100), 0);
        assert_eq!(anomalies(|ms| START + ms + ms / 2000, |ms| ms % 7 * 100), 0);
        assert_eq!(anomalies(|ms| START + ms - if ms > 90_000 { 200 } else { 0 }, |_| 1), 1);
        assert_eq!(anomalies(|ms| START + ms + if ms > 90_000 { 200 } else { 0 }, |_| 1), 1);
        assert!(anomalies(|_| START, |_| 1) > 1000);
    }
}
