//! The shared tier. Redis holds the versions of the tags, a second copy of each entry, and which
//! credentials were accepted. The scripts beside this file do each step atomically.

mod connection;
mod link;
mod names;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use self::{
    connection::{ACCEPT, Connection, Invocation, LOOK, PUT, WRITE},
    link::Link,
    names::{Names, hex},
};
use super::{
    record::{Record, TimedRecord},
    shared::{Claim, ClaimHolder, Commit, Committed, Down, SharedQuery, SharedTier, SharedView},
};
use crate::{
    BoxError,
    cache::{Clock, Credential, Effect, Key, Tag, Time, Versions},
    config::Settings,
    semantic::MAX_GROUP,
    stats::Stats,
};

/// Stands for the Redis server in a list of versions: its id is the first part of every stamp.
const SERVER: Tag = Tag::named("redis-server");

pub struct Redis {
    link: Arc<Link>,
    names: Names,
    clock: Clock,
    /// A time of ours, and a reading of Redis's clock that was taken no later.
    anchor: Mutex<Option<(Time, u64)>>,
    /// The longest that anything stays valid.
    longest_ttl: Duration,
    timeout: Duration,
    quarantine: Duration,
}

/// Its stamp, birth, deadline and record.
type SavedEntry = (String, u64, u64, Vec<u8>);
type Looked = (u64, Option<String>, Option<u64>, Vec<SavedEntry>, Option<String>);

impl Redis {
    /// `None` if no Redis is set. One that cannot be reached is tried again in the background.
    pub async fn start(settings: &Settings, clock: Clock, stats: Arc<Stats>) -> Option<Self> {
        let (url, names) = (settings.redis_url.clone()?, Names::new(settings));
        let on_all = |moves| write(&names, &[Tag::ALL], 0, moves, Duration::ZERO);
        let link =
            Link::start(url, settings.redis_timeout, on_all(true), on_all(false), stats).await;
        Some(Self {
            link,
            names,
            clock,
            anchor: Mutex::default(),
            longest_ttl: settings.longest_ttl(),
            timeout: settings.timeout,
            quarantine: settings.quarantine,
        })
    }

    async fn entry(&self, key: Key) -> Result<Option<TimedRecord>, Down> {
        let mut get = redis::cmd("HMGET");
        get.arg(self.names.entry(&key)).arg(&["stamp", "born", "expires", "record"]);
        let Ok(saved) = redis::from_redis_value(self.link.query(&get).await?) else {
            return Ok(None);
        };
        let (asked, now) = self.read_clock().await?;
        Ok(timed(&saved, &key, asked, now))
    }

    /// A time of ours, and a reading of Redis's clock that was taken no earlier.
    async fn read_clock(&self) -> Result<(Time, u64), Down> {
        let asked = self.clock.now();
        let now = self.link.run(&write(&self.names, &[Tag::ALL], 0, false, Duration::ZERO)).await?;
        *self.anchor.lock() = Some((self.clock.now(), now));
        Ok((asked, now))
    }

    /// Errs early, so that no delay on the way to Redis extends a deadline.
    fn redis_time(&self, time: Time) -> Result<String, Down> {
        let (ours, theirs) = self.anchor.lock().ok_or(Down)?;
        let theirs =
            (Duration::from_millis(theirs) + time.since(ours)).saturating_sub(ours.since(time));
        Ok(millis(theirs))
    }
}

#[tonic::async_trait]
impl SharedTier for Redis {
    fn is_trusted(&self) -> bool {
        self.link.is_trusted()
    }

