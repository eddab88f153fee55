//! Matching rewordings. At the strict level the guard picks candidates without the model, and
//! cosine similarity decides among them. At the others, cosine similarity picks them too.

pub mod audit;
pub mod embedder;
mod embeddings;
pub mod guard;
mod index;
pub mod install;
pub mod pairs;
mod scan;
mod schedule;
mod search;
pub mod tune;

use std::sync::Arc;

use tokio::sync::oneshot;

use self::{
    audit::Auditor,
    embedder::EmbedError,
    embeddings::Embeddings,
    guard::{Guard, Reading, SynonymError, Unreadable},
    index::Index,
};
pub use self::{
    embeddings::{Embedding, ModelState, NoVector, Vector},
    index::{Candidate, MAX_GROUP, Phrase},
    search::{Presence, Search},
};
use crate::{
    cache::{FreeText, Key},
    config::{GuardLevel, SemanticMode, Settings},
    stats::Stats,
};

/// Under the strict level, a threshold lower than this admits almost nothing more.
const STRICT_FLOOR: f32 = 0.95;

pub struct Semantic {
    /// False in shadow mode.
    pub serves: bool,
    pub threshold: f32,
    pub level: GuardLevel,
    guard: Guard,
    pub index: Index,
    pub embeddings: Embeddings,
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
        if let Some(advice) = advice(settings) {
            tracing::warn!("{advice}");
        }
        Ok(Some(Self {
            level: settings.guard,
            serves: settings.semantic == SemanticMode::On,
            threshold: settings.sim_threshold,
            guard: Guard::new(&settings.synonyms)?,
            index: Index::new(settings.max, settings.guard),
            embeddings: Embeddings::start(settings, stats.clone()),
            auditor: Auditor::new(settings.audit_rate, settings.audit_min_overlap, stats.clone()),
        }))
    }

    pub fn read(&self, free_text: &FreeText) -> Result<Arc<Phrase>, Unreadable> {
        self.phrase(free_text.bucket, &free_text.text, free_text.vector.clone())
    }

    /// Embeds a stored question in the background. See [`Embeddings::later`].
    pub fn embed_later(
        &self,
        phrase: &Phrase,
    ) -> Option<oneshot::Receiver<Result<Embedding, EmbedError>>> {
        self.embeddings.later(self.model_input(phrase))
    }

    /// A phrase as the tiers keep it, with its embedding if that is known by now.
    pub fn save(&self, phrase: &Phrase) -> SavedText {
        let embedding = self.embedding(phrase);
        SavedText { bucket: phrase.bucket, text: phrase.text.to_string(), embedding }
    }

    pub fn restore(&self, saved: SavedText) -> Option<Arc<Phrase>> {
        let own = saved.embedding.and_then(|Embedding { of, vector }| match of {
            Some(of) => {
                self.embeddings.remember(of, vector);
                None
            }
            None => Some(vector),
        });
        let phrase = self.phrase(saved.bucket, &saved.text, own).ok()?;
        // It may have been saved at another level, and a scan finds only what is embedded.
        if self.level != GuardLevel::Strict && self.embedding(&phrase).is_none() {
            self.embed_later(&phrase);
        }
        Some(phrase)
    }

    fn phrase(
        &self,
        bucket: Key,
        text: &str,
        vector: Option<Vector>,
    ) -> Result<Arc<Phrase>, Unreadable> {
        let reading = match self.guard.read(text) {
            Err(_) if self.level == GuardLevel::Off && text.len() <= embedder::MAX_BYTES => {
                Reading::default()
            }
            reading => reading?,
        };
        let group = Key::of(&[&bucket.0, &reading.signature().to_le_bytes()]);
        Ok(Arc::new(Phrase { group, bucket, reading, text: text.into(), vector }))
    }

    /// The caller's own, or else the model's if that is known by now.
    fn embedding(&self, phrase: &Phrase) -> Option<Embedding> {
        let own = phrase.vector.clone().map(|vector| Embedding { of: None, vector });
        own.or_else(|| self.embeddings.known(self.model_input(phrase)))
    }

    /// The form of a stored text that is embedded before anything asks for it.
    fn model_input<'a>(&self, phrase: &'a Phrase) -> &'a str {
        match self.level {
            GuardLevel::Strict => phrase.reading.canonical(),
            GuardLevel::Loose | GuardLevel::Off => &phrase.text,
        }
    }
}

/// For a user who has lowered the threshold where it is not what limits the hits.
pub fn advice(settings: &Settings) -> Option<&'static str> {
    (settings.guard == GuardLevel::Strict && settings.sim_threshold < STRICT_FLOOR).then_some(
        "a lower threshold adds few hits while the guard level is strict; set \
         CSTP_QUERY_CACHE_GUARD=loose to let similarity decide, and compare with `cstp-cache tune`",
    )
}
