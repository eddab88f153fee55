//! The engine's dealings with Redis and SQLite. With neither set, each step here does nothing.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{Access, Engine, Fill};
use crate::{
    cache::{Absence, Credential, Entry, Key, Lease, Tag, Time, Usage, Versions},
    policy::Read,
    semantic::{Candidate, Phrase},
    stats::{Counter, Why},
    tier::{
        record::Dated,
        redis::{Claim, Down, Holder, Landing, Question, Redis, Sight},
        sqlite::{Change, Loaded},
    },
};

const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(25);

/// The versions of a read's tags in the whole fleet, or why it can neither hit nor be stored.
pub type View = Result<Versions, Why>;

impl Engine {
    /// Learns, in one round trip, all that the other replicas know about a read.
    pub(super) async fn consult(&self, redis: &Redis, read: &Read, access: Access) -> View {
        let sight = self.look(redis, read, access.credential, !access.refresh).await?;
        self.take_in(sight, access.credential)
    }

    /// Asks Redis about a read, and changes nothing here.
    pub(super) async fn look(
        &self,
        redis: &Redis,
        read: &Read,
        credential: Option<Credential>,
        wants_entry: bool,
    ) -> Result<Sight, Why> {
        let mut tags = read.all_tags();
        let (local, stranger) = {
            let (state, now) = (self.state.lock(), self.clock.now());
            (state.store.peek(&read.key, now).ok(), state.stranger(credential, read, now))
        };
        // Under another wording, the entry may depend on tags that this read does not.
        for tag in local.iter().flat_map(|found| Redis::tags_of(&found.versions)) {
            if !tags.contains(&tag) {
                tags.push(tag);
            }
        }
        let wants_entry = wants_entry && local.is_none();
        let question = Question { key: read.key, tags: &tags, wants_entry, stranger, claim: None };
        redis.look(&question).await.map_err(|Down| Why::RedisDown)
    }

    /// Lets one replica fetch a cold key. True if another has stored it, before or while waiting.
    pub(super) async fn await_other_replica(
        &self,
        redis: &Redis,
        read: &Read,
        access: Access,
        fill: &mut Fill,
    ) -> bool {
        let claim = Claim::new(access.credential, access.fill_time);
        let stranger = access.credential.filter(|_| fill.why == Why::NotAdmitted);
        let question = Question {
            key: read.key,
            tags: &read.all_tags(),
            wants_entry: true,
            stranger,
            claim: Some(claim),
        };
        let (deadline, mut pause) = (Instant::now() + claim.life(), FIRST_POLL);
        while let Ok(sight) = redis.look(&question).await {
            let (holder, found) = (sight.holder, sight.entry.is_some());
            match holder {
                _ if found => {
                    let usable = stranger.is_none() || sight.accepted.is_some();
                    return self.take_in(sight, stranger).is_ok() && usable;
                }
                Holder::Asker => fill.claim = Some(claim),
                // Only a call with its own credential can show that a stranger is accepted.
                Holder::Other if stranger.is_some() => {}
                Holder::Twin | Holder::Other if Instant::now() < deadline => {
                    self.stats.add(
                        Counter::Waits,
                        usize::from(!std::mem::replace(&mut fill.waited, true)),
                    );
                    sleep(pause).await;
                    pause = (pause * 2).min(LAST_POLL);
                    continue;
                }
                _ => {}
            }
            break;
        }
        false
    }

    /// Whether an entry's versions stand, when it depends on tags that `seen` does not cover.
    pub(super) async fn confirms(&self, seen: &Versions, key: Key, entry: &Versions) -> bool {
        let Some(redis) = self.redis.as_ref().filter(|_| !seen.confirms(entry)) else {
            return true;
        };
        let tags: Vec<Tag> = Redis::tags_of(entry).collect();
        let question =
            Question { key, tags: &tags, wants_entry: false, stranger: None, claim: None };
        redis
            .look(&question)
            .await
            .is_ok_and(|sight| sight.versions.is_some_and(|seen| seen.confirms(entry)))
    }

    /// Brings in what other replicas have stored that a text could be a rewording of.
    pub(super) async fn fetch_group(&self, redis: &Redis, phrase: &Phrase, seen: &Versions) {
        let missing = |key: &Key| {
            let found = self.state.lock().store.peek_own(key, self.clock.now());
            !found.is_ok_and(|found| !seen.contradicts(&found.versions))
        };
        for dated in redis.group(&phrase.group, missing).await.unwrap_or_default() {
            if !seen.contradicts(&dated.record.versions) {
                self.adopt(dated, None);
            }
        }
    }

