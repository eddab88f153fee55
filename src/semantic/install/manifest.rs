//! The record of an installed model: where it came from, and a checksum of each file.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub const MODEL: &str = "model.onnx";
pub const TOKENIZER: &str = "tokenizer.json";
pub const RUNTIME: &str =
    if cfg!(target_os = "macos") { "libonnxruntime.dylib" } else { "libonnxruntime.so" };
pub const MANIFEST: &str = "manifest.json";
pub const FILES: [&str; 3] = [RUNTIME, MODEL, TOKENIZER];

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub source: String,
    blake3: BTreeMap<String, String>,
}

impl Manifest {
    /// Records the files now in `dir`.
    pub fn write(dir: &Path, source: &str) -> std::io::Result<()> {
        let mut blake3 = BTreeMap::new();
        for name in FILES {
            blake3
                .insert(name.to_owned(), blake3::hash(&std::fs::read(dir.join(name))?).to_string());
        }
        let manifest = Self { source: source.to_owned(), blake3 };
        std::fs::write(dir.join(MANIFEST), serde_json::to_vec_pretty(&manifest)?)
    }

    pub fn read(dir: &Path) -> Result<Self, String> {
        serde_json::from_slice(&read(dir, MANIFEST)?).map_err(|_| format!("{MANIFEST} is damaged"))
    }

    /// The content of a file, if it is what was installed.
    pub fn checked(&self, dir: &Path, name: &str) -> Result<Vec<u8>, String> {
        let content = read(dir, name)?;
        if self.blake3.get(name) != Some(&blake3::hash(&content).to_string()) {
            return Err(format!(
                "{name} is damaged (its checksum has changed since it was installed)"
            ));
        }
        Ok(content)
    }

    /// Names the model and its tokenizer by their content. Stored embeddings are filed under this
    /// name, so a release that computed it differently could not use those of the others.
    pub fn model_id(&self) -> String {
        let sums = [MODEL, TOKENIZER].map(|name| self.blake3.get(name).map_or("", String::as_str));
        blake3::hash(sums.concat().as_bytes()).to_hex()[..32].to_owned()
    }
}

fn read(dir: &Path, name: &str) -> Result<Vec<u8>, String> {
    std::fs::read(dir.join(name)).map_err(|error| match error.kind() {
        ErrorKind::NotFound if name == MANIFEST => "none is installed".to_owned(),
        ErrorKind::NotFound => format!("{name} is missing"),
        _ => format!("cannot read {name}: {error}"),
    })
}
