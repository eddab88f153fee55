//! Looks for the stored question that answers a new one, at each guard level.

use std::ops::ControlFlow::{Break, Continue};

use super::{
    Candidate, NoVector, Phrase, Semantic, Vector,
    embedder::{UnknownWords, cosine},
    guard::{Conflict, Difference, Guard, Reading},
};
use crate::{cache::Key, config::GuardLevel};

/// A scan gives up after this many questions above the threshold have been turned down.
const MAX_REJECTIONS: usize = 64;
/// The most stored texts whose embedding one call waits for. The rest are done in the background.
const MAX_AWAITED: usize = 4;

/// What the store says of a candidate's entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Live,
    /// Held, but not for this read: a write is in flight, or has been seen on another replica.
    Unusable,
    Gone,
}

/// Why two texts match at no threshold.
#[derive(Debug, thiserror::Error)]
pub enum Objection {
    #[error(transparent)]
    Difference(#[from] Difference),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error("they differ in words or symbols that the model cannot read")]
    Unknown,
}

#[derive(Default)]
pub struct Search {
    /// The most similar question that was not turned down. It may be under the threshold.
    pub closest: Option<(Candidate, f32)>,
    /// Those that were, with the most telling last.
    pub rejected: Vec<(Candidate, Objection)>,
    /// Why there was nothing to compare by.
    pub failure: Option<NoVector>,
}

/// What `loose` and `off` ask of two texts beside their cosine. A caller's own embeddings come
/// with no `unknown_words`.
pub fn screen(
    level: GuardLevel,
    guard: &Guard,
    unknown_words: Option<&UnknownWords>,
    texts: [(&str, &Reading); 2],
) -> Result<(), Objection> {
    if level != GuardLevel::Off {
        guard.check_conflicts(texts)?;
    }
    match unknown_words {
        Some(of) if of(texts[0].0) != of(texts[1].0) => Err(Objection::Unknown),
        _ => Ok(()),
    }
}

impl Semantic {
    /// `key` is the asker's own. With no live candidate, nothing is embedded.
    pub async fn search(
        &self,
        key: Key,
        phrase: &Phrase,
        presence: &(impl Fn(&Key) -> Presence + Sync),
    ) -> Search {
        // The question itself is stored if its own answer has just arrived.
        let wanted = |other: &Key| match presence(other) {
            Presence::Live if *other == key || self.auditor.has_dropped(key, *other) => None,
            presence => Some(presence),
        };
        let mut search = Search::default();
        if self.level != GuardLevel::Off {
            search.failure = self.search_group(phrase, &wanted, &mut search).await.err();
        }
        let is_hit = search.closest.as_ref().is_some_and(|closest| closest.1 >= self.threshold);
        if self.level != GuardLevel::Strict && !is_hit && self.has_live(phrase, presence) {
            search = Search::default();
            search.failure = self.search_bucket(phrase, &wanted, &mut search).await.err();
        }
        search
    }

    /// The guard picks the candidates, and their canonical forms are compared.
    async fn search_group(
        &self,
        phrase: &Phrase,
        wanted: &(impl Fn(&Key) -> Option<Presence> + Sync),
        search: &mut Search,
    ) -> Result<(), NoVector> {
        let mut passed = self.index.group_of(phrase);
        passed.retain(|candidate| {
            wanted(&candidate.key) == Some(Presence::Live)
                && (self.guard.compare(&phrase.reading, &candidate.phrase.reading))
                    .map_err(|why| search.rejected.push((candidate.clone(), why.into())))
                    .is_ok()
        });
        if passed.is_empty() {
            return Ok(());
        }
        let asked = self.vector(phrase, phrase.reading.canonical()).await?;
        for candidate in passed {
            let stored = self.vector(&candidate.phrase, candidate.phrase.reading.canonical()).await;
            let Some(stored) = stored.ok().filter(|stored| stored.len() == asked.len()) else {
                continue;
            };
            let similarity = cosine(&asked, &stored);
            if search.closest.as_ref().is_none_or(|(_, best)| similarity > *best) {
                search.closest = Some((candidate, similarity));
            }
        }
        Ok(())
    }

    /// The cosine of the texts as written picks the candidates, nearest first.
    async fn search_bucket(
        &self,
        phrase: &Phrase,
        wanted: &(impl Fn(&Key) -> Option<Presence> + Sync),
        search: &mut Search,
    ) -> Result<(), NoVector> {
        let asked = self.vector(phrase, &phrase.text).await?;
        self.catch_up(&phrase.bucket).await;
        let unknown_words = self.embeddings.unknown_words().filter(|_| phrase.vector.is_none());
        let mut gone = Vec::new();
        let closest = self.index.scan.nearest(&phrase.bucket, &asked, |candidate, similarity| {
            let is_near = similarity >= self.threshold;
            match wanted(&candidate.key) {
                Some(Presence::Live) if is_near => {}
                Some(Presence::Live) if search.rejected.is_empty() => {
                    return Break(Some((candidate, similarity)));
                }
                Some(Presence::Gone) => {
                    gone.push(candidate);
                    return Continue(());
                }
                _ => return if is_near { Continue(()) } else { Break(None) },
            }
            let texts = [phrase, &candidate.phrase].map(|phrase| (&*phrase.text, &phrase.reading));
            match screen(self.level, &self.guard, unknown_words.as_ref(), texts) {
                Ok(()) => return Break(Some((candidate, similarity))),
                Err(objection) => search.rejected.insert(0, (candidate, objection)),
            }
            if search.rejected.len() < MAX_REJECTIONS { Continue(()) } else { Break(None) }
        });
        search.closest = closest.flatten();
        gone.iter().for_each(|candidate| self.index.scan.remove(candidate));
        Ok(())
    }

    /// The entries of a bucket depend on the same writes, so the newest speaks for the rest.
    fn has_live(&self, phrase: &Phrase, presence: &impl Fn(&Key) -> Presence) -> bool {
        while let Some(newest) = self.index.scan.newest(&phrase.bucket) {
            match presence(&newest.key) {
                Presence::Gone => self.index.scan.remove(&newest),
                presence => return presence == Presence::Live,
            }
        }
        false
    }

    /// Gives the scan the embeddings of the texts that were stored since the last one.
    async fn catch_up(&self, bucket: &Key) {
        let mut awaited = 0;
        while let Some(candidate) = self.index.scan.oldest_unembedded(bucket) {
            awaited += usize::from(self.embeddings.known(&candidate.phrase.text).is_none());
            if awaited > MAX_AWAITED {
                return;
            }
            match self.embeddings.get(&candidate.phrase.text).await {
                Ok(vector) => self.index.scan.embed(&candidate, vector),
                Err(NoVector::Model(_)) => self.index.scan.remove(&candidate),
                Err(NoVector::Busy | NoVector::NoModel) => return,
            }
        }
    }

    /// The caller's own vector, or else the model's for one form of the phrase's text.
    async fn vector(&self, phrase: &Phrase, text: &str) -> Result<Vector, NoVector> {
        match &phrase.vector {
            Some(vector) => Ok(vector.clone()),
            None => self.embeddings.get(text).await,
        }
    }
}