    async fn look(&self, query: &SharedQuery<'_>) -> Result<SharedView, Down> {
        self.link.is_trusted().then_some(()).ok_or(Down)?;
        let tags = [Tag::ALL].into_iter().chain(query.tags.iter().copied());
        let names = &self.names;
        let keys = [
            names.entry(&query.key),
            names.claim(&query.key),
            names.acceptance(query.unverified.as_ref()),
        ];
        let asker = query.claim.map(claimant).unwrap_or_default();
        let arguments = [
            format!("{:016x}", fastrand::u64(..)),
            millis(self.longest_ttl + query.claim.map_or(self.timeout, |claim| claim.lease_time)),
            flag(query.wants_entry),
            flag(query.unverified.is_some()),
            asker.clone(),
            millis(query.claim.map_or(Duration::ZERO, Claim::life)),
        ];
        let keys = keys.into_iter().chain(tags.map(|tag| names.tag(tag))).collect();
        let call = Invocation { script: &LOOK, keys, arguments: arguments.map(Vec::from).into() };

        let asked = self.clock.now();
        let (now, stamp, accepted, mut entry, holder): Looked = self.link.run(&call).await?;
        self.link.is_trusted().then_some(()).ok_or(Down)?;
        *self.anchor.lock() = Some((self.clock.now(), now));
        let Some(stamp) = stamp else { return Ok(SharedView::default()) };
        Ok(SharedView {
            versions: Some(parse_stamp(&stamp, query.tags).ok_or(Down)?),
            accepted: accepted.map(|accepted| local_time(accepted, asked, now)),
            entry: entry.pop().and_then(|saved| timed(&saved, &query.key, asked, now)),
            holder: match holder {
                None => ClaimHolder::Nobody,
                Some(holder) if holder == asker => ClaimHolder::Asker,
                Some(holder) if holder.get(16..) == asker.get(16..) => ClaimHolder::SameToken,
                Some(_) => ClaimHolder::Other,
            },
        })
    }

    async fn commit(
        &self,
        commit: &Commit,
        entry: Option<&TimedRecord>,
    ) -> Result<Committed, Down> {
        // A stamp taken while Redis was unreachable has no versions to check.
        commit.versions.iter().next().ok_or(Down)?;
        let names = &self.names;
        let (credential, accepted) = commit.accepted.unzip();
        let keys = [
            names.entry(&commit.key),
            names.claim(&commit.key),
            names.acceptance(credential.as_ref()),
            names.group(commit.group.as_ref()),
        ];
        let tags = commit.versions.iter().skip(1).map(|(tag, _)| names.tag(tag));
        let time =
            |time: Option<Time>| time.map_or(Ok(String::new()), |time| self.redis_time(time));
        let arguments = vec![
            commit
                .versions
                .iter()
                .map(|(_, version)| format!("{version:016x}"))
                .collect::<String>()
                .into(),
            time(Some(commit.born))?.into(),
            time(entry.map(|entry| entry.expires))?.into(),
            entry.map(|entry| entry.record.encode()).unwrap_or_default(),
            commit.claim.map(claimant).unwrap_or_default().into(),
            time(accepted)?.into(),
            millis(self.longest_ttl).into(),
            commit.group.map(|_| commit.key.0.into()).unwrap_or_default(),
            MAX_GROUP.to_string().into(),
        ];
        let call =
            Invocation { script: &PUT, keys: keys.into_iter().chain(tags).collect(), arguments };
        Ok(if self.link.run(&call).await? { Committed::Current } else { Committed::Invalidated })
    }

