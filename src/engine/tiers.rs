//! Moves entries, writes and tokens' verdicts between the engine's memory and the two optional
//! tiers: the shared tier (Redis), which replicas have in common, and the SQLite file.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{Engine, LookupOptions};
use crate::{
    cache::{
        Absence, Credential, Deadline, Effect, Entry, Key, Read, ReadStamp, Tag, Time, TokenEvent,
        Usage, Versions,
    },
    semantic::{Candidate, Phrase},
    stats::{Counter, Why},
    tier::{
        record::TimedRecord,
        shared::{
            Claim, ClaimHolder, Commit, CommitOutcome, SharedQuery, SharedTier, SharedView,
            SharedWrite, TokenVerdicts, Unavailable,
        },
        sqlite::{Change, Quarantine, SavedEntry, SavedState},
    },
};

/// While another replica holds a claim, this one polls for the answer. The pause starts at this
/// length, and doubles up to [`LAST_POLL`].
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(25);

/// The current versions of a read's tags across all replicas. If they are unknown, the read can
/// neither hit nor be stored, and the error says why.
pub type View = Result<Versions, Why>;

/// The result of trying to claim a key among the replicas.
pub enum ClaimOutcome {
    /// This replica must ask the backend. It has the claim if the others are waiting for its
    /// answer.
    Fetch(Option<Claim>),
    /// Another replica has stored the answer. `waited` says whether this one had to wait for it.
    Stored { waited: bool },
}

impl Engine {
    /// Asks the shared tier about a read in one round trip, and copies its entry to memory if it
    /// has one that is missing here.
    pub(super) async fn consult(
        &self,
        shared: &dyn SharedTier,
        read: &Read,
        options: LookupOptions,
    ) -> View {
        let view = self.look(shared, read, options.credential, !options.refresh).await?;
        self.adopt_view(view)
    }

    /// Asks the shared tier about a read, without changing any entry in memory.
    pub(super) async fn look(
        &self,
        shared: &dyn SharedTier,
        read: &Read,
        credential: Option<Credential>,
        wants_entry: bool,
    ) -> Result<SharedView, Why> {
        let mut tags = read.all_tags();
        let local = self.state.lock().store.peek(&read.key, self.clock.now()).ok();
        // An entry found through an alias belongs to another question, and may depend on tags that
        // this read does not. Their versions are needed too.
        for tag in local.iter().flat_map(|found| found.versions.tags()) {
            if !tags.contains(&tag) {
                tags.push(tag);
            }
        }
        let wants_entry = wants_entry && local.is_none();
        let query =
            SharedQuery { key: read.key, tags: &tags, wants_entry, credential, claim: None };
        self.ask(shared, &query).await.map_err(|Unavailable| Why::RedisDown)
    }

    /// Tries to become the one replica that fetches a missing answer. If another replica is
    /// fetching it already, this waits for that answer until the claim would expire.
    pub(super) async fn claim(
        &self,
        shared: &dyn SharedTier,
        read: &Read,
        options: LookupOptions,
        why: Why,
    ) -> ClaimOutcome {
        let claim = Claim::new(options.credential, options.lease_time);
        let (key, tags, credential) = (read.key, &read.all_tags(), options.credential);
        let query = SharedQuery { key, tags, wants_entry: true, credential, claim: Some(claim) };
        let (deadline, mut pause, mut waited) = (Deadline::after(claim.life()), FIRST_POLL, false);
        while let Ok(view) = self.ask(shared, &query).await {
            match view.holder {
                _ if view.entry.is_some() => {
                    let unverified =
                        self.state.lock().unverified(credential, read, self.clock.now());
                    let usable = self.adopt_view(view).is_ok() && unverified.is_none();
                    return if usable {
                        ClaimOutcome::Stored { waited }
                    } else {
                        ClaimOutcome::Fetch(None)
                    };
                }
                ClaimHolder::Asker => return ClaimOutcome::Fetch(Some(claim)),
                // An unverified caller could not use an answer that was fetched with another token,
                // so it does not wait for one.
                ClaimHolder::Other if why == Why::TokenUnverified => break,
                ClaimHolder::SameToken | ClaimHolder::Other if !deadline.left().is_zero() => {}
                _ => break,
            }
            self.stats.add(Counter::Waits, usize::from(!std::mem::replace(&mut waited, true)));
            sleep(pause).await;
            pause = (pause * 2).min(LAST_POLL);
        }
        ClaimOutcome::Fetch(None)
    }

