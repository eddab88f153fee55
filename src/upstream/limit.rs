//! Limits how many calls run on a backend at once, and how many wait for a place.
//!
//! The calls of one method or tool form a group. If a group could take every place, one hung tool
//! would make all others wait until its calls timed out. So a group gets a place only while it
//! holds at most three for each that would stay free. Of 64 places, a first hung tool takes 48, a
//! second 12 and a third 3.
//!
//! A place that comes free goes to the call that has waited longest, among those whose group may
//! have it. A full queue makes room for a call by refusing one of a group that has more waiting.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::cache::Key;

const HELD_FOR_EACH_FREE: usize = 3;

/// Names a method or tool. The calls that have neither, such as health checks, share `None`.
type Group = Option<Key>;

pub struct ConcurrencyLimit {
    state: Arc<Mutex<State>>,
    concurrency: usize,
    queue: usize,
}

struct State {
    places: Places,
    /// The oldest is first. None of them may have a free place, or it would have been given one.
    waiting: VecDeque<Waiter>,
}

struct Places {
    free: usize,
    held: HashMap<Group, usize>,
}

struct Waiter {
    group: Group,
    /// Dropping this refuses the call. It is closed once the call has stopped waiting.
    admit: oneshot::Sender<Place>,
}

/// The right to run one call. Dropping it passes the place on.
pub struct Place {
    state: Arc<Mutex<State>>,
    group: Group,
}

impl ConcurrencyLimit {
    pub fn new(concurrency: usize, queue: usize) -> Self {
        let places = Places { free: concurrency, held: HashMap::new() };
        let state = Arc::new(Mutex::new(State { places, waiting: VecDeque::new() }));
        Self { state, concurrency, queue }
    }

    /// Whether half of the places would still be free after one more was taken.
    pub fn is_mostly_free(&self) -> bool {
        self.state.lock().places.free > self.concurrency.div_ceil(2)
    }

    /// Waits for a place. Returns `None` if the queue has no room for the call.
    pub async fn enter(&self, group: Group) -> Option<Place> {
        let admitted = {
            let mut state = self.state.lock();
            if state.places.take(group) {
                return Some(Place { state: self.state.clone(), group });
            }
            state.enqueue(group, self.queue)?
        };
        admitted.await.ok()
    }
}

impl State {
    fn enqueue(&mut self, group: Group, limit: usize) -> Option<oneshot::Receiver<Place>> {
        if self.waiting.len() >= limit {
            self.waiting.retain(|waiter| !waiter.admit.is_closed());
        }
        if self.waiting.len() >= limit {
            let mut counts = HashMap::from([(group, 1)]);
            self.waiting.iter().for_each(|waiter| *counts.entry(waiter.group).or_default() += 1);
            let own: usize = counts[&group];
            let (longest, _) =
                counts.into_iter().filter(|(_, count)| *count > own).max_by_key(|it| it.1)?;
            let newest = self.waiting.iter().rposition(|waiter| waiter.group == longest)?;
            self.waiting.remove(newest);
        }
        let (admit, admitted) = oneshot::channel();
        self.waiting.push_back(Waiter { group, admit });
        Some(admitted)
    }

    /// Takes a place for the longest waiting call that may have one.
    fn admit_next(&mut self) -> Option<Waiter> {
        let Self { places, waiting } = self;
        let next = waiting.iter().position(|it| !it.admit.is_closed() && places.take(it.group))?;
        waiting.remove(next)
    }
}

impl Places {
    /// Takes a place if the group may have one, and returns whether it did.
    fn take(&mut self, group: Group) -> bool {
        let Some(left) = self.free.checked_sub(1) else { return false };
        if self.held.get(&group).is_some_and(|held| *held > left.saturating_mul(HELD_FOR_EACH_FREE))
        {
            return false;
        }
        *self.held.entry(group).or_default() += 1;
        self.free = left;
        true
    }

    fn release(&mut self, group: Group) {
        self.free += 1;
        match self.held.get_mut(&group) {
            Some(held @ 2..) => *held -= 1,
            _ => drop(self.held.remove(&group)),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.places.release(self.group);
        let admitted: Vec<_> = std::iter::from_fn(|| state.admit_next()).collect();
        // Release the lock first. If a call has just stopped waiting, sending it a place fails and
        // drops that place, which takes the lock again.
        drop(state);
        for Waiter { group, admit } in admitted {
            let _ = admit.send(Self { state: self.state.clone(), group });
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn group(name: &str) -> Group {
        Some(Key::of(&[name.as_bytes()]))
    }

    /// Takes all the places that the group gets without a wait.
    fn fill(limit: &ConcurrencyLimit, name: &str) -> Vec<Place> {
        std::iter::from_fn(|| limit.enter(group(name)).now_or_never()?).collect()
    }

    #[test]
    fn each_hung_tool_leaves_places_for_the_next() {
        for (concurrency, expected) in [(64, [48, 12, 3, 1]), (2, [1, 1, 0, 0]), (1, [1, 0, 0, 0])]
        {
            let limit = ConcurrencyLimit::new(concurrency, 1);
            let held = ["a", "b", "c", "d"].map(|name| fill(&limit, name));
            assert_eq!(held.each_ref().map(Vec::len), expected);
            drop(held);
            let places = &limit.state.lock().places;
            assert_eq!((places.free, places.held.len()), (concurrency, 0));
        }
    }

    #[test]
    fn a_full_queue_refuses_the_newest_call_of_its_longest_group() {
        let limit = ConcurrencyLimit::new(1, 3);
        let running = fill(&limit, "hung");
        let mut calls = ["hung", "hung", "hung", "hung", "other"]
            .map(|name| Box::pin(limit.enter(group(name))));
        let at_once = calls.each_mut().map(|call| call.now_or_never().map(|it| it.is_some()));
        assert_eq!(at_once, [None, None, None, Some(false), None]);

        let [first, second, third, _, other] = calls;
        assert!(third.now_or_never().is_some_and(|place| place.is_none()));
        // The first is given the place and then gives up, and the second has given up before.
        drop((second, running, first));
        assert!(other.now_or_never().flatten().is_some());
    }
}
