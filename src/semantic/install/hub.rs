//! Downloads the publisher's own copy of the model from the Hugging Face hub, or a mirror of it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use ureq::tls::{RootCerts, TlsConfig};

use super::manifest::{MODEL, TOKENIZER};
use super::{InstallError, verify_sha256};

pub const DEFAULT_ENDPOINT: &str = "https://huggingface.co";
const REPOSITORY: &str = "sentence-transformers/all-MiniLM-L6-v2";
const MAX_FILE_BYTES: u64 = 512 << 20;

pub fn download(endpoint: &str, into: &Path) -> Result<(), InstallError> {
    let hub = Hub::new(endpoint);
    let sha256 = hub.published_sha256("onnx/model.onnx")?;
    hub.save("onnx/model.onnx", &into.join(MODEL))?;
    verify_sha256(&into.join(MODEL), &sha256)?;
    hub.save(TOKENIZER, &into.join(TOKENIZER))
}

struct Hub {
    agent: ureq::Agent,
    repository: String,
}

impl Hub {
    fn new(endpoint: &str) -> Self {
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(Arc::new(crate::upstream::crypto()))
            .build();
        let config = ureq::Agent::config_builder()
            .tls_config(tls)
            .timeout_connect(Some(Duration::from_secs(30)))
            .timeout_global(Some(Duration::from_secs(30 * 60)))
            .build();
        let repository = format!("{}/{REPOSITORY}", endpoint.trim_end_matches('/'));
        Self { agent: config.into(), repository }
    }

    /// A large file's raw form is a Git LFS pointer, which holds its checksum.
    fn published_sha256(&self, file: &str) -> Result<String, InstallError> {
        let mut pointer = String::new();
        let mut body = self.open("raw", file)?.take(1024);
        body.read_to_string(&mut pointer).map_err(|error| failed(file, &error))?;
        let sha256 = pointer.lines().find_map(|line| line.strip_prefix("oid sha256:"));
        sha256
            .map(str::to_owned)
            .ok_or_else(|| failed(file, &"the hub published no checksum for it"))
    }

    fn save(&self, file: &str, target: &Path) -> Result<(), InstallError> {
        eprintln!("Downloading {file} of {REPOSITORY}");
        let body = self.open("resolve", file)?;
        let mut output = File::create(target).map_err(InstallError::io("write", target))?;
        let bar = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("  {bytes}").expect("the template is valid"));
        io::copy(&mut bar.wrap_read(body), &mut output)
            .map(drop)
            .map_err(|error| failed(file, &error))
    }

    fn open(&self, form: &str, file: &str) -> Result<impl Read + use<>, InstallError> {
        let request = self.agent.get(format!("{}/{form}/main/{file}", self.repository));
        let response = request.call().map_err(|error| failed(file, &error))?;
        Ok(response.into_body().into_with_config().limit(MAX_FILE_BYTES).reader())
    }
}

fn failed(file: &str, cause: &dyn std::fmt::Display) -> InstallError {
    InstallError::Hub { file: file.to_owned(), cause: cause.to_string() }
}
