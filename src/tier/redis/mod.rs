//! The shared tier. Redis holds the versions of the tags, a second copy of each entry, and which
//! credentials were accepted. The scripts beside this file do each step atomically.

mod connection;
mod link;
mod names;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

pub use self::link::Down;
use self::{
    connection::{ADMIT, Connection, Invocation, LOOK, PUT, WRITE},
    link::Link,
    names::{Names, hex},
};
use super::record::{Dated, Record};
use crate::{
    cache::{Clock, Credential, Effect, Key, Tag, Time, Versions},
    config::Settings,
    semantic::MAX_GROUP,
    stats::Stats,
    upstream::BoxError,
};

/// Stands for the Redis server in a list of versions: its id is the first part of every stamp.
const SERVER: Tag = Tag::named("redis-server");
/// Every list of versions starts with [`SERVER`] and [`Tag::ALL`].
const IMPLIED: usize = 2;
/// A crashed claimant holds up the other replicas for this long at most.
const MAX_CLAIM: Duration = Duration::from_secs(5);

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

/// What a lookup wants to know.
pub struct Question<'a> {
    pub key: Key,
    /// Beside [`Tag::ALL`], in the order in which the key's entry depends on them.
    pub tags: &'a [Tag],
    pub wants_entry: bool,
    /// A credential that this replica has not admitted.
    pub stranger: Option<Credential>,
    /// Asks for the right to fetch the answer, if there is no entry.
    pub claim: Option<Claim>,
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    id: u64,
    credential: Option<Credential>,
    fill_time: Duration,
}

/// What Redis knows. Nothing, while a write to one of the tags is in flight.
#[derive(Default)]
pub struct Sight {
    pub versions: Option<Versions>,
    /// When the backend last accepted the stranger.
    pub accepted: Option<Time>,
    pub entry: Option<Dated>,
    pub holder: Holder,
}

/// Who is fetching the answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Holder {
    #[default]
    Nobody,
    Asker,
    /// Another replica, with the asker's credential.
    Twin,
    Other,
}

/// The end of a fill.
#[derive(Clone, Debug)]
pub struct Landing {
    pub key: Key,
    /// Those of the lease.
    pub versions: Versions,
    pub born: Time,
    /// The semantic group to list the entry in.
    pub group: Option<Key>,
    pub claim: Option<Claim>,
    pub accepted: Option<(Credential, Time)>,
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

    pub fn is_trusted(&self) -> bool {
        self.link.is_trusted()
    }

    /// One round trip.
    pub async fn look(&self, question: &Question<'_>) -> Result<Sight, Down> {
        self.link.is_trusted().then_some(()).ok_or(Down)?;
        let tags = [Tag::ALL].into_iter().chain(question.tags.iter().copied());
        let names = &self.names;
        let keys = [
            names.entry(&question.key),
            names.claim(&question.key),
            names.admission(question.stranger.as_ref()),
        ];
        let claimant = question.claim.map(Claim::name).unwrap_or_default();
        let arguments = [
            format!("{:016x}", fastrand::u64(..)),
            millis(self.longest_ttl + question.claim.map_or(self.timeout, |claim| claim.fill_time)),
            flag(question.wants_entry),
            flag(question.stranger.is_some()),
            claimant.clone(),
            millis(question.claim.map_or(Duration::ZERO, Claim::life)),
        ];
        let keys = keys.into_iter().chain(tags.map(|tag| names.tag(tag))).collect();
        let call = Invocation { script: &LOOK, keys, arguments: arguments.map(Vec::from).into() };

        let asked = self.clock.now();
        let (now, stamp, accepted, mut entry, holder): Looked = self.link.run(&call).await?;
        self.link.is_trusted().then_some(()).ok_or(Down)?;
        *self.anchor.lock() = Some((self.clock.now(), now));
        let Some(stamp) = stamp else { return Ok(Sight::default()) };
        Ok(Sight {
            versions: Some(parse_stamp(&stamp, question.tags).ok_or(Down)?),
            accepted: accepted.map(|accepted| local_time(accepted, asked, now)),
            entry: entry.pop().and_then(|saved| dated(&saved, &question.key, asked, now)),
            holder: match holder {
                None => Holder::Nobody,
                Some(holder) if holder == claimant => Holder::Asker,
                Some(holder) if holder.get(16..) == claimant.get(16..) => Holder::Twin,
                Some(_) => Holder::Other,
            },
        })
    }

    /// The tags in a list of versions, without those that every list starts with.
    pub fn tags_of(versions: &Versions) -> impl Iterator<Item = Tag> {
        versions.iter().skip(IMPLIED).map(|(tag, _)| tag)
    }

