//! Embeds texts on the model's own thread, and remembers the results in a memo.
//!
//! The thread has two queues. Texts that a call is waiting for go first, and texts that were just
//! stored are embedded when there is nothing else to do. Both queues are bounded: when the model
//! cannot keep up, a lookup becomes a miss and does not wait.
//!
//! The memo's key is a hash of the model's id and the text. That key travels with an embedding to
//! Redis and SQLite, which is what keeps the embeddings of two models from being compared.

use std::{collections::VecDeque, path::Path, sync::Arc, thread};

use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::embedder::{EmbedError, Embedder, UnknownWords};
use crate::{
    cache::{Key, lru},
    config::{GuardLevel, Settings},
    stats::{Counter, Stats},
};

/// How many calls may wait for the model. At a few milliseconds for each text, a longer queue would
/// take more time than the backend's search that it saves.
const MAX_URGENT: usize = 8;
const MAX_BACKGROUND: usize = 256;
const MIN_MEMO: usize = 256;

/// An embedding of unit length.
pub type Vector = Arc<[f32]>;

/// A vector, and what it stands for.
#[derive(Clone, Debug, PartialEq)]
pub struct Embedding {
    /// The memo's key for the model and the text that made the vector. `None` for a caller's own vector.
    pub of: Option<Key>,
    pub vector: Vector,
}

type EmbedResult = Result<Embedding, EmbedError>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ModelState {
    Loading,
    /// Holds the model's id.
    Ready(Arc<str>),
    Missing,
}

/// Why a call did not get the embedding that it asked for.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NoVector {
    #[error("the embedding model is not loaded")]
    NoModel,
    #[error("the embedding queue is full")]
    Busy,
    #[error(transparent)]
    Model(#[from] EmbedError),
}

/// The handle on the model's thread. Dropping it ends the thread.
pub struct Embeddings(Arc<Inner>);

struct Inner {
    state: Mutex<State>,
    work: Condvar,
    max_background: usize,
    stats: Arc<Stats>,
}

struct State {
    model: ModelState,
    unknown_words: Option<UnknownWords>,
    /// An embedding does not depend on the backend's data, so no write removes one from here. Texts
    /// that the model refuses are remembered too.
    memo: LruCache<Key, Result<Vector, EmbedError>>,
    /// Texts that a call is waiting for. They go first.
    urgent: VecDeque<Job>,
    background: VecDeque<Job>,
    closed: bool,
}

struct Job {
    text: String,
    reply: oneshot::Sender<EmbedResult>,
}

impl Embeddings {
    pub fn start(settings: &Settings, stats: Arc<Stats>) -> Self {
        let (model_dir, entries) = (settings.model_dir.clone(), settings.max);
        // Below the strict level, a lookup compares its text's embedding with every entry's. So
        // each entry must be embedded, and the queue must hold all that a restart loads at once.
        let scans = settings.guard != GuardLevel::Strict;
        let max_background = if scans { entries.max(MAX_BACKGROUND) } else { MAX_BACKGROUND };
        let state = State {
            model: ModelState::Loading,
            unknown_words: None,
            memo: lru((entries * 2).max(MIN_MEMO)),
            urgent: VecDeque::new(),
            background: VecDeque::new(),
            closed: false,
        };
        let inner = Arc::new(Inner {
            state: Mutex::new(state),
            work: Condvar::new(),
            max_background,
            stats,
        });
        let worker = inner.clone();
        let spawned = thread::Builder::new()
            .name("embedder".into())
            .spawn(move || worker.run(&model_dir, scans));
        if let Err(error) = spawned {
            inner.give_up(&error);
        }
        Self(inner)
    }

    pub fn model(&self) -> ModelState {
        self.0.state.lock().model.clone()
    }

    /// Finds the words that the model has no token for, and so cannot tell apart. It is `None`
    /// until the model is loaded. It is also `None` at the strict level, where two texts must agree
    /// word by word before the model is asked.
    pub fn unknown_words(&self) -> Option<UnknownWords> {
        self.0.state.lock().unknown_words.clone()
    }

