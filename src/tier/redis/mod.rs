//! The shared tier. Redis holds the versions of the tags, a second copy of each entry, and the
//! backend's verdicts on tokens.

mod connection;
pub mod inspect;
mod link;
mod names;
mod reports;
mod scripts;
mod watch;

use std::{sync::Arc, time::Duration};

use self::{
    link::Link,
    names::hex,
    reports::{Report, touch},
    scripts::{ACCEPT, ENTRY, GROUP, LOOK, PUT, REFUSE},
};
use super::{
    record::{Record, TimedRecord},
    shared::{
        Claim, ClaimHolder, Commit, Committed, Down, SharedQuery, SharedTier, SharedView,
        SharedWrite, TokenVerdicts,
    },
};
use crate::{
    cache::{Clock, Credential, Key, Tag, Time, Versions},
    config::Settings,
    semantic::MAX_GROUP,
    stats::Stats,
};

/// Stands for the Redis server in a list of versions: its id is the first part of every stamp.
const SERVER: Tag = Tag::named("redis-server");

pub struct Redis {
    link: Arc<Link>,
    clock: Clock,
    /// The longest that anything stays valid.
    longest_ttl: Duration,
    timeout: Duration,
    quarantine: Duration,
}

/// Converts between the clocks, by a time of ours and a time that Redis's clock had reached.
struct Anchor {
    epoch: String,
    ours: Time,
    theirs: Duration,
}

/// Its stamp, birth, deadline and record.
type SavedEntry = (String, u64, u64, Vec<u8>);
/// The stamp, the times of [`TokenVerdicts`], the entry if there is one, and the claim's holder.
type Looked = (String, Option<u64>, Option<u64>, Option<u64>, Vec<SavedEntry>, Option<String>);

impl Redis {
    /// `None` if no Redis is set. One that cannot be reached is tried again in the background.
    pub async fn start(settings: &Settings, clock: Clock, stats: Arc<Stats>) -> Option<Self> {
        Some(Self {
            link: Link::start(settings.redis_url.clone()?, settings, stats).await,
            clock,
            longest_ttl: settings.longest_ttl(),
            timeout: settings.timeout,
            quarantine: settings.quarantine,
        })
    }

    async fn entry(&self, key: Key) -> Result<Option<TimedRecord>, Down> {
        let (names, asked) = (&self.link.names, self.clock.now());
        let call = ENTRY.call(names).keys([names.entry(&key)]);
        let (now, saved): (_, Option<SavedEntry>) = self.link.read(&call).await?;
        Ok(saved.and_then(|saved| timed(&saved, &key, asked, now)))
    }

    fn anchor(&self) -> Result<Anchor, Down> {
        let (epoch, theirs) = self.link.epoch_and_time()?;
        Ok(Anchor { epoch, theirs, ours: self.clock.now() })
    }
}

#[tonic::async_trait]
impl SharedTier for Redis {
    fn is_trusted(&self) -> bool {
        self.link.is_trusted()
    }

