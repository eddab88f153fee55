//! Checks, for the `doctor` command, whether a Redis offers what the sidecar needs. It changes
//! nothing.

use std::time::Duration;

use redis::{ErrorKind, RedisError};
use tokio::time::{sleep, timeout};

use super::{
    connection::Connection,
    names::Names,
    replies::{FleetReport, WithState},
    scripts::{DENIED, INSPECT, Invocation, SERVER_INFO},
    watch::TOLERANCE,
};
use crate::{
    cache::Clock,
    config::{SemanticMode, Settings},
};

/// How long to watch Redis's count of rejected calls. A replica that Redis is rejecting retries
/// more than once in this time, so the count would rise.
const WATCHED: Duration = Duration::from_millis(300);
const MAX_SKEW: Duration = Duration::from_secs(1);

/// A Redis that the sidecar can use.
pub struct Usable {
    pub description: String,
    pub concerns: Vec<Concern>,
}

#[derive(Debug, thiserror::Error)]
pub enum Concern {
    #[error("it keeps turning away another client's calls, so no replica serves hits")]
    RefusesOthers,
    #[error("it uses {0}% of maxmemory with noeviction, and no hit is served once it is full")]
    NearlyFull(u64),
    #[error("its clock was set back by {0} s or more, which drops every entry")]
    SteppedBack(u64),
    #[error("its clock is {0} s from this machine's, and a step of either drops every entry")]
    Skewed(u64),
    #[error("replicas with other settings or another MCP policy use it, and share no entries")]
    OtherSettings,
    #[error("a write of unknown effect keeps some reads uncached for {0} s more")]
    Quarantine(u64),
    #[error(
        "it has a standby, and after a failover such as Sentinel's, a sidecar that is still \
         connected to the old primary serves stale answers for a while"
    )]
    Failover,
}

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("it is full: it has reached maxmemory and can evict nothing")]
    Full,
    #[error("it is a read-only replica")]
    Replica,
    #[error("it is a Sentinel, which holds no data")]
    Sentinel,
    #[error("its ACL denies, or it has renamed, what the sidecar needs: {0}")]
    Denied(String),
    #[error("it does not accept the user and password")]
    Password,
    #[error("it refuses writes because it cannot save to its disk")]
    CannotSave,
    #[error("it refuses writes because it has fewer replicas than min-replicas-to-write")]
    TooFewReplicas,
    #[error("it is busy loading its data or running another client's script")]
    Busy,
    #[error("the cluster is down")]
    ClusterDown,
    #[error("it is version {0}, and 7 or later is needed")]
    Old(String),
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    #[error(transparent)]
    Other(RedisError),
}

pub async fn inspect(url: &str, settings: &Settings) -> Result<Usable, Unusable> {
    let limit = settings.redis_timeout * 4 + WATCHED;
    timeout(limit, probe(url, settings)).await.map_err(|_| Unusable::TimedOut(limit))?
}

async fn probe(url: &str, settings: &Settings) -> Result<Usable, Unusable> {
    let (mut connection, names) = (Connection::open(url).await?, Names::new(settings));
    let info: Result<String, _> = match &mut connection {
        Connection::Single(single) => redis::cmd("INFO").query_async(single).await,
        // A script reaches the one node of a cluster that holds the sidecar's keys.
        Connection::Cluster(_) => connection.run(&SERVER_INFO.call(&names)).await,
    };
    let field = |name: &str| {
        info.as_ref().ok()?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    };
    if field("redis_mode").or(field("server_mode")) == Some("sentinel") {
        return Err(Unusable::Sentinel);
    }
    let version = field("redis_version").unwrap_or_default();
    if version.split('.').next().and_then(|major| major.parse().ok()).is_some_and(|n: u32| n < 7) {
        return Err(Unusable::Old(version.to_owned()));
    }
    let denied = DENIED.call(&names).arg(settings.semantic != SemanticMode::Off);
    let denied: String = connection.run(&denied).await?;
    if !denied.is_empty() {
        return Err(Unusable::Denied(denied));
    }

    let mut concerns = watch(&mut connection, &INSPECT.call(&names)).await?;
    let number = |name| field(name).and_then(|number| number.parse::<u64>().ok()).unwrap_or(0);
    let used = (number("used_memory") * 100).checked_div(number("maxmemory"));
    let used = used.filter(|used| *used >= 90 && field("maxmemory_policy") == Some("noeviction"));
    concerns.extend(used.map(Concern::NearlyFull));
    let is_cluster = matches!(connection, Connection::Cluster(_));
    // This field is there only if `min-replicas-to-write` is set. A primary then refuses writes
    // once its standbys have left it, and that stops the hits of the sidecars that still use it.
    let stops_when_left = field("min_slaves_good_slaves").is_some();
    if !is_cluster && number("connected_slaves") > 0 && !stops_when_left {
        concerns.push(Concern::Failover);
    }
    let kind = if is_cluster { "cluster" } else { "single node" };
    Ok(Usable { description: format!("version {version}, {kind}"), concerns })
}