    /// The text's embedding, from the memo or else from the model.
    pub async fn get(&self, text: &str) -> Result<Vector, NoVector> {
        let (reply, answer) = oneshot::channel();
        {
            let mut state = self.0.state.lock();
            let key = state.key(text).ok_or(NoVector::NoModel)?;
            if let Some(known) = state.memo.get(&key) {
                return Ok(known.clone()?);
            }
            if state.urgent.len() >= MAX_URGENT {
                return Err(self.shed());
            }
            state.urgent.push_back(Job { text: text.to_owned(), reply });
        }
        self.0.work.notify_one();
        Ok(answer.await.map_err(|_| self.shed())??.vector)
    }

    /// The text's embedding, if it is in the memo.
    pub fn memoised(&self, text: &str) -> Option<Embedding> {
        let mut state = self.0.state.lock();
        let key = state.key(text)?;
        Some(Embedding { of: Some(key), vector: state.memo.get(&key)?.clone().ok()? })
    }

    /// Embeds a text when the model has nothing more urgent to do, whether or not anyone waits.
    /// Returns `None` if there is no model or no room in the queue. A lookup that needs the
    /// embedding then asks for it.
    pub fn embed_later(&self, text: &str) -> Option<oneshot::Receiver<EmbedResult>> {
        let mut state = self.0.state.lock();
        if state.model == ModelState::Missing {
            return None;
        }
        if state.background.len() >= self.0.max_background {
            self.shed();
            return None;
        }
        let (reply, answer) = oneshot::channel();
        state.background.push_back(Job { text: text.to_owned(), reply });
        self.0.work.notify_one();
        Some(answer)
    }

    /// Puts an embedding from Redis or SQLite in the memo, under the key that it was saved with.
    pub fn remember(&self, of: Key, vector: Vector) {
        self.0.state.lock().remember(of, Ok(vector));
    }

    /// Counts a text that was turned away because the model is too busy.
    pub fn shed(&self) -> NoVector {
        self.0.stats.count(Counter::EmbeddingsShed);
        NoVector::Busy
    }
}

impl Drop for Embeddings {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.work.notify_one();
    }
}

impl Inner {
    fn run(&self, model_dir: &Path, scans: bool) {
        let mut embedder = match Embedder::load(model_dir) {
            Ok(embedder) => embedder,
            Err(error) => return self.give_up(&error),
        };
        let unknown_words = scans.then(|| embedder.unknown_words());
        self.state.lock().unknown_words = unknown_words;
        self.state.lock().model = ModelState::Ready(embedder.id().into());
        tracing::info!("embedding model loaded");
        super::priority::lower();

        while let Some(job) = self.next_job() {
            let key = memo_key(embedder.id(), &job.text);
            // The text may have been queued twice, or restored from a tier while it waited.
            let known = self.state.lock().memo.get(&key).cloned();
            let embedded = known.unwrap_or_else(|| {
                let embedded = embedder.embed(&job.text).map(Vector::from);
                self.state.lock().remember(key, embedded.clone());
                self.stats.count(Counter::Embeddings);
                embedded
            });
            let _ = job.reply.send(embedded.map(|vector| Embedding { of: Some(key), vector }));
        }
    }

    fn next_job(&self) -> Option<Job> {
        let mut state = self.state.lock();
        while !state.closed {
            match state.urgent.pop_front().or_else(|| state.background.pop_front()) {
                Some(job) => return Some(job),
                None => self.work.wait(&mut state),
            }
        }
        None
    }

    fn give_up(&self, cause: &dyn std::error::Error) {
        tracing::warn!("matching exact questions only: {cause}");
        let mut state = self.state.lock();
        state.model = ModelState::Missing;
        state.background.clear();
    }
}

impl State {
    /// The text's key in the memo, or `None` if no model is loaded.
    fn key(&self, text: &str) -> Option<Key> {
        match &self.model {
            ModelState::Ready(model) => Some(memo_key(model, text)),
            ModelState::Loading | ModelState::Missing => None,
        }
    }

    fn remember(&mut self, key: Key, embedded: Result<Vector, EmbedError>) {
        // A failure of the model says nothing lasting about the text.
        if !matches!(embedded, Err(EmbedError::Failed(_))) {
            self.memo.put(key, embedded);
        }
    }
}

fn memo_key(model: &str, text: &str) -> Key {
    Key::of(&[model.as_bytes(), text.as_bytes()])
}
