//! Turns a text into a vector with a sentence model, on the calling thread.

use std::{path::Path, sync::Arc};

use fastembed::{
    InitOptionsUserDefined, Pooling, TextEmbedding, TokenizerFiles, UserDefinedEmbeddingModel,
};
use ort::environment::Environment;
use parking_lot::Mutex;

use super::install::manifest::{MODEL, Manifest, RUNTIME, TOKENIZER};

/// The most tokens that all-MiniLM-L6-v2 is published to read. A longer text gets no embedding,
/// because two texts that differ only past the limit would get the same one.
const MAX_TOKENS: usize = 256;
/// A text over this size is refused unread, which spares tokenising megabytes to find it too long.
pub const MAX_BYTES: usize = MAX_TOKENS * 32;
const TELEMETRY_OFF: &str = "ORT_DISABLE_TELEMETRY";

/// Why the model cannot be loaded.
#[derive(Debug, thiserror::Error)]
#[error("no usable model in {dir}: {cause}; run `cstp-cache model install`")]
pub struct ModelError {
    dir: String,
    pub(super) cause: String,
}

/// Why a text has no embedding.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum EmbedError {
    #[error("the text is longer than the {MAX_TOKENS} tokens that the model reads")]
    TooLong,
    #[error("the model does not know much of the text's script or symbols")]
    Unknown,
    #[error("the model failed: {0}")]
    Failed(String),
}

/// Lists the parts of a text that the model has no token for. The model embeds all such parts
/// alike, so the cosine cannot tell "✅" from "❌".
pub type UnknownWords = Arc<dyn Fn(&str) -> Vec<String> + Send + Sync>;

/// A loaded model.
pub struct Embedder {
    model: TextEmbedding,
    unknown_token: Option<u32>,
    id: String,
}

impl Embedder {
    /// Loads what `model install` put in `dir`.
    pub fn load(dir: &Path) -> Result<Self, ModelError> {
        Self::try_load(dir).map_err(|cause| ModelError { dir: dir.display().to_string(), cause })
    }

    fn try_load(dir: &Path) -> Result<Self, String> {
        let manifest = Manifest::read(dir)?;
        // Loading a truncated library would kill the process, so the runtime is checked first.
        manifest.checked(dir, RUNTIME)?;
        // fastembed asks for three more files, of which it needs only these two settings.
        let tokenizer = TokenizerFiles {
            tokenizer_file: manifest.checked(dir, TOKENIZER)?,
            config_file: b"{}".to_vec(),
            special_tokens_map_file: b"{}".to_vec(),
            tokenizer_config_file: br#"{"model_max_length": 512, "pad_token": "[PAD]"}"#.to_vec(),
        };
        let model = UserDefinedEmbeddingModel::new(manifest.checked(dir, MODEL)?, tokenizer);
        let options = InitOptionsUserDefined::new()
            .with_environment(environment(&dir.join(RUNTIME))?)
            // The tokenizer cuts a text one token past the limit, which shows that it is too long.
            .with_max_length(MAX_TOKENS + 1)
            // The model gets one thread, which sleeps when idle, so that hits keep the other cores.
            .with_intra_threads(1)
            .with_session_config("session.intra_op.allow_spinning", "0");
        let model =
            TextEmbedding::try_new_from_user_defined(model.with_pooling(Pooling::Mean), options)
                .map_err(|error| error.to_string())?;
        let unknown_token =
            ["[UNK]", "<unk>"].iter().find_map(|name| model.tokenizer.token_to_id(name));
        Ok(Self { model, unknown_token, id: manifest.model_id() })
    }

    /// The text's vector, of unit length.
    pub fn embed(&mut self, text: &str) -> Result<Vec<f32>, EmbedError> {
        let failed = |error: &dyn std::fmt::Display| EmbedError::Failed(error.to_string());
        if text.len() > MAX_BYTES {
            return Err(EmbedError::TooLong);
        }
        let encoding =
            self.model.tokenizer.encode_fast(text, true).map_err(|error| failed(&error))?;
        let tokens = encoding.get_ids();
        if tokens.len() > MAX_TOKENS {
            return Err(EmbedError::TooLong);
        }
        // Two of the tokens only mark the start and the end.
        let words = tokens.len().saturating_sub(2);
        let unknown = tokens.iter().filter(|&&token| Some(token) == self.unknown_token).count();
        if unknown * 4 >= words {
            return Err(EmbedError::Unknown);
        }
        let vector = self.model.embed([text], None).map_err(|error| failed(&error))?.pop();
        vector
            .filter(|vector| vector.iter().all(|value| value.is_finite()))
            .ok_or_else(|| failed(&"it returned no usable vector"))
    }

    /// The function has its own copy of the tokenizer, so calling it never waits for the model.
    pub fn unknown_words(&self) -> UnknownWords {
        let (tokenizer, unknown) = (self.model.tokenizer.clone(), self.unknown_token);
        Arc::new(move |text| {
            let Ok(encoding) = tokenizer.encode(text, false) else { return vec![text.to_owned()] };
            let tokens = encoding.get_ids().iter().zip(encoding.get_offsets());
            let spans = tokens.filter(|(token, _)| Some(**token) == unknown);
            spans.map(|(_, span)| text.get(span.0..span.1).unwrap_or(text).to_lowercase()).collect()
        })
    }

    /// Names the content of the model and its tokenizer. Vectors that were made under different ids
    /// must never be compared.
    pub fn id(&self) -> &str {
        &self.id
    }
}

/// The cosine of two vectors of unit length.
pub fn cosine(a: &[f32], b: &[f32]) -> f32 {
    // Rounding must not keep equal vectors under a threshold of 1.
    if a == b {
        return 1.0;
    }
    ndarray::aview1(a).dot(&ndarray::aview1(b)).min(1.0)
}

/// Keeps ONNX Runtime from starting its telemetry uploader, which only this variable can do.
/// The command line calls it before any thread starts; later calls then change nothing.
#[allow(unsafe_code, clippy::disallowed_methods)]
pub fn disable_telemetry() {
    if std::env::var_os(TELEMETRY_OFF).is_none_or(|value| value != "1") {
        // SAFETY: the binary gets here first while it has one thread. Elsewhere (tests, benches),
        // Rust code reads the environment under the same lock, and the runtime is not loaded yet.
        unsafe { std::env::set_var(TELEMETRY_OFF, "1") };
    }
}

/// ONNX Runtime allows one environment in a process, so the first library to load serves all.
fn environment(library: &Path) -> Result<Environment, String> {
    static SHARED: Mutex<Option<Environment>> = Mutex::new(None);
    let mut shared = SHARED.lock();
    if let Some(environment) = &*shared {
        return Ok(environment.clone());
    }
    disable_telemetry();
    let library = std::path::absolute(library).map_err(|error| error.to_string())?;
    let builder = ort::init_from(library).map_err(|error| format!("ONNX Runtime: {error}"))?;
    let environment = builder.with_telemetry(false).build().map_err(|error| error.to_string())?;
    Ok(shared.insert(environment).clone())
}
