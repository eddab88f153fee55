//! A circuit breaker, which stops sending calls that keep failing.
//!
//! There is one circuit for each pair of a caller and a method or tool, so one caller's failures
//! never block another's calls. A circuit opens after a number of failures in a row. It then lets
//! one trial call through in each cool-down, and closes when a call is answered.
//!
//! A failure to connect opens no circuit: the backend may be back at any moment, and such a try
//! costs it nothing. But while it stays unreachable, calls are not retried.

use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use crate::cache::{Clock, Key, Time, lru};

/// How many circuits with failures are remembered. One that is evicted counts as closed.
const MAX_FAILING: usize = 4096;

pub struct Breaker {
    threshold: usize,
    cooldown: Duration,
    clock: Clock,
    state: Mutex<State>,
}

struct State {
    /// How many calls in a row, by any callers, could not connect.
    unreachable: usize,
    failing: LruCache<Key, Circuit>,
    /// When the latest cool-down of any open circuit ends. It is used only to report the breaker's
    /// state.
    open_until: Time,
}

#[derive(Default)]
struct Circuit {
    failures: usize,
    next_try: Time,
}

/// What a call showed of the backend.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Answered,
    Failed,
    Unreachable,
}

impl Breaker {
    pub fn new(threshold: usize, cooldown: Duration, clock: Clock) -> Self {
        let state =
            State { unreachable: 0, failing: lru(MAX_FAILING), open_until: Time::default() };
        Self { threshold, cooldown, clock, state: Mutex::new(state) }
    }

    /// Whether a call may be sent. If its circuit is open, a `true` uses up this cool-down's one
    /// trial.
    pub fn allows(&self, circuit: &Key) -> bool {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let open = state.failing.get_mut(circuit).filter(|it| it.failures >= self.threshold);
        let Some(circuit) = open else { return true };
        let due = now >= circuit.next_try;
        if due {
            circuit.next_try = now + self.cooldown;
        }
        due
    }

    pub fn is_unreachable(&self) -> bool {
        self.state.lock().unreachable >= self.threshold
    }

    pub fn record(&self, circuit: Key, health: Health) {
        let state = &mut *self.state.lock();
        state.unreachable = if health == Health::Unreachable { state.unreachable + 1 } else { 0 };
        match health {
            Health::Answered => drop(state.failing.pop(&circuit)),
            Health::Unreachable if state.unreachable == self.threshold => {
                tracing::warn!(failures = self.threshold, "the backend is unreachable");
            }
            Health::Unreachable => {}
            Health::Failed => {
                let circuit = state.failing.get_or_insert_mut(circuit, Circuit::default);
                circuit.failures += 1;
                circuit.next_try = self.clock.now() + self.cooldown;
                if circuit.failures >= self.threshold {
                    state.open_until = circuit.next_try;
                }
                if circuit.failures == self.threshold {
                    tracing::warn!(
                        failures = self.threshold,
                        "circuit breaker opened for one caller's method"
                    );
                }
            }
        }
    }

    /// For the metrics: whether the backend is unreachable, or some circuit is refusing calls.
    pub fn is_open(&self) -> bool {
        self.is_unreachable() || self.clock.now() < self.state.lock().open_until
    }
}
