//! The link to Redis: it runs scripts, and decides when their replies can be trusted.
//!
//! Redis's versions are right only if it has heard of every replica's writes, so the link is
//! careful after any fault. A fault is a call with no answer, an error reply, or an [`Anomaly`].
//!
//! 1. A fault ends the trust at once, and reads go to the backend. Writes are still reported if the
//!    connection works. If it does not, no call waits for Redis.
//! 2. A background task connects again and runs `join.lua`. That invalidates every replica's
//!    entries, because a write may have gone unreported during the fault.
//! 3. The task sends the reports of writes that Redis missed, and the quarantines it may have lost.
//! 4. Trust returns after a grace period. Without that wait, this replica could serve an entry
//!    before a slower replica had joined and reported a write to it.
//!
//! While the link is healthy, the task sends heartbeats, so that an idle replica sees faults too.

use std::{
    mem,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use redis::{FromRedisValue, RedisError, RedisResult};
use tokio::time::{sleep, timeout};

use super::{
    connection::Connection,
    names::Names,
    replies::WithState,
    reports::{Report, Reports},
    scripts::{self, HEARTBEAT, Invocation, JOIN},
    watch::{Anomaly, TOLERANCE, Watch},
};
use crate::{
    cache::{Clock, Tag, Time},
    config::{Secret, SemanticMode, Settings},
    stats::{Counter, Stats},
    tier::shared::Unavailable,
};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_HEARTBEAT_PAUSE: Duration = Duration::from_millis(250);
/// The wait between a join and the return of trust. It is long enough for every replica that can
/// reach Redis to notice the same fault and join again.
const GRACE: Duration = Duration::from_millis(500);
/// Redis keeps the replicas' common `fleet` hash for this long after the last heartbeat, plus the
/// longest TTL and the quarantine.
const FLEET_LIFE: Duration = Duration::from_secs(24 * 3600);

pub struct Link {
    pub names: Names,
    url: Secret,
    timeout: Duration,
    fleet_life: Duration,
    /// Whether semantic matching is in use, which needs Redis's list commands as well.
    uses_groups: bool,
    state: Mutex<State>,
    stats: Arc<Stats>,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// Counts the connections opened so far. A late reply or error on an old connection is
    /// recognised by its number, and does not change the trust in the new one.
    connection_number: u64,
    /// Counts the faults so far, so that a join can tell whether another happened while it ran.
    faults: u64,
    /// Whether there has been no fault since the last join.
    joined: bool,
    /// How long Redis is not to be trusted after the next join.
    grace: Duration,
    /// Set if the next join must start a new epoch. Beside the entries, that cancels every token's
    /// acceptance, which is needed after a jump of the clock or an unreported refusal.
    needs_new_epoch: bool,
    reports: Reports,
    watch: Watch,
    last_reply: Time,
    trusted_from: Time,
    /// Whether the current outage has been logged.
    warned: bool,
}

/// The link's estimate of Redis's clock, and the epoch in which it holds.
pub struct ServerTime {
    pub epoch: String,
    /// A time that Redis's clock has certainly reached by now.
    pub reached: Duration,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    #[error(transparent)]
    Redis(#[from] RedisError),
    #[error(transparent)]
    Anomaly(#[from] Anomaly),
}

impl Link {
    /// Tries to join once, and keeps trying in the background.
    pub async fn start(url: Secret, settings: &Settings, stats: Arc<Stats>) -> Arc<Self> {
        let link = Arc::new(Self {
            names: Names::new(settings),
            url,
            timeout: settings.redis_timeout,
            fleet_life: FLEET_LIFE + settings.longest_ttl() + settings.quarantine,
            uses_groups: settings.semantic != SemanticMode::Off,
            state: Mutex::default(),
            stats,
        });
        link.rejoin().await;
        tokio::spawn(maintain(Arc::downgrade(&link)));
        link
    }

    /// Whether the versions in Redis can be believed: the link has joined, and its grace period is
    /// over.
    pub fn is_trusted(&self) -> bool {
        let state = self.state.lock();
        state.joined && now() >= state.trusted_from
    }

    /// Fails unless the link has joined.
    pub fn server_time(&self) -> Result<ServerTime, Unavailable> {
        let state = self.state.lock();
        let reached = state.watch.redis_time(now()).filter(|_| state.joined).ok_or(Unavailable)?;
        Ok(ServerTime { epoch: state.watch.epoch.clone(), reached })
    }

    /// Runs a script whose reply could lead to a hit. It fails unless Redis is trusted both before
    /// and after the call, because a fault may be noticed while the call is in flight.
    pub async fn read<T: FromRedisValue>(
        &self,
        call: &Invocation,
    ) -> Result<WithState<T>, Unavailable> {
        self.is_trusted().then_some(()).ok_or(Unavailable)?;
        let reply = self.checked(call).await?;
        self.is_trusted().then_some(reply).ok_or(Unavailable)
    }

    /// Runs a script that tells Redis something. It needs only a connection, not trust.
    pub async fn send<T: FromRedisValue>(&self, call: &Invocation) -> Result<T, Unavailable> {
        Ok(self.run(call).await?.0)
    }

    /// Reports the end of a write. If Redis does not take the report, the next join sends it again.
    pub async fn report(&self, report: Report) {
        // A quarantine is kept even if its report gets through, because Redis may lose it later.
        if now() < report.quarantine_ends {
            self.state.lock().reports.keep(report.clone(), now());
        }
        if self.send::<()>(&report.call(&self.names, now())).await.is_err() {
            let mut state = self.state.lock();
            state.reports.keep(report, now());
            state.distrust(GRACE);
        }
    }

    /// Reports a token's refusal. If Redis does not take the report, the next join cancels the
    /// acceptances of all tokens, so that no replica goes on serving this one.
    pub async fn report_refusal(&self, call: &Invocation) {
        if self.send::<()>(call).await.is_err() {
            let mut state = self.state.lock();
            state.needs_new_epoch = true;
            state.distrust(GRACE);
        }
    }

    /// Connects and joins, unless the link has joined already. It is also called at shutdown, as a
    /// last try to send the reports that are still waiting.
    pub async fn rejoin(&self) {
        if self.state.lock().joined {
            return;
        }
        // Always open a new connection, because after a failover the URL may lead to another
        // server.
        match self.within_timeout(Connection::open(self.url.expose())).await {
            Ok(connection) => {
                let mut state = self.state.lock();
                state.connection = Some(connection);
                state.connection_number += 1;
            }
            Err(fault) => return self.fail(&mut self.state.lock(), &fault),
        }
        let _ = self.join().await;
    }

    async fn join(&self) -> Result<(), Unavailable> {
        let (faults, call) = {
            let state = self.state.lock();
            let call = JOIN
                .call(&self.names)
                .keys([self.names.tag(Tag::ALL)])
                .arg((
                    scripts::random_id(),
                    &state.watch.epoch,
                    state.faults > 0,
                    state.needs_new_epoch,
                ))
                .millis(Clock::default().wall())
                .millis(TOLERANCE)
                .millis(self.fleet_life)
                .arg(self.uses_groups);
            (state.faults, call)
        };
        let asked = now();
        let WithState { server, reply: () } = self.send(&call).await?;
        let reports = {
            let mut state = self.state.lock();
            if let Err(anomaly) = state.watch.restart(server, asked, now()) {
                self.fail(&mut state, &anomaly.into());
            }
            state.reports.calls(&self.names, now())
        };
        try_join_all(reports.iter().map(|report| self.send::<()>(report))).await?;

        // A report that failed during this join has counted as a fault. The link then stays
        // unjoined, so that the next join sends that report.
        let mut state = self.state.lock();
        if state.faults == faults {
            state.reports.retain_quarantines(now());
            state.trusted_from = state.trusted_from.max(now() + mem::take(&mut state.grace));
            (state.joined, state.needs_new_epoch) = (true, false);
        }
        Ok(())
    }

    async fn heartbeat(&self) {
        let Ok(ServerTime { reached, .. }) = self.server_time() else { return };
        // The skew is how far Redis's clock is ahead of this machine's. A replica that starts later
        // takes a drop in the skew for a clock that was set back, so this estimate errs low.
        let skew = reached.as_millis() as i64 - Clock::default().wall().as_millis() as i64;
        let call = HEARTBEAT.call(&self.names).arg(skew).millis(self.fleet_life);
        let is_back = self.checked::<()>(&call).await.is_ok() && self.is_trusted();
        if is_back && mem::take(&mut self.state.lock().warned) {
            tracing::info!("Redis is back; all shared entries were invalidated");
        }
    }

    /// Runs a script that reports Redis's state with its reply, and treats any anomaly as a fault.
    async fn checked<T: FromRedisValue>(
        &self,
        call: &Invocation,
    ) -> Result<WithState<T>, Unavailable> {
        let asked = now();
        let (reply, connection_number) = self.run::<WithState<T>>(call).await?;
        let mut state = self.state.lock();
        (state.joined && state.connection_number == connection_number)
            .then_some(())
            .ok_or(Unavailable)?;
        if let Err(anomaly) = state.watch.check(&reply.server, asked, now()) {
            self.fail(&mut state, &anomaly.into());
            return Err(Unavailable);
        }
        Ok(reply)
    }

    /// Returns the script's reply, and the number of the connection that it came on.
    async fn run<T: FromRedisValue>(&self, call: &Invocation) -> Result<(T, u64), Unavailable> {
        let (mut connection, connection_number) = {
            let state = self.state.lock();
            (state.connection.clone().ok_or(Unavailable)?, state.connection_number)
        };
        let outcome = self.within_timeout(connection.run(call)).await;
        let (mut state, now) = (self.state.lock(), now());
        match &outcome {
            // A long gap between replies means that Redis stalled, as heartbeats are frequent. Our
            // own calls survived, but another replica's report of a write may have timed out. So
            // serve no hits until that replica has had time to join again.
            Ok(_) if state.joined && now > state.last_reply + self.timeout * 3 / 4 => {
                state.trusted_from = now + self.timeout + GRACE
            }
            Err(fault) if state.connection_number == connection_number => {
                self.fail(&mut state, fault)
            }
            _ => {}
        }
        if outcome.is_ok() {
            state.last_reply = now;
        }
        outcome.map(|reply| (reply, connection_number)).map_err(|_| Unavailable)
    }

    async fn within_timeout<T>(
        &self,
        call: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, Fault> {
        Ok(timeout(self.timeout, call).await.map_err(|_| Fault::TimedOut(self.timeout))??)
    }

    fn fail(&self, state: &mut State, fault: &Fault) {
        match fault {
            Fault::Anomaly(anomaly) => {
                state.needs_new_epoch |= *anomaly == Anomaly::ClockStep;
                state.distrust(GRACE);
            }
            // Redis answered with an error, so the connection itself still works.
            Fault::Redis(error) if error.code().is_some() => state.distrust(GRACE),
            // Redis did not answer. Another replica may be stuck in a call for a whole time-out
            // before it joins again, so the grace period must cover that too.
            Fault::Redis(_) | Fault::TimedOut(_) => {
                state.connection = None;
                state.distrust(self.timeout + GRACE);
            }
        }
        self.stats.count(Counter::RedisFailures);
        if !mem::replace(&mut state.warned, true) {
            tracing::warn!("Redis is unavailable, so reads go to the backend: {fault}");
        }
    }
}

impl State {
    fn distrust(&mut self, grace: Duration) {
        (self.joined, self.grace) = (false, self.grace.max(grace));
        self.faults += 1;
    }
}

/// The background task. It sends heartbeats, and joins again after a fault, until the link is
/// dropped.
async fn maintain(link: Weak<Link>) {
    while let Some(link) = link.upgrade() {
        link.heartbeat().await;
        link.rejoin().await;
        let pause = match link.state.lock().joined {
            true => (link.timeout / 8).min(MAX_HEARTBEAT_PAUSE),
            false => RETRY_PAUSE,
        };
        drop(link);
        sleep(pause).await;
    }
}

/// Reads the system's clock. The link never uses a test's manual clock, because Redis's own clock
/// keeps running while that one stands still.
pub fn now() -> Time {
    Clock::default().now()
}
