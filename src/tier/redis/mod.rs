//! Implements [`SharedTier`] on Redis, which holds the versions of the tags, a second copy of each
//! entry, and the backend's acceptances and refusals of tokens.
//!
//! Each method runs a Lua script, so that no other replica's write can come between a check and
//! what is done on it. `scripts/prelude.lua` describes what the scripts store.
//!
//! | Module | Job |
//! |---|---|
//! | `link` | Decides when Redis can be trusted, and joins again after a fault |
//! | `watch` | Spots lost data, rejected calls and clock jumps in Redis's replies |
//! | `reports` | Keeps the ends of writes that Redis may have to be told again |
//! | `names`, `scripts`, `replies` | The keys, the scripts and what they return |
//! | `connection` | Runs a script on a single Redis or on a cluster |
//! | `inspect` | Checks a Redis for the `doctor` command |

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

/// A made-up tag whose "version" is the Redis server's id. It comes first in every list of
/// versions, so that a restart or a failover, which changes the id, invalidates every entry.
const SERVER: Tag = Tag::named("redis-server");

pub struct Redis {
    link: Arc<Link>,
    clock: Clock,
    /// The longest TTL in the settings. Tags and acceptances are kept in Redis for at least this
    /// long.
    longest_ttl: Duration,
    timeout: Duration,
    quarantine: Duration,
}

/// One moment as read on our clock and on Redis's, for converting times between the two.
///
/// `theirs` is a time that Redis's clock had certainly reached at `ours`, so it may be a little
/// behind the true reading.
struct Anchor {
    epoch: String,
    ours: Time,
    theirs: Duration,
}

impl Redis {
    /// Returns `None` if the settings name no Redis. If Redis cannot be reached, the sidecar still
    /// starts, and keeps trying in the background.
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
        // Converting a time between clocks is inexact, so each errs on its safe side: an acceptance
        // seems earlier than it was, and a refusal later.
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
                // After the 16 digits of its id, a claimant's name holds its credential.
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
        // A read that began while Redis was unavailable has no versions. Nothing could show that
        // its answer is still fresh, so it is not stored.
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
        // If this fails, the write goes ahead all the same. Its end is reported in any case.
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
    /// Converts a time of ours to Redis's clock. The result errs early, so that an entry never
    /// expires later for having been stored in Redis.
    fn redis_time(&self, time: Time) -> Duration {
        (self.theirs + time.since(self.ours)).saturating_sub(self.ours.since(time))
    }

    /// Converts a time on Redis's clock to ours. The result errs late.
    fn our_time(&self, time: Duration) -> Time {
        self.ours.shifted(self.theirs, time)
    }

    /// Encodes an acceptance for the scripts: the epoch, and then the time in microseconds.
    fn acceptance(&self, asked: Time) -> String {
        format!("{}{}", self.epoch, self.redis_time(asked).as_micros())
    }
}

/// Names a claim in Redis: 16 hex digits of its id, and 32 of its credential. The scripts rely on
/// every name having the same length.
fn claimant(claim: Claim) -> String {
    let credential = claim.credential.map_or(Key([0; 16]), |credential| credential.0);
    format!("{:016x}{}", claim.id, hex(&credential))
}

/// Splits a stamp from Redis, which has 16 hex digits for the server's id, for [`Tag::ALL`] and for
/// each of `tags`, in that order.
fn parse_stamp(stamp: &str, tags: &[Tag]) -> Option<Versions> {
    let version = |at: usize| u64::from_str_radix(stamp.get(at * 16..(at + 1) * 16)?, 16).ok();
    [SERVER, Tag::ALL]
        .iter()
        .chain(tags)
        .enumerate()
        .map(|(at, tag)| Some((*tag, version(at)?)))
        .collect()
}

/// Decodes an entry, and converts its times to our clock. Redis's clock showed `now` at some moment
/// after ours showed `asked`, so treating the two as one moment can only shorten the entry's life.
fn decode_entry(entry: &StoredEntry, key: &Key, asked: Time, now: Duration) -> Option<TimedRecord> {
    let &StoredEntry { ref stamp, born, expires, ref record } = entry;
    // If the entry seems to have been read in the future, Redis's clock was set back. Its true age
    // is then unknown, so it is not used.
    let mut record = Record::decode(record).filter(|record| record.key == *key && born <= now)?;
    record.versions = parse_stamp(stamp, &record.tags)?;
    Some(TimedRecord {
        record,
        born: asked.shifted(now, born),
        expires: asked.shifted(now, expires),
    })
}
