//! Spares the backend the calls that keep failing, and no others.
//!
//! Each caller has a circuit for each method or tool, so one's failures take nothing from another.
//! While the backend cannot be reached at all, calls are still tried, as it may be back at any
//! moment and a try costs it nothing, but they are not retried.

use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use crate::cache::{Clock, Key, Time, lru};

/// A circuit that is forgotten is closed.
const MAX_FAILING: usize = 4096;

pub struct Breaker {
    threshold: usize,
    cooldown: Duration,
    clock: Clock,
    state: Mutex<State>,
}

struct State {
    /// Calls in a row that found no connection.
    unreachable: usize,
    failing: LruCache<Key, Circuit>,
    /// Until when some circuit refuses calls.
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

    /// Whether a call may go. An open circuit lets one through each cool-down.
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

    pub fn is_open(&self) -> bool {
        self.is_unreachable() || self.clock.now() < self.state.lock().open_until
    }
}
