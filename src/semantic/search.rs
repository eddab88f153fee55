//! Looks for the stored question that answers a new one, at each guard level.

use std::ops::ControlFlow::{Break, Continue};

use super::{
    Candidate, NoVector, Phrase, Semantic, Vector,
    embedder::{UnknownWords, cosine},
    guard::{Conflict, Difference, Guard, ReadText},
};
use crate::{
    cache::{Key, link_path},
    config::GuardLevel,
};

/// A scan gives up after this many questions above the threshold have been turned down.
const MAX_REJECTIONS: usize = 64;
/// The most stored texts whose embedding one call waits for. The rest are embedded in the background,
/// and a later scan finds them.
const MAX_AWAITED: usize = 4;

/// What the store says of a candidate's entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Live,
    /// The entry is stored but may be stale: a write is in flight, or another replica has made one.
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
    #[error("they differ in the case of a link or a path, which the model cannot see")]
    LinkCase,
}

/// A stored question, and the cosine between it and the new one.
pub struct Match {
    pub candidate: Candidate,
    pub similarity: f32,
}

/// A stored question that was turned down, and why.
pub struct Rejection {
    pub candidate: Candidate,
    pub objection: Objection,
}

/// What a search found.
#[derive(Default)]
pub struct Search {
    /// The most similar question that was not turned down. It may be under the threshold.
    pub closest: Option<Match>,
    /// The questions that were turned down. The last is the one to show a user who asks why.
    pub rejected: Vec<Rejection>,
    /// Why the new question has no embedding, if it needed one and got none.
    pub failure: Option<NoVector>,
}

/// Checks what `loose` and `off` require of two texts beside their cosine. `unknown_words` is `None`
/// when the caller brought its own embeddings, as our model's vocabulary then does not matter.
pub fn check_pair(
    level: GuardLevel,
    guard: &Guard,
    unknown_words: Option<&UnknownWords>,
    texts: [ReadText; 2],
) -> Result<(), Objection> {
    if level != GuardLevel::Off {
        guard.check_conflicts(texts)?;
    }
    if differ_in_link_case(texts[0].text, texts[1].text) {
        return Err(Objection::LinkCase);
    }
    match unknown_words {
        Some(of) if of(texts[0].text) != of(texts[1].text) => Err(Objection::Unknown),
        _ => Ok(()),
    }
}

/// Whether one text has a link's path that the other has only in another case.
fn differ_in_link_case(a: &str, b: &str) -> bool {
    let paths = |text| -> Vec<&str> {
        let paths = str::split_whitespace(text).map(link_path);
        let paths = paths.map(|path| path.trim_end_matches(|c: char| !c.is_alphanumeric()));
        paths.filter(|path| !path.is_empty()).collect()
    };
    let (a, b) = (paths(a), paths(b));
    let is_recased = |own: &[&str], others: &[&str]| {
        let mut unshared = own.iter().filter(|path| !others.contains(path));
        unshared.any(|path| others.iter().any(|other| other.to_lowercase() == path.to_lowercase()))
    };
    is_recased(&a, &b) || is_recased(&b, &a)
}

impl Semantic {
    /// Searches for a rewording of `phrase`, whose own key is `key`. `presence` asks the store about
    /// a candidate's entry. If no candidate has a live entry, the model is not used.
    pub async fn search(
        &self,
        key: Key,
        phrase: &Phrase,
        presence: &(impl Fn(&Key) -> Presence + Sync),
    ) -> Search {
        // A question must not match itself, which is stored if its answer arrived a moment ago. Nor
        // may it match one against which it has failed an audit.
        let wanted = |other: &Key| match presence(other) {
            Presence::Live if *other == key || self.auditor.has_dropped(key, *other) => None,
            presence => Some(presence),
        };
        let mut search = Search::default();
        if self.level != GuardLevel::Off {
            search.failure = self.search_by_signature(phrase, &wanted, &mut search).await.err();
        }
        let is_hit =
            search.closest.as_ref().is_some_and(|closest| closest.similarity >= self.threshold);
        if self.level != GuardLevel::Strict && !is_hit && self.has_live(phrase, presence) {
            search = Search::default();
            search.failure = self.search_by_cosine(phrase, &wanted, &mut search).await.err();
        }
        search
    }

    /// The guard picks the candidates, and their canonical forms are compared.
    async fn search_by_signature(
        &self,
        phrase: &Phrase,
        wanted: &(impl Fn(&Key) -> Option<Presence> + Sync),
        search: &mut Search,
    ) -> Result<(), NoVector> {
        let mut passed = self.index.group_of(phrase);
        passed.retain(|candidate| wanted(&candidate.key) == Some(Presence::Live));
        passed.retain(|candidate| {
            let Err(difference) = self.guard.compare(&phrase.reading, &candidate.phrase.reading)
            else {
                return true;
            };
            let (candidate, objection) = (candidate.clone(), difference.into());
            search.rejected.push(Rejection { candidate, objection });
            false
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
            if search.closest.as_ref().is_none_or(|best| similarity > best.similarity) {
                search.closest = Some(Match { candidate, similarity });
            }
        }
        Ok(())
    }

    /// The cosine of the texts as written picks the candidates, nearest first.
    async fn search_by_cosine(
        &self,
        phrase: &Phrase,
        wanted: &(impl Fn(&Key) -> Option<Presence> + Sync),
        search: &mut Search,
    ) -> Result<(), NoVector> {
        let asked = self.vector(phrase, &phrase.text).await?;
        self.embed_newcomers(&phrase.bucket).await;
        let unknown_words = self.embeddings.unknown_words().filter(|_| phrase.vector.is_none());
        let mut gone = Vec::new();
        let closest = self.index.scan.nearest(&phrase.bucket, &asked, |candidate, similarity| {
            let is_near = similarity >= self.threshold;
            match wanted(&candidate.key) {
                Some(Presence::Live) if is_near => {}
                // Nothing reaches the threshold. The nearest is reported so that `explain` can show it.
                Some(Presence::Live) if search.rejected.is_empty() => {
                    return Break(Some(Match { candidate, similarity }));
                }
                Some(Presence::Gone) => {
                    gone.push(candidate);
                    return Continue(());
                }
                _ => return if is_near { Continue(()) } else { Break(None) },
            }
            let texts = [phrase, &candidate.phrase].map(|phrase| phrase.reading.of(&phrase.text));
            match check_pair(self.level, &self.guard, unknown_words.as_ref(), texts) {
                Ok(()) => return Break(Some(Match { candidate, similarity })),
                Err(objection) => search.rejected.insert(0, Rejection { candidate, objection }),
            }
            if search.rejected.len() < MAX_REJECTIONS { Continue(()) } else { Break(None) }
        });
        search.closest = closest.flatten();
        // The scan held its table's read lock, so dead questions can only be removed now.
        gone.iter().for_each(|candidate| self.index.scan.remove(candidate));
        Ok(())
    }

    /// Whether the phrase's bucket has an entry that could be served. A bucket's entries all depend
    /// on the same writes, so it is enough to ask about the newest that is still stored.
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
    async fn embed_newcomers(&self, bucket: &Key) {
        let mut awaited = 0;
        while let Some(candidate) = self.index.scan.oldest_unembedded(bucket) {
            awaited += usize::from(self.embeddings.memoised(&candidate.phrase.text).is_none());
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
