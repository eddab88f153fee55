//! Keeps samples of the running totals, for the charts on the status page.

use std::{collections::VecDeque, time::Duration};

use crate::cache::Time;

/// When there are more points than this, every second one is dropped and the time between points
/// doubles. Once that time is [`LAST_STEP`], the oldest point is dropped instead.
const MAX_POINTS: usize = 120;
pub const FIRST_STEP: Duration = Duration::from_secs(2);
const LAST_STEP: Duration = Duration::from_secs(64);

/// The totals at one moment. They count from the start of the process, so dropping a point loses
/// only detail.
#[derive(Clone, Copy)]
pub struct Point {
    pub at: Time,
    pub hits: u64,
    pub misses: u64,
    pub saved: Duration,
}

/// The points since the start of the process, or those of about the last two hours.
pub struct History {
    points: VecDeque<Point>,
    step: Duration,
}

impl History {
    pub fn new(first: Point) -> Self {
        Self { points: [first].into(), step: FIRST_STEP }
    }

    /// Keeps the point if enough time has passed since the last. Call this every [`FIRST_STEP`].
    pub fn offer(&mut self, point: Point) {
        let due = |last: &Point| point.at.since(last.at) + FIRST_STEP / 2 >= self.step;
        if !self.points.back().is_none_or(due) {
            return;
        }
        self.points.push_back(point);
        if self.points.len() > MAX_POINTS && self.step < LAST_STEP {
            self.points = self.points.iter().step_by(2).copied().collect();
            self.step *= 2;
        } else if self.points.len() > MAX_POINTS {
            self.points.pop_front();
        }
    }

    /// Oldest first.
    pub fn points(&self) -> impl Iterator<Item = Point> {
        self.points.iter().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_of_samples_leaves_a_bounded_and_evenly_spaced_history() {
        let point = |sample: u32| Point {
            at: Time::default() + FIRST_STEP * sample,
            hits: sample.into(),
            misses: 0,
            saved: Duration::ZERO,
        };
        let mut history = History::new(point(0));
        for sample in 1..=43_200 {
            history.offer(point(sample));
            assert!(history.points.len() <= MAX_POINTS);
            assert!(sample > 3600 || history.points[0].hits == 0, "two hours reach the start");
        }
        let points: Vec<_> = history.points().collect();
        assert_eq!((points.len(), points[MAX_POINTS - 1].hits), (MAX_POINTS, 43_200));
        assert!(points.windows(2).all(|pair| pair[1].at.since(pair[0].at) == LAST_STEP));
    }
}