    /// Tells the tiers that the backend accepted a credential, or with `None`, refused it.
    pub(super) fn publish_admission(&self, credential: Credential, accepted: Option<Time>) {
        if let Some(sqlite) = &self.sqlite {
            sqlite.note(Change::Admit(credential, accepted));
        }
        if let Some(redis) = self.redis.clone() {
            self.tasks.spawn(async move { redis.admit(credential, accepted).await });
        }
    }

    /// Copies an entry to the tiers. False if Redis says that a write elsewhere overtook it.
    pub(super) async fn publish(&self, dated: &Dated, lease: &Lease, landing: &Landing) -> bool {
        if let Some(sqlite) = &self.sqlite {
            sqlite.note(Change::Put(Box::new(dated.clone()), lease.clone()));
        }
        match &self.redis {
            Some(redis) => redis.land(landing, Some(dated)).await != Ok(false),
            None => true,
        }
    }

    /// Embeds an entry's text off the call's path, and copies the entry to the tiers again with it.
    pub(super) fn embed_later(
        self: &Arc<Self>,
        phrase: &Phrase,
        mut dated: Dated,
        lease: Arc<Lease>,
        landing: Landing,
    ) {
        let embedded = self
            .semantic
            .as_ref()
            .and_then(|semantic| semantic.vectors.later(phrase.reading.canonical()));
        let Some(embedded) = embedded.filter(|_| self.redis.is_some() || self.sqlite.is_some())
        else {
            return;
        };
        let engine = Arc::downgrade(self);
        self.tasks.spawn(async move {
            let (embedding, engine) = (embedded.await.ok()?.ok()?, engine.upgrade()?);
            dated.record.wording.as_mut()?.embedding = Some(embedding);
            let stored =
                engine.state.lock().store.peek_own(&dated.record.key, engine.clock.now()).ok()?;
            // A refresh may have replaced it meanwhile.
            if stored.answer.serial() == dated.record.answer.serial() {
                engine.publish(&dated, &lease, &Landing { accepted: None, ..landing }).await;
            }
            Some(())
        });
    }

    pub(super) fn restore(&self, loaded: Loaded) {
        for (credential, accepted) in loaded.admissions {
            self.state.lock().admissions.accept(credential, accepted);
        }
        for (dated, usage) in loaded.entries {
            self.adopt(dated, Some(usage));
        }
        tracing::info!(entries = self.state.lock().store.len(), "restored from the file");
    }

    /// Saves which entries were used, and prunes the file.
    pub fn tidy_file(&self) {
        if let Some(sqlite) = &self.sqlite {
            sqlite.note(Change::Tidy(self.state.lock().store.take_usage()));
        }
    }

    /// Finishes what is on its way to the tiers.
    pub async fn close(&self) {
        self.tasks.close();
        self.tasks.wait().await;
        if let Some(sqlite) = &self.sqlite {
            let usage = self.state.lock().store.take_usage();
            sqlite.commit(Change::Tidy(usage)).await;
        }
        if let Some(redis) = &self.redis {
            redis.close().await;
        }
    }

    fn take_in(&self, sight: Sight, stranger: Option<Credential>) -> View {
        if let Some((credential, accepted)) = stranger.zip(sight.accepted) {
            self.state.lock().admissions.accept(credential, accepted);
        }
        if let Some(dated) = sight.entry {
            self.adopt(dated, None);
        }
        sight.versions.ok_or(Why::Absent(Absence::Suspended))
    }

    /// Puts an entry from a tier in memory, with its first deadline. `usage` comes from the file.
    fn adopt(&self, Dated { record, born, expires }: Dated, usage: Option<Usage>) {
        {
            let (mut state, now) = (self.state.lock(), self.clock.now());
            // A write since Redis answered is missed by this lease, but not by the versions in it.
            let lease =
                state.generations.lease(&record.tags, now).since(born).under(record.versions);
            let moves = state.generations.moves();
            // Two lookups can fetch one entry, and replacing it would cut off its aliases.
            let held = state
                .store
                .peek_own(&record.key, now)
                .is_ok_and(|found| found.versions == *lease.versions());
            if held
                || now >= expires
                || !state.store.insert(
                    record.key,
                    Entry { answer: record.answer, lease, expires },
                    moves,
                    now,
                )
            {
                return;
            }
            match usage {
                Some(usage) => state.store.restore_usage(&record.key, usage),
                None => self.stats.count(Counter::RedisEntries),
            }
        }
        if let (Some(semantic), Some(saved)) = (&self.semantic, record.wording)
            && let Some(phrase) = semantic.restore(saved)
        {
            semantic.index.add(Candidate { key: record.key, phrase });
        }
    }
}