async fn watch(connection: &mut Connection, call: &Invocation) -> Result<Vec<Concern>, Unusable> {
    let asked = Clock::default().wall();
    let first: WithState<FleetReport> = connection.run(call).await?;
    let (now, answered) = (first.server.now, Clock::default().wall());
    let skew = now.saturating_sub(answered).max(asked.saturating_sub(now));
    sleep(WATCHED).await;
    let later: WithState<FleetReport> = connection.run(call).await?;
    let FleetReport { other_settings, quarantine, clock_set_back } = first.reply;
    let quarantine_secs = (quarantine.as_millis() as u64).div_ceil(1000);
    let concerns = [
        (later.server.rejected_calls > first.server.rejected_calls)
            .then_some(Concern::RefusesOthers),
        (clock_set_back > TOLERANCE).then_some(Concern::SteppedBack(clock_set_back.as_secs())),
        (skew > MAX_SKEW).then_some(Concern::Skewed(skew.as_secs())),
        (other_settings > 0).then_some(Concern::OtherSettings),
        (quarantine_secs > 0).then_some(Concern::Quarantine(quarantine_secs)),
    ];
    Ok(concerns.into_iter().flatten().collect())
}

impl Concern {
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::RefusesOthers => "find the client with ACL LOG, and run doctor on each replica",
            Self::NearlyFull(_) => Unusable::Full.remedy(),
            Self::SteppedBack(_) | Self::Skewed(_) => "keep the clocks in step with NTP",
            Self::OtherSettings => "give every replica the same, unless a change is under way",
            Self::Quarantine(_) => "wait; if it recurs, find why the backend's writes fail",
            Self::Failover => "set min-replicas-to-write on the primary and on its standbys",
        }
    }
}

impl Unusable {
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Full => "raise maxmemory, or set maxmemory-policy to allkeys-lru",
            Self::Replica | Self::Sentinel => "point CSTP_QUERY_CACHE_REDIS_URL at the primary",
            Self::Denied(_) => {
                "allow the account +@read +@write +eval +evalsha +info +time on the keys under \
                 CSTP_QUERY_CACHE_REDIS_PREFIX"
            }
            Self::Password => "correct them in CSTP_QUERY_CACHE_REDIS_URL",
            Self::CannotSave => "mend its disk, or set stop-writes-on-bgsave-error to no",
            Self::TooFewReplicas => "bring its replicas back, or lower min-replicas-to-write",
            Self::Busy => "wait, or end the script with SCRIPT KILL",
            Self::ClusterDown => "run `redis-cli --cluster check` on a node",
            Self::Old(_) => "upgrade Redis",
            Self::TimedOut(_) | Self::Other(_) => {
                "start Redis, or correct CSTP_QUERY_CACHE_REDIS_URL"
            }
        }
    }
}

impl From<RedisError> for Unusable {
    fn from(error: RedisError) -> Self {
        match error.code() {
            Some("OOM") => Self::Full,
            Some("READONLY" | "MASTERDOWN") => Self::Replica,
            Some("NOPERM") => Self::Denied(error.detail().unwrap_or_default().to_owned()),
            Some("NOAUTH" | "WRONGPASS") => Self::Password,
            Some("MISCONF") => Self::CannotSave,
            Some("NOREPLICAS") => Self::TooFewReplicas,
            Some("BUSY" | "LOADING") => Self::Busy,
            Some("CLUSTERDOWN") => Self::ClusterDown,
            _ if error.kind() == ErrorKind::AuthenticationFailed => Self::Password,
            _ => Self::Other(error),
        }
    }
}
