//! Finds a stored question that is a rewording of a new one, so that its answer can be served.
//!
//! Two texts are compared only if all else in their questions is equal. The hash of all else is
//! their *bucket*. Within a bucket there are two ways to find a match:
//!
//! 1. By signature, at the `strict` and `loose` levels. The `guard` reads each text into a signature
//!    and a canonical form, such as "rotate keys" for "please, how do I rotate the keys". Texts with
//!    one bucket and signature are a *group*, which `index` finds by one hash look-up. If the guard
//!    accepts a member, the cosine of the two canonical forms must reach the threshold.
//! 2. By cosine, at `loose` and `off`. `scan` lists the bucket's texts as written, nearest first.
//!
//! `search` runs both. `embeddings` queues texts for the model in `embedder`, which `install` puts
//! on disk. `audit` checks matches against the backend. `pairs` and `tune` serve the commands that
//! measure all this on labelled texts.

pub mod audit;
pub mod embedder;
mod embeddings;
pub mod guard;
mod index;
pub mod install;
pub mod pairs;
mod priority;
mod scan;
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
    search::{Match, Presence, Rejection, Search},
};
use crate::{
    cache::{FreeText, Key},
    config::{GuardLevel, SemanticMode, Settings},
    stats::Stats,
};

/// At the strict level the guard is what limits the hits, so a threshold under this adds almost none.
const STRICT_FLOOR: f32 = 0.95;

/// All that semantic matching keeps, for one engine.
pub struct Semantic {
    /// False in shadow mode, where matches are counted and audited but never served.
    pub serves: bool,
    pub threshold: f32,
    pub level: GuardLevel,
    guard: Guard,
    pub index: Index,
    pub embeddings: Embeddings,
    pub auditor: Auditor,
}

/// A question's free text as Redis and SQLite keep it. The guard's reading is not kept, so that
/// each release reads the text by its own rules.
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

    /// Has the guard read a question's text.
    pub fn read(&self, free_text: &FreeText) -> Result<Arc<Phrase>, Unreadable> {
        self.phrase(free_text.bucket, &free_text.text, free_text.vector.clone())
    }

    /// Embeds a stored question in the background. See [`Embeddings::embed_later`].
    pub fn embed_later(
        &self,
        phrase: &Phrase,
    ) -> Option<oneshot::Receiver<Result<Embedding, EmbedError>>> {
        self.embeddings.embed_later(self.model_input(phrase))
    }

    /// A phrase as the tiers keep it, with its embedding if that is known by now.
    pub fn save(&self, phrase: &Phrase) -> SavedText {
        let embedding = self.embedding(phrase);
        SavedText { bucket: phrase.bucket, text: phrase.text.to_string(), embedding }
    }

    /// Takes in a text from Redis or SQLite. `None` if the guard cannot read it.
    ///
    /// An embedding by a model goes into the memo, under the name of that model and its input. If
    /// this process has another model, it never asks for that name and embeds the text itself.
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
            // With the guard off, only the model has to be able to read the text.
            Err(_) if self.level == GuardLevel::Off && text.len() <= embedder::MAX_BYTES => {
                Reading::default()
            }
            reading => reading?,
        };
        let group = Key::of(&[&bucket.0, &reading.signature().to_le_bytes()]);
        Ok(Arc::new(Phrase { group, bucket, reading, text: text.into(), vector }))
    }

    /// The caller's own embedding of a phrase, or else the model's if that has been made by now.
    fn embedding(&self, phrase: &Phrase) -> Option<Embedding> {
        let own = phrase.vector.clone().map(|vector| Embedding { of: None, vector });
        own.or_else(|| self.embeddings.memoised(self.model_input(phrase)))
    }

    /// The form of a stored text that is embedded before anything asks for it.
    fn model_input<'a>(&self, phrase: &'a Phrase) -> &'a str {
        match self.level {
            GuardLevel::Strict => phrase.reading.canonical(),
            GuardLevel::Loose | GuardLevel::Off => &phrase.text,
        }
    }
}

/// A warning for a user who has lowered the threshold although the guard is what limits the hits.
pub fn advice(settings: &Settings) -> Option<&'static str> {
    (settings.guard == GuardLevel::Strict && settings.sim_threshold < STRICT_FLOOR).then_some(
        "a lower threshold adds few hits while the guard level is strict; set \
         CSTP_QUERY_CACHE_GUARD=loose to let similarity decide, and compare with `cstp-cache tune`",
    )
}