    /// Whether the versions that an entry was read under are still current. If `seen` does not
    /// confirm them all, such as when the entry has further tags, the shared tier is asked.
    pub(super) async fn confirms(&self, seen: &Versions, key: Key, entry: &Versions) -> bool {
        let Some(shared) = self.shared.as_ref().filter(|_| !seen.confirms(entry)) else {
            return true;
        };
        let tags: Vec<Tag> = entry.tags().collect();
        let query =
            SharedQuery { key, tags: &tags, wants_entry: false, credential: None, claim: None };
        shared
            .look(&query)
            .await
            .is_ok_and(|view| view.versions.is_some_and(|seen| seen.confirms(entry)))
    }

    /// Copies to memory the other replicas' entries that `phrase` could be a rewording of.
    pub(super) async fn fetch_group(
        &self,
        shared: &dyn SharedTier,
        phrase: &Phrase,
        seen: &Versions,
    ) {
        let missing = |key: &Key| {
            let found = self.state.lock().store.peek_own(key, self.clock.now());
            !found.is_ok_and(|found| !seen.contradicts(&found.versions))
        };
        for timed in shared.group(&phrase.group, &missing).await.unwrap_or_default() {
            if !seen.contradicts(&timed.record.versions) {
                self.adopt(timed, None);
            }
        }
    }

    pub(super) fn publish_acceptance(&self, credential: Credential, asked: Time) {
        if let Some(sqlite) = &self.sqlite {
            sqlite.queue_optional(Change::Accept(credential, asked));
        }
        if let Some(shared) = self.shared.clone() {
            self.tasks.spawn(async move { shared.accept(credential, asked).await });
        }
    }

    /// Tells the tiers of a refusal. When this returns, the token gets no hit on another replica or
    /// after a restart.
    pub(super) async fn publish_refusal(&self, credential: Credential, was_accepted: bool) {
        // This runs as a task, so that the refusal is sent even if the caller hangs up.
        let shared = self.shared.clone();
        let reported =
            shared.map(|to| self.tasks.spawn(async move { to.refuse(credential).await }));
        let change = Change::Refuse(credential, self.clock.now());
        match &self.sqlite {
            Some(sqlite) if was_accepted => sqlite.commit(change).await,
            // A token that was not accepted has no hits to lose, so do not wait for the disk.
            // Otherwise a flood of wrong tokens would hold up the commits that writes wait for.
            Some(sqlite) => sqlite.queue_optional(change),
            None => {}
        }
        if let Some(reported) = reported {
            let _ = reported.await;
        }
    }

    /// Copies an entry to the tiers. If Redis is unavailable, the entry counts as current, because
    /// no hit is served before its versions have been checked again.
    pub(super) async fn publish(
        &self,
        timed: &TimedRecord,
        stamp: &ReadStamp,
        commit: &Commit,
    ) -> CommitOutcome {
        if let Some(sqlite) = &self.sqlite {
            sqlite.queue_optional(Change::Put(Box::new(timed.clone()), stamp.clone()));
        }
        match &self.shared {
            Some(shared) => {
                shared.commit(commit, Some(timed)).await.unwrap_or(CommitOutcome::Current)
            }
            None => CommitOutcome::Current,
        }
    }

    /// Embeds an entry's text in the background, and then copies the entry to the tiers again with
    /// its embedding, so that other replicas and later runs need not compute it.
    pub(super) fn embed_later(
        self: &Arc<Self>,
        phrase: &Phrase,
        mut timed: TimedRecord,
        stamp: Arc<ReadStamp>,
        commit: Commit,
    ) {
        let embedded = self.semantic.as_ref().and_then(|semantic| semantic.embed_later(phrase));
        let Some(embedded) = embedded.filter(|_| self.shared.is_some() || self.sqlite.is_some())
        else {
            return;
        };
        let engine = Arc::downgrade(self);
        self.tasks.spawn(async move {
            let (embedding, engine) = (embedded.await.ok()?.ok()?, engine.upgrade()?);
            timed.record.free_text.as_mut()?.embedding = Some(embedding);
            let stored =
                engine.state.lock().store.peek_own(&timed.record.key, engine.clock.now()).ok()?;
            // A refresh may have replaced the entry meanwhile, and must not be overwritten.
            if stored.answer.serial() == timed.record.answer.serial() {
                engine.publish(&timed, &stamp, &Commit { accepted: None, ..commit }).await;
            }
            Some(())
        });
    }

