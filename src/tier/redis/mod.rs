//! The shared tier. Redis holds the versions of the tags, a second copy of each entry, and the
//! backend's verdicts on tokens.

mod connection;
pub mod inspect;
mod link;
mod names;
mod replies;
mod reports;
mod scripts;
mod watch;

use std::{sync::Arc, time::Duration};

use self::{
    link::{Link, ServerTime},
    names::hex,
    replies::{LookReply, StoredEntry},
    reports::{Report, write_call},
    scripts::{ACCEPT, ENTRY, GROUP, LOOK, PUT, REFUSE},
};
use super::{
    record::{Record, TimedRecord},
    shared::{
        Claim, ClaimHolder, Commit, CommitOutcome, SharedQuery, SharedTier, SharedView,
        SharedWrite, TokenVerdicts, Unavailable,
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

    async fn entry(&self, key: Key) -> Result<Option<TimedRecord>, Unavailable> {
        let (names, asked) = (&self.link.names, self.clock.now());
        let call = ENTRY.call(names).keys([names.entry(&key)]);
        let found = self.link.read::<Option<StoredEntry>>(&call).await?;
        Ok(found.reply.and_then(|entry| decode_entry(&entry, &key, asked, found.server.now)))
    }

    fn anchor(&self) -> Result<Anchor, Unavailable> {
        let ServerTime { epoch, reached } = self.link.server_time()?;
        Ok(Anchor { epoch, theirs: reached, ours: self.clock.now() })
    }
}

#[tonic::async_trait]
impl SharedTier for Redis {
    fn is_trusted(&self) -> bool {
        self.link.is_trusted()
    }

    async fn look(&self, query: &SharedQuery<'_>) -> Result<SharedView, Unavailable> {
        let (names, asker) = (&self.link.names, query.claim.map(claimant).unwrap_or_default());
        let call = LOOK
            .call(names)
            .keys([names.entry(&query.key), names.claim(&query.key)])
            .keys(names.acceptance(query.credential.as_ref()))
            .keys([Tag::ALL].iter().chain(query.tags).map(|tag| names.tag(*tag)))
            .arg(scripts::random_id())
            .millis(self.longest_ttl + query.claim.map_or(self.timeout, |claim| claim.lease_time))
            .arg((query.wants_entry, query.credential.is_some(), &asker))
            .millis(query.claim.map_or(Duration::ZERO, Claim::life));

        let asked = self.clock.now();
        let found = self.link.read::<Option<LookReply>>(&call).await?;
        let Some(reply) = found.reply else { return Ok(SharedView::default()) };
        let (anchor, now) = (self.anchor()?, found.server.now);
        let early = |time| asked.shifted(now, time);
        let late = |time| anchor.our_time(time);
        Ok(SharedView {
            versions: Some(parse_stamp(&reply.stamp, query.tags).ok_or(Unavailable)?),
            token: query.credential.map(|credential| TokenVerdicts {
                credential,
                accepted: reply.accepted.map(early),
                refused: reply.refused.map(late),
                unknown_before: reply.data_lost.map(late),
            }),
            entry: reply.entry.and_then(|entry| decode_entry(&entry, &query.key, asked, now)),
            holder: match reply.claimant {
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
    ) -> Result<CommitOutcome, Unavailable> {
        // A stamp taken while Redis was unreachable has no versions to check.
        commit.versions.iter().next().ok_or(Unavailable)?;
        let (names, anchor) = (&self.link.names, self.anchor()?);
        let accepted = commit.accepted.as_ref();
        let stamp = commit.versions.iter().map(|(_, version)| format!("{version:016x}"));
        let call = PUT
            .call(names)
            .keys([names.entry(&commit.key), names.claim(&commit.key)])
            .keys(names.acceptance(accepted.map(|event| &event.credential)))
            .keys([names.group(commit.group.as_ref())])
            .keys(commit.versions.iter().skip(1).map(|(tag, _)| names.tag(tag)))
            .arg(stamp.collect::<String>())
            .millis(anchor.redis_time(commit.born))
            .millis(entry.map_or(Duration::ZERO, |entry| anchor.redis_time(entry.expires)))
            .arg(entry.map(|entry| entry.record.encode()).unwrap_or_default())
            .arg(commit.claim.map(claimant).unwrap_or_default())
            .arg(accepted.map(|event| anchor.acceptance(event.at)).unwrap_or_default())
            .millis(self.longest_ttl)
            .arg(commit.group.map(|_| commit.key.0.to_vec()).unwrap_or_default())
            .arg(MAX_GROUP);
        Ok(if self.link.send(&call).await? {
            CommitOutcome::Current
        } else {
            CommitOutcome::Invalidated
        })
    }

    async fn group(
        &self,
        group: &Key,
        wanted: &(dyn for<'k> Fn(&'k Key) -> bool + Sync),
    ) -> Result<Vec<TimedRecord>, Unavailable> {
        let call = GROUP.call(&self.link.names).keys([self.link.names.group(Some(group))]);
        let members: Vec<Vec<u8>> = self.link.read(&call).await?.reply;
        let mut entries = Vec::new();
        for key in members.into_iter().filter_map(|member| member.try_into().ok().map(Key)) {
            if wanted(&key) {
                entries.extend(self.entry(key).await?);
            }
        }
        Ok(entries)
    }

    async fn accept(&self, credential: Credential, asked: Time) -> Result<(), Unavailable> {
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
        let _ = self.link.send::<()>(&write_call(&self.link.names, write, false, hold)).await;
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
fn decode_entry(entry: &StoredEntry, key: &Key, asked: Time, now: Duration) -> Option<TimedRecord> {
    let &StoredEntry { ref stamp, born, expires, ref record } = entry;
    // A birth in the future means that the clock was set back, and the true age is unknown.
    let mut record = Record::decode(record).filter(|record| record.key == *key && born <= now)?;
    record.versions = parse_stamp(stamp, &record.tags)?;
    Some(TimedRecord {
        record,
        born: asked.shifted(now, born),
        expires: asked.shifted(now, expires),
    })
}