    async fn group(
        &self,
        group: &Key,
        wanted: &(dyn for<'k> Fn(&'k Key) -> bool + Sync),
    ) -> Result<Vec<TimedRecord>, Down> {
        let mut list = redis::cmd("LRANGE");
        let members: Vec<Vec<u8>> = self
            .link
            .query(list.arg(self.names.group(Some(group))).arg(0).arg(MAX_GROUP - 1))
            .await?;
        let mut entries = Vec::new();
        for key in members.into_iter().filter_map(|member| member.try_into().ok().map(Key)) {
            if wanted(&key) {
                entries.extend(self.entry(key).await?);
            }
        }
        Ok(entries)
    }

    async fn accept(&self, credential: Credential, accepted: Option<Time>) -> Result<(), Down> {
        if self.anchor.lock().is_none() {
            self.read_clock().await?;
        }
        let accepted = accepted.map_or(Ok(String::new()), |time| self.redis_time(time))?;
        let (keys, arguments) = (
            vec![self.names.acceptance(Some(&credential))],
            vec![accepted.into(), millis(self.longest_ttl).into()],
        );
        self.link.run(&Invocation { script: &ACCEPT, keys, arguments }).await
    }

    async fn begin_write(&self, id: u64, tags: &[Tag]) {
        let hold = self.timeout.max(self.quarantine);
        let _ = self.link.run::<()>(&write(&self.names, tags, id, false, hold)).await;
    }

    async fn finish_write(&self, id: u64, tags: &[Tag], effect: Effect) {
        let hold = if effect == Effect::Unknown { self.quarantine } else { Duration::ZERO };
        self.link.report(write(&self.names, tags, id, effect != Effect::None, hold)).await;
    }

    async fn close(&self) {
        self.link.close().await;
    }
}

/// Of one length for every claim, which the scripts rely on.
fn claimant(claim: Claim) -> String {
    let credential = claim.credential.map_or(Key([0; 16]), |credential| credential.0);
    format!("{:016x}{}", claim.id, hex(&credential))
}

/// Tries what the sidecar needs of the configured Redis, and describes it. Changes nothing.
pub async fn check(settings: &Settings) -> Result<String, BoxError> {
    let url = settings.redis_url.as_ref().ok_or("CSTP_QUERY_CACHE_REDIS_URL is not set")?;
    let probe = async {
        let mut connection = Connection::open(url.expose()).await?;
        let mut version = redis::cmd("EVAL");
        version.arg("return string.match(redis.call('INFO', 'server'), 'redis_version:([%d.]+)')");
        let version: String =
            connection.query(version.arg(1).arg(Names::new(settings).tag(Tag::ALL))).await?;
        let kind =
            if matches!(connection, Connection::Cluster(_)) { "cluster" } else { "single node" };
        match version.split('.').next().and_then(|major| major.parse::<u32>().ok()) {
            Some(7..) => Ok(format!("version {version}, {kind}")),
            _ => Err(format!("it is version {version}, and 7 or later is needed").into()),
        }
    };
    let limit = settings.redis_timeout * 2;
    tokio::time::timeout(limit, probe).await.map_err(|_| format!("no answer within {limit:?}"))?
}

fn write(names: &Names, tags: &[Tag], id: u64, moves: bool, hold: Duration) -> Invocation {
    let arguments = [format!("w{id:016x}"), flag(moves), millis(hold)];
    Invocation {
        script: &WRITE,
        keys: tags.iter().map(|tag| names.tag(*tag)).collect(),
        arguments: arguments.map(Vec::from).into(),
    }
}

fn parse_stamp(stamp: &str, tags: &[Tag]) -> Option<Versions> {
    let version = |at: usize| u64::from_str_radix(stamp.get(at * 16..(at + 1) * 16)?, 16).ok();
    [SERVER, Tag::ALL]
        .iter()
        .chain(tags)
        .enumerate()
        .map(|(at, tag)| Some((*tag, version(at)?)))
        .collect()
}

fn timed(
    (stamp, born, expires, record): &SavedEntry,
    key: &Key,
    asked: Time,
    now: u64,
) -> Option<TimedRecord> {
    let mut record = Record::decode(record).filter(|record| record.key == *key)?;
    record.versions = parse_stamp(stamp, &record.tags)?;
    Some(TimedRecord {
        record,
        born: local_time(*born, asked, now),
        expires: local_time(*expires, asked, now),
    })
}

/// Errs early, as Redis read `now` from its clock after `asked`, and rounded it down.
fn local_time(time: u64, asked: Time, now: u64) -> Time {
    asked.shifted(Duration::from_millis(now.saturating_add(1)), Duration::from_millis(time))
}

fn millis(duration: Duration) -> String {
    duration.as_millis().to_string()
}

fn flag(set: bool) -> String {
    u8::from(set).to_string()
}
