//! The engine's dealings with the shared tier and the file.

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

const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(25);

/// The versions of a read's tags in the whole fleet, or why it can neither hit nor be stored.
pub type View = Result<Versions, Why>;

/// How a try for a claim ends.
pub enum ClaimOutcome {
    /// With the claim, if the other replicas wait for this one.
    Fetch(Option<Claim>),
    /// Another replica has stored the answer, before or while this one waited.
    Stored { waited: bool },
}

impl Engine {
    /// Learns, in one round trip, all that the other replicas know about a read.
    pub(super) async fn consult(
        &self,
        shared: &dyn SharedTier,
        read: &Read,
        options: LookupOptions,
    ) -> View {
        let view = self.look(shared, read, options.credential, !options.refresh).await?;
        self.adopt_view(view)
    }

    /// Asks the shared tier about a read, and changes no entry here.
    pub(super) async fn look(
        &self,
        shared: &dyn SharedTier,
        read: &Read,
        credential: Option<Credential>,
        wants_entry: bool,
    ) -> Result<SharedView, Why> {
        let mut tags = read.all_tags();
        let local = self.state.lock().store.peek(&read.key, self.clock.now()).ok();
        // Under another wording, the entry may depend on tags that this read does not.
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

    /// Lets one replica fetch a cold key.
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
                // Only a call with the same token can show that an unverified one is accepted.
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

    /// Whether an entry's versions stand, when it depends on tags that `seen` does not cover.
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

    /// Brings in what other replicas have stored that a text could be a rewording of.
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

    /// Returns once no other replica and no restart can serve the credential.
    pub(super) async fn publish_refusal(&self, credential: Credential, was_accepted: bool) {
        // A task, so that it is sent even if the caller hangs up.
        let shared = self.shared.clone();
        let reported =
            shared.map(|to| self.tasks.spawn(async move { to.refuse(credential).await }));
        let change = Change::Refuse(credential, self.clock.now());
        match &self.sqlite {
            Some(sqlite) if was_accepted => sqlite.commit(change).await,
            // A flood of wrong tokens must not hold up the writes.
            Some(sqlite) => sqlite.queue_optional(change),
            None => {}
        }
        if let Some(reported) = reported {
            let _ = reported.await;
        }
    }

    /// Copies an entry to the tiers.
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

    /// Embeds an entry's text off the call's path, and copies the entry to the tiers again with it.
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
            // A refresh may have replaced it meanwhile.
            if stored.answer.serial() == timed.record.answer.serial() {
                engine.publish(&timed, &stamp, &Commit { accepted: None, ..commit }).await;
            }
            Some(())
        });
    }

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

    /// Finishes what is on its way to the tiers.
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

    /// Takes over the fleet's verdicts on the token, which outrank this replica's own acceptance.
    async fn ask(
        &self,
        shared: &dyn SharedTier,
        query: &SharedQuery<'_>,
    ) -> Result<SharedView, Unavailable> {
        let view = shared.look(query).await?;
        if let Some(TokenVerdicts { credential, accepted, refused, unknown_before }) = view.token {
            let tokens = &mut self.state.lock().tokens;
            // A token that was once refused is accepted by method, which the fleet does not track.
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

    fn adopt_view(&self, view: SharedView) -> View {
        if let Some(timed) = view.entry {
            self.adopt(timed, None);
        }
        view.versions.ok_or(Why::Absent(Absence::Suspended))
    }

    /// Puts an entry from a tier in memory, with its first deadline. `usage` comes from the file.
    fn adopt(&self, TimedRecord { record, born, expires }: TimedRecord, usage: Option<Usage>) {
        {
            let (mut state, now) = (self.state.lock(), self.clock.now());
            // A write since Redis answered is missed by this stamp, but not by the versions in it.
            let stamp =
                state.generations.stamp(&record.tags, now).since(born).under(record.versions);
            let moves = state.generations.moves();
            // Two lookups can fetch one entry, and replacing it would cut off its aliases.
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

/// A new write to `tags`, as the tiers know it.
pub(super) fn shared_write(tags: &[Tag]) -> SharedWrite {
    let elsewhere = tags.contains(&Tag::MCP_BY_RULE).then_some(Tag::MCP_TOOLS);
    SharedWrite { id: fastrand::u64(..), tags: tags.to_vec(), elsewhere }
}
