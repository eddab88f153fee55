//! Lets equal reads share one backend call. Such a call is a flight. The read that makes it is its
//! leader, and those that wait for its answer are its followers.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::sync::watch;

use super::{Answer, Credential, Key, ReadStamp, Time, Versions};

/// The flights in progress. Each is removed when its leader ends, so the limit on calls in progress
/// also bounds this table.
#[derive(Default)]
pub struct Flights {
    /// The latest flight for each question. Each is listed twice: under `None`, where any verified
    /// caller finds it, and under its leader's credential.
    flights: HashMap<(Key, Option<Credential>), Flight>,
    next_id: u64,
}

/// A read in progress, which others can wait for.
#[derive(Clone)]
pub struct Flight {
    id: u64,
    stamp: Arc<ReadStamp>,
    /// No read joins the flight after this time, because its answer would be older than the TTL.
    closes: Time,
    /// Followers stop waiting at this time.
    pub deadline: Time,
    result: watch::Receiver<Option<Arc<Answer>>>,
}

/// The right to answer a flight's followers. If it ends with no answer, they wake up and try again.
pub struct FlightLeader {
    id: u64,
    key: Key,
    credential: Option<Credential>,
    result: watch::Sender<Option<Arc<Answer>>>,
}

impl Flights {
    /// Finds a flight that a read may join: one that no write has overtaken, here or, going by
    /// `seen`, on another replica.
    ///
    /// A caller whose token is not yet verified passes it as `only`. It then finds only a flight
    /// with that same token, whose success will show that the backend accepts it.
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

    /// Waits for the leader's answer. Returns `None` if the leader failed, was refused or went
    /// away.
    pub async fn answer(mut self) -> Option<Arc<Answer>> {
        self.result.wait_for(Option::is_some).await.ok()?.clone()
    }
}
