//! The semantic step of a lookup, and its audits.

use std::sync::Arc;

use super::{Engine, Hit, Lease, Lookup, LookupOptions, View};
use crate::{
    cache::{Answer, Found, Key, Versions},
    policy::{Overlap, Read},
    semantic::{Candidate, Phrase, Semantic, guard::Difference},
    stats::{Counter, Why},
};

/// A match that was not served, to be compared with the backend's answer.
pub struct Audit {
    source: Found,
    overlap: Overlap,
}

/// The live entries in a text's group.
#[derive(Default)]
pub struct Shortlist {
    pub passed: Vec<Candidate>,
    pub rejected: Vec<(Candidate, Difference)>,
}

impl Engine {
    /// Serves a live entry, unless it is under another wording and is picked for an audit.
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

    /// Turns an exact miss into a semantic hit if a rewording is stored.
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
            // The alias is in place before the lease is dropped, so the reads that waited find it.
            self.state.lock().store.alias(read.key, &source, similarity);
            return Some(Hit::new(Found { similarity: Some(similarity), ..source }));
        }
        lease.why = if semantic.serves { Why::Audit } else { Why::Shadow };
        self.stats.add(Counter::ShadowHits, usize::from(!semantic.serves));
        lease.audit = Some(Audit { source, overlap: free_text.overlap });
        None
    }

    pub(super) fn conclude(&self, asked: Key, audit: &Audit, answer: &Answer) {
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
        let mut shortlist = self.shortlist(semantic, key, phrase, seen);
        self.stats.add(Counter::GuardRejections, shortlist.rejected.len());
        // The question itself is in its group if its own answer has just been stored.
        shortlist.passed.retain(|candidate| candidate.key != key);
        let (candidate, similarity) = semantic.closest(phrase, shortlist.passed).await.ok()??;
        if similarity < semantic.threshold {
            return None;
        }
        // Embedding took time, so the entry is checked again.
        let source = self.state.lock().store.get_own(&candidate.key, self.clock.now()).ok()?;
        let usable =
            !source.answer.negative && self.confirms(seen, source.key, &source.versions).await;
        usable.then_some((source, similarity))
    }

    pub(super) fn shortlist(
        &self,
        semantic: &Semantic,
        key: Key,
        phrase: &Phrase,
        seen: &Versions,
    ) -> Shortlist {
        let mut shortlist = Shortlist::default();
        for candidate in semantic.index.group_of(phrase) {
            let found = self.state.lock().store.peek_own(&candidate.key, self.clock.now());
            let live = found.is_ok_and(|found| !seen.contradicts(&found.versions));
            if !live || semantic.auditor.has_dropped(key, candidate.key) {
                continue;
            }
            match semantic.guard.compare(&phrase.reading, &candidate.phrase.reading) {
                Ok(()) => shortlist.passed.push(candidate),
                Err(difference) => shortlist.rejected.push((candidate, difference)),
            }
        }
        shortlist
    }
}