    async fn look(&self, query: &SharedQuery<'_>) -> Result<SharedView, Down> {
        let (names, asker) = (&self.link.names, query.claim.map(claimant).unwrap_or_default());
        let call = LOOK
            .call(names)
            .keys([names.entry(&query.key), names.claim(&query.key)])
            .keys(names.acceptance(query.credential.as_ref()))
            .keys([Tag::ALL].iter().chain(query.tags).map(|tag| names.tag(*tag)))
            .arg(scripts::fresh())
            .millis(self.longest_ttl + query.claim.map_or(self.timeout, |claim| claim.lease_time))
            .arg((query.wants_entry, query.credential.is_some(), &asker))
            .millis(query.claim.map_or(Duration::ZERO, Claim::life));

        let asked = self.clock.now();
        let (now, looked): (_, Option<Looked>) = self.link.read(&call).await?;
        let Some((stamp, accepted, refused, doubted, mut entry, holder)) = looked else {
            return Ok(SharedView::default());
        };
        let anchor = self.anchor()?;
        let early = |time| asked.shifted(now, Duration::from_micros(time));
        let late = |time| anchor.our_time(Duration::from_micros(time));
        Ok(SharedView {
            versions: Some(parse_stamp(&stamp, query.tags).ok_or(Down)?),
            token: query.credential.map(|credential| TokenVerdicts {
                credential,
                accepted: accepted.map(early),
                refused: refused.map(late),
                unknown_before: doubted.map(late),
            }),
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
        let (names, anchor) = (&self.link.names, self.anchor()?);
        let (credential, accepted) = commit.accepted.unzip();
        let stamp = commit.versions.iter().map(|(_, version)| format!("{version:016x}"));
        let call = PUT
            .call(names)
            .keys([names.entry(&commit.key), names.claim(&commit.key)])
            .keys(names.acceptance(credential.as_ref()))
            .keys([names.group(commit.group.as_ref())])
            .keys(commit.versions.iter().skip(1).map(|(tag, _)| names.tag(tag)))
            .arg(stamp.collect::<String>())
            .millis(anchor.redis_time(commit.born))
            .millis(entry.map_or(Duration::ZERO, |entry| anchor.redis_time(entry.expires)))
            .arg(entry.map(|entry| entry.record.encode()).unwrap_or_default())
            .arg(commit.claim.map(claimant).unwrap_or_default())
            .arg(accepted.map(|asked| anchor.acceptance(asked)).unwrap_or_default())
            .millis(self.longest_ttl)
            .arg(commit.group.map(|_| commit.key.0.to_vec()).unwrap_or_default())
            .arg(MAX_GROUP);
        Ok(if self.link.send(&call).await? { Committed::Current } else { Committed::Invalidated })
    }

    async fn group(
        &self,
        group: &Key,
        wanted: &(dyn for<'k> Fn(&'k Key) -> bool + Sync),
    ) -> Result<Vec<TimedRecord>, Down> {
        let call = GROUP.call(&self.link.names).keys([self.link.names.group(Some(group))]);
        let (_, members): (_, Vec<Vec<u8>>) = self.link.read(&call).await?;
        let mut entries = Vec::new();
        for key in members.into_iter().filter_map(|member| member.try_into().ok().map(Key)) {
            if wanted(&key) {
                entries.extend(self.entry(key).await?);
            }
        }
        Ok(entries)
    }

    async fn accept(&self, credential: Credential, asked: Time) -> Result<(), Down> {
        let names = &self.link.names;
        let call = ACCEPT.call(names).keys(names.acceptance(Some(&credential)));
        self.link.send(&call.arg(self.anchor()?.acceptance(asked)).millis(self.longest_ttl)).await
    }

    async fn refuse(&self, credential: Credential) {
        let names = &self.link.names;
        let call = REFUSE.call(names).keys(names.acceptance(Some(&credential)));
        self.link.report_refusal(&call).await;
    }

    async fn begin_write(&self, write: &SharedWrite) {
        let hold = self.timeout.max(self.quarantine);
        let _ = self.link.send::<()>(&touch(&self.link.names, write, false, hold)).await;
    }

    async fn finish_write(&self, write: SharedWrite, happened: bool, quarantine: Duration) {
        let quarantine_ends = link::now() + quarantine;
        self.link.report(Report { write, happened, quarantine_ends }).await;
    }

    async fn close(&self) {
        self.link.rejoin().await;
    }
}

impl Anchor {
    /// Errs early, so that no delay on the way to Redis extends a deadline.
    fn redis_time(&self, time: Time) -> Duration {
        (self.theirs + time.since(self.ours)).saturating_sub(self.ours.since(time))
    }

    /// Errs late.
    fn our_time(&self, time: Duration) -> Time {
        self.ours.shifted(self.theirs, time)
    }

    fn acceptance(&self, asked: Time) -> String {
        format!("{}{}", self.epoch, self.redis_time(asked).as_micros())
    }
}

/// Of one length for every claim, which the scripts rely on.
fn claimant(claim: Claim) -> String {
    let credential = claim.credential.map_or(Key([0; 16]), |credential| credential.0);
    format!("{:016x}{}", claim.id, hex(&credential))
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

/// Its times err early, as Redis read `now` from its clock after `asked`.
fn timed(
    (stamp, born, expires, record): &SavedEntry,
    key: &Key,
    asked: Time,
    now: Duration,
) -> Option<TimedRecord> {
    let [born, expires] = [*born, *expires].map(Duration::from_millis);
    // A birth in the future means that the clock was set back, and the true age is unknown.
    let mut record = Record::decode(record).filter(|record| record.key == *key && born <= now)?;
    record.versions = parse_stamp(stamp, &record.tags)?;
    Some(TimedRecord {
        record,
        born: asked.shifted(now, born),
        expires: asked.shifted(now, expires),
    })
}
