//! The state of the link to Redis: when it may be trusted, and what is to be sent when it is back.
//!
//! The first failure takes the link down, so later calls do not wait. Only the background task brings
//! it back, and it first invalidates the whole fleet: writes may have gone unreported meanwhile.

use std::{
    mem,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, RedisResult};
use tokio::time::{sleep, timeout};

use super::connection::{Connection, Invocation};
use crate::{
    cache::{Clock, Time},
    config::Secret,
    stats::{Counter, Stats},
    tier::shared::Down,
};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Past this, a report adds nothing to the fleet's invalidation but a tidier end to its hold.
const MAX_UNSENT: usize = 1024;

pub struct Link {
    url: Secret,
    timeout: Duration,
    /// Invalidates every entry of the fleet.
    reset: Invocation,
    /// Changes nothing, and goes to the node that holds our keys.
    heartbeat: Invocation,
    state: Mutex<State>,
    stats: Arc<Stats>,
}

struct State {
    connection: Option<Connection>,
    /// Counts connections, so that a late failure of an old one does not take down the next.
    serial: u64,
    /// Write reports that did not get through. `Some` whenever a reset is due.
    unsent: Option<Vec<Invocation>>,
    last_reply: Time,
    trusted_from: Time,
    warned: bool,
}

impl Link {
    /// Tries to connect once, and keeps trying in the background.
    pub async fn start(
        url: Secret,
        timeout: Duration,
        reset: Invocation,
        heartbeat: Invocation,
        stats: Arc<Stats>,
    ) -> Arc<Self> {
        let now = Clock::default().now();
        let state = State {
            connection: None,
            serial: 0,
            unsent: None,
            last_reply: now,
            trusted_from: now,
            warned: false,
        };
        let link =
            Arc::new(Self { url, timeout, reset, heartbeat, state: Mutex::new(state), stats });
        link.connect().await;
        tokio::spawn(keep(Arc::downgrade(&link)));
        link
    }

    pub fn is_up(&self) -> bool {
        self.state.lock().connection.is_some()
    }

    /// Whether what Redis says of versions can be believed.
    ///
    /// After an outage it cannot for a while: another replica may still have writes to report.
    pub fn is_trusted(&self) -> bool {
        let state = self.state.lock();
        state.connection.is_some() && Clock::default().now() >= state.trusted_from
    }

    pub async fn run<T: FromRedisValue>(&self, call: &Invocation) -> Result<T, Down> {
        let (mut connection, serial) = self.connection()?;
        self.settle(serial, self.limited(connection.run(call)).await)
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Down> {
        let (mut connection, serial) = self.connection()?;
        self.settle(serial, self.limited(connection.query(command)).await)
    }

    /// Reports the end of a write now, or else before the link is next used.
    pub async fn report(&self, report: Invocation) {
        if self.run::<()>(&report).await.is_ok() {
            return;
        }
        let mut state = self.state.lock();
        // The background task may have reconnected since the failure, and must start over.
        state.connection = None;
        let unsent = state.unsent.get_or_insert_default();
        if unsent.len() < MAX_UNSENT {
            unsent.push(report);
        }
    }

    fn connection(&self) -> Result<(Connection, u64), Down> {
        let state = self.state.lock();
        Ok((state.connection.clone().ok_or(Down)?, state.serial))
    }

    async fn limited<T>(&self, call: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
        match timeout(self.timeout, call).await {
            Ok(outcome) => outcome.map_err(|error| error.to_string()),
            Err(_) => Err(format!("no answer within {:?}", self.timeout)),
        }
    }

    fn settle<T>(&self, serial: u64, outcome: Result<T, String>) -> Result<T, Down> {
        let (mut state, now) = (self.state.lock(), Clock::default().now());
        match &outcome {
            // A pause of Redis that was too short to fail our calls may have failed another
            // replica's. The heartbeat is frequent enough that every such pause leaves a gap.
            Ok(_) if now > state.last_reply + self.timeout * 3 / 4 => {
                state.trusted_from = now + self.grace()
            }
            Ok(_) => {}
            Err(cause) if state.serial == serial => self.fail(&mut state, cause),
            Err(_) => {}
        }
        if outcome.is_ok() {
            state.last_reply = now;
        }
        outcome.map_err(|_| Down)
    }

    fn fail(&self, state: &mut State, cause: &str) {
        state.connection = None;
        state.unsent.get_or_insert_default();
        self.stats.count(Counter::RedisFailures);
        if !mem::replace(&mut state.warned, true) {
            tracing::warn!("Redis is unavailable, so reads go to the backend: {cause}");
        }
    }

    /// Long enough for any replica that can reach Redis to have reconnected.
    fn grace(&self) -> Duration {
        self.timeout + RETRY_PAUSE * 5
    }

    async fn connect(&self) {
        if let Err(cause) = self.try_connect().await {
            self.fail(&mut self.state.lock(), &cause);
        }
    }

    async fn try_connect(&self) -> Result<(), String> {
        let mut connection = self.limited(Connection::open(self.url.expose())).await?;
        self.limited(connection.run::<()>(&self.heartbeat)).await?;
        let mut recovered = false;
        loop {
            let mut unsent = {
                let (mut state, now) = (self.state.lock(), Clock::default().now());
                // Checked under the lock that publishes the connection, so no report is left out.
                let Some(unsent) = state.unsent.take() else {
                    state.trusted_from = if recovered { now + self.grace() } else { now };
                    (state.connection, state.last_reply) = (Some(connection), now);
                    state.serial += 1;
                    if mem::take(&mut state.warned) {
                        tracing::info!("Redis is back; all shared entries were invalidated");
                    }
                    return Ok(());
                };
                unsent
            };
            recovered = true;
            let flushed = self.flush(&mut connection, &mut unsent).await;
            if !unsent.is_empty() {
                let mut state = self.state.lock();
                unsent.extend(state.unsent.take().into_iter().flatten());
                unsent.truncate(MAX_UNSENT);
                state.unsent = Some(unsent);
            }
            flushed?;
        }
    }

    async fn flush(
        &self,
        connection: &mut Connection,
        unsent: &mut Vec<Invocation>,
    ) -> Result<(), String> {
        self.limited(connection.run::<()>(&self.reset)).await?;
        while let Some(report) = unsent.last() {
            self.limited(connection.run::<()>(report)).await?;
            unsent.pop();
        }
        Ok(())
    }

    /// One last try to send what is unsent, at shutdown.
    pub async fn close(&self) {
        if !self.is_up() {
            self.connect().await;
        }
    }
}

/// Keeps the link's heartbeat, or reconnects it, until it is dropped.
async fn keep(link: Weak<Link>) {
    while let Some(link) = link.upgrade() {
        let pause = if link.is_up() {
            let _ = link.run::<()>(&link.heartbeat).await;
            (link.timeout / 8).min(Duration::from_secs(1))
        } else {
            link.connect().await;
            if link.is_up() { Duration::ZERO } else { RETRY_PAUSE }
        };
        drop(link);
        sleep(pause).await;
    }
}
