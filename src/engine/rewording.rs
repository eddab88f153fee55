//! The semantic step of a lookup, which answers a question from the entry of a rewording.
//!
//! A match is remembered as an alias, so the same wording hits at once next time. Some matches are
//! audited instead of served: the read goes to the backend, and its answer is compared with the one
//! that the match would have given. In shadow mode every match is treated so.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{Engine, Hit, Lease, Lookup, LookupOptions, View};
use crate::{
    cache::{Absence, Answer, Found, Key, Overlap, Read, Versions},
    semantic::{Match, Phrase, Presence, Search, Semantic},
    stats::{Counter, Why},
};

/// A search is a miss after this long, as the model's thread hardly runs on a very busy machine.
const MAX_SEARCH_TIME: Duration = Duration::from_secs(2);

/// A match that was not served, kept until the backend's answer can be compared with it.
pub struct Audit {
    /// The entry that the match would have served.
    source: Found,
    overlap: Overlap,
}

impl Engine {
    /// Serves a live entry. If it was found through an alias and the auditor picks it, this returns
    /// a miss instead, so that the match gets checked.
    pub(super) fn serve(
        self: &Arc<Self>,
        read: &Read,
        options: LookupOptions,
        view: &View,
        found: Found,
    ) -> Lookup {
        let picked = |semantic: &Semantic| found.similarity.is_some() && semantic.auditor.picks();
        match (&read.free_text, self.semantic.as_ref().filter(|semantic| picked(semantic))) {
            (Some(free_text), Some(semantic)) => {
                let mut lease =
                    Lease::begin(self, &mut self.state.lock(), read, options, view, Why::Audit);
                lease.phrase = semantic.read(free_text).ok();
                lease.audit = Some(Audit { source: found, overlap: free_text.overlap });
                Lookup::Miss(lease)
            }
            _ => Lookup::Hit(Hit::new(found)),
        }
    }

    /// Turns a miss into a semantic hit if a rewording of the question is stored. Otherwise it
    /// leaves the read's text, and any match to audit, in the lease.
    pub(super) async fn find_rewording(
        &self,
        read: &Read,
        view: &View,
        lease: &mut Lease,
    ) -> Option<Hit> {
        let (semantic, free_text, seen) =
            (self.semantic.as_ref()?, read.free_text.as_ref()?, view.as_ref().ok()?);
        lease.phrase = semantic.read(free_text).ok();
        let phrase = lease.phrase.as_ref().filter(|_| matches!(lease.why, Why::Absent(_)))?;
        if let Some(shared) = self.shared.as_deref() {
            self.fetch_group(shared, phrase, seen).await;
        }
        let (source, similarity) = self.best_match(semantic, read.key, phrase, seen).await?;

        if semantic.serves && !semantic.auditor.picks() {
            // Add the alias before the caller drops the lease. That wakes the equal reads that were
            // waiting, and they then hit through the alias.
            self.state.lock().store.alias(read.key, &source, similarity);
            return Some(Hit::new(Found { similarity: Some(similarity), ..source }));
        }
        lease.why = if semantic.serves { Why::Audit } else { Why::Shadow };
        self.stats.add(Counter::ShadowHits, usize::from(!semantic.serves));
        lease.audit = Some(Audit { source, overlap: free_text.overlap });
        None
    }

    /// Compares the backend's answer with the match's. If they differ too much, the alias is
    /// removed.
    pub(super) fn finish_audit(&self, asked: Key, audit: &Audit, answer: &Answer) {
        let overlap = if answer.negative {
            Some(0.0)
        } else {
            (audit.overlap)(&audit.source.answer.body, &answer.body)
        };
        if let (Some(semantic), Some(overlap)) = (&self.semantic, overlap)
            && !semantic.auditor.record(asked, audit.source.key, overlap)
        {
            self.state.lock().store.unalias(&asked);
        }
    }

    async fn best_match(
        &self,
        semantic: &Semantic,
        key: Key,
        phrase: &Phrase,
        seen: &Versions,
    ) -> Option<(Found, f32)> {
        let Search { closest, rejected, .. } = self.search(semantic, key, phrase, seen).await;
        self.stats.add(Counter::GuardRejections, rejected.len());
        let Match { candidate, similarity } =
            closest.filter(|closest| closest.similarity >= semantic.threshold)?;
        // The search awaited the model, and a write may have happened meanwhile. So check the entry
        // again.
        let source = self.state.lock().store.get_own(&candidate.key, self.clock.now()).ok()?;
        let usable =
            !source.answer.negative && self.confirms(seen, source.key, &source.versions).await;
        usable.then_some((source, similarity))
    }

    pub(super) async fn search(
        &self,
        semantic: &Semantic,
        key: Key,
        phrase: &Phrase,
        seen: &Versions,
    ) -> Search {
        let presence = |key: &Key| match self.state.lock().store.peek_own(key, self.clock.now()) {
            Ok(found) if !seen.contradicts(&found.versions) => Presence::Live,
            Ok(_) | Err(Absence::Suspended) => Presence::Unusable,
            Err(_) => Presence::Gone,
        };
        let search = semantic.search(key, phrase, &presence);
        let given_up = || Search { failure: Some(semantic.embeddings.shed()), ..Search::default() };
        timeout(self.clock.allowance(MAX_SEARCH_TIME), search).await.unwrap_or_else(|_| given_up())
    }
}