    /// Loads into memory what the SQLite file held. Its quarantines are also sent to Redis, which
    /// may have lost them while this replica was down.
    pub(super) fn restore(&self, saved: SavedState) {
        for TokenEvent { credential, at } in saved.refusals {
            self.state.lock().tokens.refuse(credential, at);
        }
        for TokenEvent { credential, at: asked } in saved.acceptances {
            self.state.lock().tokens.accept(credential, asked);
        }
        for Quarantine { tag, ends } in saved.quarantines {
            let generations = &mut self.state.lock().generations;
            let mark = generations.begin_write(&[tag]);
            generations.end_write(mark, Effect::Unknown, ends);
            if let Some(shared) = self.shared.clone() {
                let (write, left) = (shared_write(&[tag]), ends.since(self.clock.now()));
                self.tasks.spawn(async move { shared.finish_write(write, true, left).await });
            }
        }
        for SavedEntry { timed, usage } in saved.entries {
            self.adopt(timed, Some(usage));
        }
        tracing::info!(entries = self.state.lock().store.len(), "restored from the file");
    }

    /// At shutdown, waits until all background updates have reached the tiers.
    pub async fn close(&self) {
        self.tasks.close();
        self.tasks.wait().await;
        if let Some(sqlite) = &self.sqlite {
            let mut used = Vec::new();
            self.sweep(Some(&mut used)).await;
            sqlite.commit(Change::Tidy(used)).await;
        }
        if let Some(shared) = &self.shared {
            shared.close().await;
        }
    }

    /// Sends a query, and takes over what the reply says of the caller's token. That overrides this
    /// replica's own record, because another replica may have seen the token refused since.
    async fn ask(
        &self,
        shared: &dyn SharedTier,
        query: &SharedQuery<'_>,
    ) -> Result<SharedView, Unavailable> {
        let view = shared.look(query).await?;
        if let Some(TokenVerdicts { credential, accepted, refused, unknown_before }) = view.token {
            let tokens = &mut self.state.lock().tokens;
            // After a refusal, a token is accepted method by method, and only this replica records
            // that. If Redis has lost data, it may have lost a newer refusal of such a token, so
            // treat the loss as one.
            if let Some(at) = refused.max(tokens.refused(&credential).and(unknown_before)) {
                tokens.refuse(credential, at);
            }
            match accepted {
                Some(asked) => drop(tokens.accept(credential, asked)),
                None => tokens.forget(&credential),
            }
        }
        Ok(view)
    }

    /// Copies the reply's entry to memory. The reply lacks versions only while a write is in
    /// flight.
    fn adopt_view(&self, view: SharedView) -> View {
        if let Some(timed) = view.entry {
            self.adopt(timed, None);
        }
        view.versions.ok_or(Why::Absent(Absence::Suspended))
    }

    /// Puts an entry from a tier in memory, where it keeps its original age and expiry. `usage` is
    /// given for an entry from the SQLite file, and is `None` for one from Redis.
    fn adopt(&self, TimedRecord { record, born, expires }: TimedRecord, usage: Option<Usage>) {
        {
            let (mut state, now) = (self.state.lock(), self.clock.now());
            // This stamp is taken now, so its generations miss a write made since Redis answered.
            // That is safe: the stamp also carries the entry's versions, which every hit checks
            // against Redis.
            let stamp =
                state.generations.stamp(&record.tags, now).since(born).under(record.versions);
            let moves = state.generations.moves();
            // Two lookups can fetch the same entry from Redis. Keep the first copy, because
            // replacing it would drop the aliases that point to it.
            let held = state
                .store
                .peek_own(&record.key, now)
                .is_ok_and(|found| found.versions == *stamp.versions());
            if held
                || now >= expires
                || !state.store.insert(
                    record.key,
                    Entry { answer: record.answer, stamp, expires },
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
        if let (Some(semantic), Some(saved)) = (&self.semantic, record.free_text)
            && let Some(phrase) = semantic.restore(saved)
        {
            semantic.index.add(Candidate { key: record.key, phrase });
        }
    }
}

/// Describes a new write to `tags` for the tiers, under a random id.
pub(super) fn shared_write(tags: &[Tag]) -> SharedWrite {
    let elsewhere = tags.contains(&Tag::MCP_BY_RULE).then_some(Tag::MCP_TOOLS);
    SharedWrite { id: fastrand::u64(..), tags: tags.to_vec(), elsewhere }
}
