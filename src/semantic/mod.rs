//! Matching rewordings. The guard picks candidates without the model; cosine similarity then
//! decides among them.

pub mod audit;
pub mod embedder;
pub mod guard;
mod index;
pub mod install;
pub mod pairs;
mod schedule;
pub mod tune;
mod vectors;

use std::sync::Arc;

use self::{
    audit::Auditor,
    embedder::cosine,
    guard::{Guard, SynonymError, Unreadable},
    index::Index,
    vectors::Vectors,
};
pub use self::{
    index::{Candidate, MAX_GROUP, Phrase},
    vectors::{Embedding, ModelState, NoVector, Vector},
};
use crate::{
    cache::Key,
    config::{SemanticMode, Settings},
    policy::FreeText,
    stats::Stats,
};

pub struct Semantic {
    /// False in shadow mode.
    pub serves: bool,
    pub threshold: f32,
    pub guard: Guard,
    pub index: Index,
    pub vectors: Vectors,
    pub auditor: Auditor,
}

/// A phrase as the tiers keep it.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedText {
    pub bucket: Key,
    pub text: String,
    pub embedding: Option<Embedding>,
}

impl Semantic {
    /// `None` if semantic matching is off. The model loads in the background.
    pub fn start(settings: &Settings, stats: &Arc<Stats>) -> Result<Option<Self>, SynonymError> {
        if !settings.enabled || settings.semantic == SemanticMode::Off {
            return Ok(None);
        }
        Ok(Some(Self {
            serves: settings.semantic == SemanticMode::On,
            threshold: settings.sim_threshold,
            guard: Guard::new(&settings.synonyms)?,
            index: Index::new(settings.max),
            vectors: Vectors::start(settings.model_dir.clone(), settings.max, stats.clone()),
            auditor: Auditor::new(settings.audit_rate, settings.audit_min_overlap, stats.clone()),
        }))
    }

    pub fn read(&self, free_text: &FreeText) -> Result<Arc<Phrase>, Unreadable> {
        self.phrase(free_text.bucket, &free_text.text, free_text.vector.clone())
    }

    /// A phrase as the tiers keep it, with its embedding if that is known by now.
    pub fn save(&self, phrase: &Phrase) -> SavedText {
        let own = phrase.vector.clone().map(|vector| Embedding { of: None, vector });
        let embedding = own.or_else(|| self.vectors.known(phrase.reading.canonical()));
        SavedText { bucket: phrase.bucket, text: phrase.text.to_string(), embedding }
    }

    pub fn restore(&self, saved: SavedText) -> Option<Arc<Phrase>> {
        let own = saved.embedding.and_then(|Embedding { of, vector }| match of {
            Some(of) => {
                self.vectors.remember(of, vector);
                None
            }
            None => Some(vector),
        });
        self.phrase(saved.bucket, &saved.text, own).ok()
    }

    fn phrase(
        &self,
        bucket: Key,
        text: &str,
        vector: Option<Vector>,
    ) -> Result<Arc<Phrase>, Unreadable> {
        let reading = self.guard.read(text)?;
        let group = Key::of(&[&bucket.0, &reading.signature().to_le_bytes()]);
        Ok(Arc::new(Phrase { group, bucket, reading, text: text.into(), vector }))
    }

    /// The caller's own vector, or else the model's.
    pub async fn vector(&self, phrase: &Phrase) -> Result<Vector, NoVector> {
        match &phrase.vector {
            Some(vector) => Ok(vector.clone()),
            None => self.vectors.get(phrase.reading.canonical()).await,
        }
    }

    /// The candidate most similar to `phrase`. With no candidate, nothing is embedded.
    pub async fn closest(
        &self,
        phrase: &Phrase,
        candidates: Vec<Candidate>,
    ) -> Result<Option<(Candidate, f32)>, NoVector> {
        if candidates.is_empty() {
            return Ok(None);
        }
        let asked = self.vector(phrase).await?;
        let mut best: Option<(Candidate, f32)> = None;
        for candidate in candidates {
            let stored = self.vector(&candidate.phrase).await;
            let Some(stored) = stored.ok().filter(|stored| stored.len() == asked.len()) else {
                continue;
            };
            let similarity = cosine(&asked, &stored);
            if best.as_ref().is_none_or(|(_, best)| similarity > *best) {
                best = Some((candidate, similarity));
            }
        }
        Ok(best)
    }
}
