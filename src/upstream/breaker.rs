//! Stops calling a backend that keeps failing, and tries one call a cool-down until it answers.

use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::{Clock, Time};

pub struct Breaker {
    threshold: usize,
    cooldown: Duration,
    clock: Clock,
    state: Mutex<State>,
}

enum State {
    Closed { failures: usize },
    Open { next_try: Time },
}

impl Breaker {
    pub fn new(threshold: usize, cooldown: Duration, clock: Clock) -> Self {
        Self { threshold, cooldown, clock, state: Mutex::new(State::Closed { failures: 0 }) }
    }

    /// Whether a call may go. A trial call that is cancelled costs only one more cool-down.
    pub fn allows(&self) -> bool {
        let State::Open { next_try } = &mut *self.state.lock() else { return true };
        let now = self.clock.now();
        let due = now >= *next_try;
        if due {
            *next_try = now + self.cooldown;
        }
        due
    }

    pub fn record(&self, succeeded: bool) {
        let mut state = self.state.lock();
        *state = match (&*state, succeeded) {
            (State::Closed { .. }, true) => State::Closed { failures: 0 },
            (State::Closed { failures }, false) if failures + 1 < self.threshold => {
                State::Closed { failures: failures + 1 }
            }
            (State::Closed { .. }, false) => {
                tracing::warn!(failures = self.threshold, "circuit breaker opened");
                State::Open { next_try: self.clock.now() + self.cooldown }
            }
            (State::Open { .. }, true) => {
                tracing::info!("circuit breaker closed");
                State::Closed { failures: 0 }
            }
            (State::Open { .. }, false) => return,
        };
    }

    pub fn is_open(&self) -> bool {
        matches!(*self.state.lock(), State::Open { .. })
    }
}
