//! Reads in flight, so that equal ones share one backend call.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::sync::watch;

use super::{Answer, Credential, Key, Lease, Time, Versions};

/// Every flight has a [`Pilot`] that removes it, so the calls in progress bound this table.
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
    lease: Arc<Lease>,
    /// Nobody joins it past this: its answer would be older than the TTL.
    closes: Time,
    /// Nobody waits for it past this.
    pub gives_up: Time,
    landing: watch::Receiver<Option<Arc<Answer>>>,
}

/// The right to answer a flight's passengers. Dropped unused, it sends them to try again.
pub struct Pilot {
    id: u64,
    key: Key,
    credential: Option<Credential>,
    landing: watch::Sender<Option<Arc<Answer>>>,
}

impl Flights {
    /// A flight whose answer will be as fresh as a call made now.
    ///
    /// A caller that is not yet admitted passes its credential, and finds only flights under that
    /// same one: their success shows that the backend accepts it.
    pub fn find(
        &self,
        key: Key,
        only: Option<Credential>,
        seen: &Versions,
        now: Time,
    ) -> Option<Flight> {
        let flight = self.flights.get(&(key, only))?;
        let fresh = flight.lease.is_current() && seen.confirms(flight.lease.versions());
        (fresh && now < flight.closes).then(|| flight.clone())
    }

    pub fn start(
        &mut self,
        key: Key,
        credential: Option<Credential>,
        lease: Arc<Lease>,
        ttl: Duration,
        patience: Duration,
    ) -> Pilot {
        self.next_id += 1;
        let (sender, landing) = watch::channel(None);
        let (closes, gives_up) = (lease.started() + ttl.min(patience), lease.started() + patience);
        let flight = Flight { id: self.next_id, lease, closes, gives_up, landing };
        self.flights.insert((key, credential), flight.clone());
        self.flights.insert((key, None), flight);
        Pilot { id: self.next_id, key, credential, landing: sender }
    }

    /// Removes a pilot's flight, and hands `answer` to its passengers if there is one.
    pub fn end(&mut self, pilot: Pilot, answer: Option<Arc<Answer>>) {
        for slot in [(pilot.key, None), (pilot.key, pilot.credential)] {
            if self.flights.get(&slot).is_some_and(|flight| flight.id == pilot.id) {
                self.flights.remove(&slot);
            }
        }
        pilot.landing.send_replace(answer);
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }
}

impl Flight {
    /// `None` if the pilot failed, was refused or went away.
    pub async fn answer(mut self) -> Option<Arc<Answer>> {
        self.landing.wait_for(Option::is_some).await.ok()?.clone()
    }
}