    /// The versions of the first `count` tags that were asked about.
    pub fn first(versions: &Versions, count: usize) -> Versions {
        versions.iter().take(IMPLIED + count).collect()
    }

    /// Stores an entry, or with `None` removes an older one, and gives up the claim. False if a
    /// write on some replica overtook the lease.
    pub async fn land(&self, landing: &Landing, entry: Option<&Dated>) -> Result<bool, Down> {
        // A lease taken while Redis was out of sight has no versions to check.
        landing.versions.iter().next().ok_or(Down)?;
        let names = &self.names;
        let (credential, accepted) = landing.accepted.unzip();
        let keys = [
            names.entry(&landing.key),
            names.claim(&landing.key),
            names.admission(credential.as_ref()),
            names.group(landing.group.as_ref()),
        ];
        let tags = landing.versions.iter().skip(1).map(|(tag, _)| names.tag(tag));
        let time =
            |time: Option<Time>| time.map_or(Ok(String::new()), |time| self.redis_time(time));
        let arguments = vec![
            landing
                .versions
                .iter()
                .map(|(_, version)| format!("{version:016x}"))
                .collect::<String>()
                .into(),
            time(Some(landing.born))?.into(),
            time(entry.map(|entry| entry.expires))?.into(),
            entry.map(|entry| entry.record.encode()).unwrap_or_default(),
            landing.claim.map(Claim::name).unwrap_or_default().into(),
            time(accepted)?.into(),
            millis(self.longest_ttl).into(),
            landing.group.map(|_| landing.key.0.into()).unwrap_or_default(),
            MAX_GROUP.to_string().into(),
        ];
        self.link
            .run(&Invocation {
                script: &PUT,
                keys: keys.into_iter().chain(tags).collect(),
                arguments,
            })
            .await
    }

    /// The entries of a semantic group that `wanted` picks. Their versions are not checked.
    pub async fn group(
        &self,
        group: &Key,
        wanted: impl Fn(&Key) -> bool,
    ) -> Result<Vec<Dated>, Down> {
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

    /// `None` revokes.
    pub async fn admit(&self, credential: Credential, accepted: Option<Time>) -> Result<(), Down> {
        if self.anchor.lock().is_none() {
            self.read_clock().await?;
        }
        let accepted = accepted.map_or(Ok(String::new()), |time| self.redis_time(time))?;
        let (keys, arguments) = (
            vec![self.names.admission(Some(&credential))],
            vec![accepted.into(), millis(self.longest_ttl).into()],
        );
        self.link.run(&Invocation { script: &ADMIT, keys, arguments }).await
    }

    /// Keeps the other replicas from using `tags` until the write ends. If this process dies
    /// first, the write counts as done once it can no longer be running.
    pub async fn begin_write(&self, id: u64, tags: &[Tag]) {
        let hold = self.timeout.max(self.quarantine);
        let _ = self.link.run::<()>(&write(&self.names, tags, id, false, hold)).await;
    }

    pub async fn finish_write(&self, id: u64, tags: &[Tag], effect: Effect) {
        let hold = if effect == Effect::Unknown { self.quarantine } else { Duration::ZERO };
        self.link.report(write(&self.names, tags, id, effect != Effect::None, hold)).await;
    }

    pub async fn close(&self) {
        self.link.close().await;
    }

    async fn entry(&self, key: Key) -> Result<Option<Dated>, Down> {
        let mut get = redis::cmd("HMGET");
        get.arg(self.names.entry(&key)).arg(&["stamp", "born", "expires", "record"]);
        let Ok(saved) = redis::from_redis_value(self.link.query(&get).await?) else {
            return Ok(None);
        };
        let (asked, now) = self.read_clock().await?;
        Ok(dated(&saved, &key, asked, now))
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

impl Claim {
    pub fn new(credential: Option<Credential>, fill_time: Duration) -> Self {
        Self { id: fastrand::u64(..), credential, fill_time }
    }

    pub fn life(self) -> Duration {
        self.fill_time.clamp(Duration::from_millis(1), MAX_CLAIM)
    }

    /// Of one length for every claim, which the scripts rely on.
    fn name(self) -> String {
        format!(
            "{:016x}{}",
            self.id,
            hex(&self.credential.map_or(Key([0; 16]), |credential| credential.0))
        )
    }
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

fn dated(
    (stamp, born, expires, record): &SavedEntry,
    key: &Key,
    asked: Time,
    now: u64,
) -> Option<Dated> {
    let mut record = Record::decode(record).filter(|record| record.key == *key)?;
    record.versions = parse_stamp(stamp, &record.tags)?;
    Some(Dated {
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
