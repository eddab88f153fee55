//! The state of the link to Redis: when it may be trusted, and what is done to trust it again.
//!
//! Any fault ends the trust: no answer, a refusal, or a [`Anomaly`]. Only the background task restores
//! it, by joining again, which invalidates the whole fleet: writes may have gone unreported. Until
//! then writes are still reported if Redis answers. If it does not, no call waits for it.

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
/// Long enough for every replica that Redis answers to see a fault and join again.
const GRACE: Duration = Duration::from_millis(500);
/// With the TTL and the quarantine, how long the fleet's hash outlives the last replica.
const FLEET_LIFE: Duration = Duration::from_secs(24 * 3600);

pub struct Link {
    pub names: Names,
    url: Secret,
    timeout: Duration,
    fleet_life: Duration,
    uses_groups: bool,
    state: Mutex<State>,
    stats: Arc<Stats>,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// Counts connections, so that a late reply on an old one says nothing of the next.
    connection_number: u64,
    faults: u64,
    /// Whether there has been no fault since the last join.
    joined: bool,
    /// How long Redis is not to be trusted after the next join.
    grace: Duration,
    /// Set if the next join must start a new epoch, which voids the tokens' acceptances too.
    needs_new_epoch: bool,
    reports: Reports,
    watch: Watch,
    last_reply: Time,
    trusted_from: Time,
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

    /// Whether what Redis says of versions can be believed.
    ///
    /// After a fault it cannot for a while: another replica may still have writes to report.
    pub fn is_trusted(&self) -> bool {
        let state = self.state.lock();
        state.joined && now() >= state.trusted_from
    }

    /// The epoch, and a time that Redis's clock has reached.
    pub fn server_time(&self) -> Result<ServerTime, Unavailable> {
        let state = self.state.lock();
        let reached = state.watch.redis_time(now()).filter(|_| state.joined).ok_or(Unavailable)?;
        Ok(ServerTime { epoch: state.watch.epoch.clone(), reached })
    }

    /// Runs a script whose reply is to be believed, and gives that with Redis's time.
    pub async fn read<T: FromRedisValue>(
        &self,
        call: &Invocation,
    ) -> Result<WithState<T>, Unavailable> {
        self.is_trusted().then_some(()).ok_or(Unavailable)?;
        let reply = self.checked(call).await?;
        self.is_trusted().then_some(reply).ok_or(Unavailable)
    }

    /// Runs a script if Redis answers, whether or not it is trusted.
    pub async fn send<T: FromRedisValue>(&self, call: &Invocation) -> Result<T, Unavailable> {
        Ok(self.run(call).await?.0)
    }

    /// Reports the end of a write now, or else at the next join.
    pub async fn report(&self, report: Report) {
        if now() < report.quarantine_ends {
            self.state.lock().reports.keep(report.clone(), now());
        }
        if self.send::<()>(&report.call(&self.names, now())).await.is_err() {
            let mut state = self.state.lock();
            state.reports.keep(report, now());
            state.distrust(GRACE);
        }
    }

    /// Reports a token's refusal now, or else voids every acceptance at the next join.
    pub async fn report_refusal(&self, call: &Invocation) {
        if self.send::<()>(call).await.is_err() {
            let mut state = self.state.lock();
            state.needs_new_epoch = true;
            state.distrust(GRACE);
        }
    }

    /// Joins, unless there has been no fault. At shutdown, it is the last try for what is unsent.
    pub async fn rejoin(&self) {
        if self.state.lock().joined {
            return;
        }
        // A new connection, as the name may now lead to another server.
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

        // Checked under the lock that ends the join, so no report is left out.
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
        // It errs low, so that no delay here looks like a step of the clock to another replica.
        let skew = reached.as_millis() as i64 - Clock::default().wall().as_millis() as i64;
        let call = HEARTBEAT.call(&self.names).arg(skew).millis(self.fleet_life);
        let is_back = self.checked::<()>(&call).await.is_ok() && self.is_trusted();
        if is_back && mem::take(&mut self.state.lock().warned) {
            tracing::info!("Redis is back; all shared entries were invalidated");
        }
    }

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

    /// Gives the reply, and the serial of its connection.
    async fn run<T: FromRedisValue>(&self, call: &Invocation) -> Result<(T, u64), Unavailable> {
        let (mut connection, connection_number) = {
            let state = self.state.lock();
            (state.connection.clone().ok_or(Unavailable)?, state.connection_number)
        };
        let outcome = self.within_timeout(connection.run(call)).await;
        let (mut state, now) = (self.state.lock(), now());
        match &outcome {
            // A pause of Redis that was too short to fail our calls may have failed another
            // replica's. The heartbeat is frequent enough that every such pause leaves a gap.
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
            Fault::Redis(error) if error.code().is_some() => state.distrust(GRACE),
            // Another replica may be waiting out a whole timeout before it tries again.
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

/// Keeps the link's heartbeat, or joins again, until it is dropped.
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

/// Redis's time passes even beside a manual clock.
pub fn now() -> Time {
    Clock::default().now()
}
