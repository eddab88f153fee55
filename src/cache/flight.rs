//! Reads in flight, so that equal ones share one backend call.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::sync::watch;

use super::{Answer, Credential, Key, ReadStamp, Time, Versions};

/// Every flight has a [`FlightLeader`] that removes it, so the calls in progress bound this table.
#[derive(Default)]
pub struct Flights {
    /// The latest flight for each question, and for each question and credential.
    flights: HashMap<(Key, Option<Credential>), Flight>,
    next_id: u64,
}

/// A read in progress, which others can wait for.
#[derive(Clone)]
pub struct Flight {
    id: u64,
    stamp: Arc<ReadStamp>,
    /// Nobody joins it past this: its answer would be older than the TTL.
    closes: Time,
    /// Nobody waits for it past this.
    pub deadline: Time,
    result: watch::Receiver<Option<Arc<Answer>>>,
}

/// The right to answer a flight's followers. Dropped unused, it sends them to try again.
pub struct FlightLeader {
    id: u64,
    key: Key,
    credential: Option<Credential>,
    result: watch::Sender<Option<Arc<Answer>>>,
}

impl Flights {
    /// A flight whose answer will be as fresh as a call made now.
    ///
    /// A caller that is not yet verified passes its credential, and finds only flights under that
    /// same one: their success shows that the backend accepts it.
    pub fn find(
        &self,
        key: Key,
        only: Option<Credential>,
        seen: &Versions,
        now: Time,
    ) -> Option<Flight> {
        let flight = self.flights.get(&(key, only))?;
        let fresh = flight.stamp.is_current() && seen.confirms(flight.stamp.versions());
        (fresh && now < flight.closes).then(|| flight.clone())
    }

    pub fn start(
        &mut self,
        key: Key,
        credential: Option<Credential>,
        stamp: Arc<ReadStamp>,
        ttl: Duration,
        lease_time: Duration,
    ) -> FlightLeader {
        self.next_id += 1;
        let (sender, result) = watch::channel(None);
        let (closes, deadline) =
            (stamp.started() + ttl.min(lease_time), stamp.started() + lease_time);
        let flight = Flight { id: self.next_id, stamp, closes, deadline, result };
        self.flights.insert((key, credential), flight.clone());
        self.flights.insert((key, None), flight);
        FlightLeader { id: self.next_id, key, credential, result: sender }
    }

    /// Removes a leader's flight, and hands `answer` to its followers if there is one.
    pub fn end(&mut self, leader: FlightLeader, answer: Option<Arc<Answer>>) {
        for slot in [(leader.key, None), (leader.key, leader.credential)] {
            if self.flights.get(&slot).is_some_and(|flight| flight.id == leader.id) {
                self.flights.remove(&slot);
            }
        }
        leader.result.send_replace(answer);
    }

    /// Whether any read of this question is in progress, fresh or not.
    pub fn contains(&self, key: Key) -> bool {
        self.flights.contains_key(&(key, None))
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }
}

impl Flight {
    pub fn started(&self) -> Time {
        self.stamp.started()
    }

    /// `None` if the leader failed, was refused or went away.
    pub async fn answer(mut self) -> Option<Arc<Answer>> {
        self.result.wait_for(Option::is_some).await.ok()?.clone()
    }
}
