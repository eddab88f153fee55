//! Predicts what a lookup would do, and says why, for the `Explain` calls. It adds and removes no
//! entry, and does not count as a use of one.

use super::{Engine, Hit};
use crate::{
    cache::{Absence, Credential, Found, FreeText, Read, Versions},
    config::GuardLevel,
    semantic::{Match, Rejection, Search},
    stats::{Outcome, Status, Why},
    tier::shared::SharedView,
};

#[derive(Debug)]
pub struct Explanation {
    pub status: Status,
    /// More than the status says: how often the entry was hit, or why no rewording matched.
    detail: Option<String>,
    /// The stored question that came closest to this one, if semantic matching compared any.
    pub closest: Option<String>,
}

impl Engine {
    pub async fn explain(&self, read: &Read, credential: Option<Credential>) -> Explanation {
        let mut view = match self.shared.as_deref() {
            Some(shared) => self.look(shared, read, credential, true).await,
            None => Ok(SharedView { versions: Some(Versions::default()), ..SharedView::default() }),
        };
        let is_quarantined = view.is_ok()
            && self.state.lock().generations.is_quarantined(&read.tags, self.clock.now());
        if let (Ok(view), true) = (&mut view, is_quarantined) {
            // During a quarantine a lookup takes no entry from the shared tier.
            view.entry = None;
        }
        let seen = view.as_ref().ok().and_then(|view| view.versions.clone());
        let why = match view.and_then(|view| self.peek(read, credential, view)) {
            Ok(found) => {
                let detail = Some(format!("its hit count is {}", found.hits));
                return Explanation { detail, ..Explanation::of(Hit::new(found).status) };
            }
            Err(why) => why,
        };
        let mut explanation = Explanation::of(Status::miss(why));
        if let (Some(free_text), Some(seen), Why::Absent(_)) = (&read.free_text, seen, why) {
            explanation.detail =
                self.explain_match(read, free_text, &seen, &mut explanation).await.err();
        }
        // A quarantine explains only a miss. When too many tags are in quarantine it covers every
        // read, and the entries that no write touched still hit.
        if is_quarantined && explanation.status.outcome == Outcome::Miss {
            return Explanation::of(Status::miss(Why::Quarantined));
        }
        explanation
    }

    /// Finds the entry that a lookup would serve, in the shared tier's reply or in memory.
    fn peek(
        &self,
        read: &Read,
        credential: Option<Credential>,
        view: SharedView,
    ) -> Result<Found, Why> {
        let (state, now) = (self.state.lock(), self.clock.now());
        let seen = view.versions.ok_or(Why::Absent(Absence::Suspended))?;
        if state.unverified(credential, read, now).is_some() {
            return Err(Why::TokenUnverified);
        }
        if let Some(timed) = view.entry {
            let (answer, age) = (timed.record.answer, now.since(timed.born));
            return Ok(Found {
                key: read.key,
                answer,
                age,
                hits: 0,
                versions: seen,
                similarity: None,
            });
        }
        let found = state.store.peek(&read.key, now).map_err(Why::Absent)?;
        seen.confirms(&found.versions).then_some(found).ok_or(Why::Absent(Absence::Invalidated))
    }

    /// Runs the semantic step, and puts its closest candidate in `explanation`. If that would not
    /// be a match, the error is a sentence that says why.
    async fn explain_match(
        &self,
        read: &Read,
        free_text: &FreeText,
        seen: &Versions,
        explanation: &mut Explanation,
    ) -> Result<(), String> {
        let semantic = self.semantic.as_ref().ok_or("semantic matching is off")?;
        let phrase = semantic.read(free_text).map_err(|unreadable| unreadable.to_string())?;
        let Search { closest, mut rejected, failure } =
            self.search(semantic, read.key, &phrase, seen).await;
        if let Some(failure) = failure {
            return Err(failure.to_string());
        }
        let Some(Match { candidate, similarity }) = closest else {
            let Rejection { candidate, objection } =
                rejected.pop().ok_or(match semantic.level {
                    GuardLevel::Strict => {
                        "no stored question has the same parameters and key words"
                    }
                    _ => "no stored question with the same parameters is near enough",
                })?;
            explanation.closest = Some(candidate.phrase.text.to_string());
            return Err(format!("the guard turns down the closest stored question: {objection}"));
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
