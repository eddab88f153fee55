//! The semantic step of a lookup, its audits, and explanations of what a lookup would do.

use std::sync::Arc;

use super::{Access, Engine, Fill, Hit, Lookup};
use crate::{
    cache::{Answer, Credential, Found, Key},
    policy::{Overlap, Read},
    semantic::{Candidate, Phrase, Semantic, guard::Difference},
    stats::{Counter, Outcome, Status, Why},
};

/// A match that was not served, to be compared with the backend's answer.
pub struct Audit {
    source: Found,
    overlap: Overlap,
}

/// What a lookup would do now.
#[derive(Debug)]
pub struct Explanation {
    pub status: Status,
    /// What the semantic step found, if it adds to the status.
    pub detail: Option<String>,
    /// The stored text that was compared.
    pub closest: Option<String>,
}

/// The live entries in a text's group.
#[derive(Default)]
struct Shortlist {
    passed: Vec<Candidate>,
    rejected: Vec<(Candidate, Difference)>,
}

impl Engine {
    /// Serves a live entry, unless it is under another wording and is picked for an audit.
    pub(super) fn serve(self: &Arc<Self>, read: &Read, access: Access, found: Found) -> Lookup {
        let picked = |semantic: &Semantic| found.similarity.is_some() && semantic.auditor.picks();
        match (&read.wording, self.semantic.as_ref().filter(|semantic| picked(semantic))) {
            (Some(wording), Some(semantic)) => {
                let mut fill = Fill::begin(self, &mut self.state.lock(), read, access, Why::Audit);
                fill.phrase = semantic.read(wording).ok();
                fill.audit = Some(Audit { source: found, overlap: wording.overlap });
                Lookup::Miss(fill)
            }
            _ => Lookup::Hit(Hit::new(found)),
        }
    }

    /// Turns an exact miss into a semantic hit if a rewording is stored.
    pub(super) async fn find_rewording(&self, read: &Read, mut fill: Box<Fill>) -> Lookup {
        let (Some(semantic), Some(wording)) = (&self.semantic, &read.wording) else {
            return Lookup::Miss(fill);
        };
        fill.phrase = semantic.read(wording).ok();
        let (Some(phrase), Why::Absent(_)) = (&fill.phrase, fill.why) else {
            return Lookup::Miss(fill);
        };
        let Some((source, similarity)) = self.best_match(semantic, read.key, phrase).await else {
            return Lookup::Miss(fill);
        };

        if semantic.serves && !semantic.auditor.picks() {
            // The alias is in place before the fill is dropped, so the reads that waited find it.
            let mut state = self.state.lock();
            state.store.alias(read.key, &source, similarity);
            drop(state);
            return Lookup::Hit(Hit::new(Found { similarity: Some(similarity), ..source }));
        }
        fill.why = if semantic.serves { Why::Audit } else { Why::Shadow };
        self.stats.add(Counter::ShadowHits, usize::from(!semantic.serves));
        fill.audit = Some(Audit { source, overlap: wording.overlap });
        Lookup::Miss(fill)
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

    /// Says what [`Self::lookup`] would do. No entry is used, added or removed.
    pub async fn explain(&self, read: &Read, credential: Option<Credential>) -> Explanation {
        let now = self.clock.now();
        let exact = {
            let state = self.state.lock();
            match credential {
                Some(credential) if !state.admissions.admits(&credential, read.ttl, now) => {
                    Err(Why::NotAdmitted)
                }
                _ => state.store.peek(&read.key, now).map_err(Why::Absent),
            }
        };
        let status = exact.map_or_else(Status::miss, |found| Hit::new(found).status);
        let mut explanation = Explanation::of(status);
        if let (Some(wording), Why::Absent(_)) = (&read.wording, status.why) {
            let detail = match &self.semantic {
                None => Err("semantic matching is off".to_owned()),
                Some(semantic) => match semantic.read(wording) {
                    Ok(phrase) => {
                        self.explain_match(semantic, read.key, &phrase, &mut explanation).await
                    }
                    Err(unreadable) => Err(unreadable.to_string()),
                },
            };
            explanation.detail = detail.err();
        }
        explanation
    }

    /// Fills in the closest candidate, and fails with the reason if it would not match.
    async fn explain_match(
        &self,
        semantic: &Semantic,
        key: Key,
        phrase: &Phrase,
        explanation: &mut Explanation,
    ) -> Result<(), String> {
        let Shortlist { passed, mut rejected } = self.shortlist(semantic, key, phrase);
        let closest = semantic.closest(phrase, passed).await.map_err(|error| error.to_string())?;
        let Some((candidate, similarity)) = closest else {
            let (candidate, difference) =
                rejected.pop().ok_or("no stored question has the same parameters and key words")?;
            explanation.closest = Some(candidate.phrase.text.to_string());
            return Err(format!("the guard turns down the closest stored question: {difference}"));
        };
        explanation.closest = Some(candidate.phrase.text.to_string());
        explanation.status.similarity = Some(similarity);
        if similarity < semantic.threshold {
            return Err(format!(
                "the closest stored question is under the threshold of {}",
                semantic.threshold
            ));
        }
        let source = self.state.lock().store.peek_own(&candidate.key, self.clock.now());
        explanation.status.age = source.map_err(|absence| Why::Absent(absence).describe())?.age;
        (explanation.status.outcome, explanation.status.why) = match semantic.serves {
            true => (Outcome::Semantic, Why::Reworded),
            false => (Outcome::Miss, Why::Shadow),
        };
        Ok(())
    }

    async fn best_match(
        &self,
        semantic: &Semantic,
        key: Key,
        phrase: &Phrase,
    ) -> Option<(Found, f32)> {
        let shortlist = self.shortlist(semantic, key, phrase);
        self.stats.add(Counter::GuardRejections, shortlist.rejected.len());
        let (candidate, similarity) = semantic.closest(phrase, shortlist.passed).await.ok()??;
        if similarity < semantic.threshold {
            return None;
        }
        // Embedding took time, so the entry is checked again.
        let source = self.state.lock().store.get_own(&candidate.key, self.clock.now()).ok()?;
        (!source.answer.negative).then_some((source, similarity))
    }

    fn shortlist(&self, semantic: &Semantic, key: Key, phrase: &Phrase) -> Shortlist {
        let mut shortlist = Shortlist::default();
        for candidate in semantic.index.group_of(phrase) {
            let found = self.state.lock().store.peek_own(&candidate.key, self.clock.now());
            if found.is_err() || semantic.auditor.has_dropped(key, candidate.key) {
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

impl Explanation {
    pub fn of(status: Status) -> Self {
        Self { status, detail: None, closest: None }
    }

    pub fn reason(&self) -> String {
        let why = self.status.why.describe();
        self.detail.as_ref().map_or_else(|| why.to_owned(), |detail| format!("{why}, and {detail}"))
    }
}
