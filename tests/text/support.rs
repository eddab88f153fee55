use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::LazyLock;

use cstp_cache::internal::pairs::{self, Pair};
use cstp_cache::internal::{Difference, Embedder, Guard};

pub static GUARD: LazyLock<Guard> = LazyLock::new(|| Guard::new(&[]).unwrap());

pub fn compare(guard: &Guard, a: &str, b: &str) -> Result<(), Difference> {
    guard.compare(&guard.read(a).unwrap(), &guard.read(b).unwrap())
}

pub fn development_pairs() -> Vec<Pair> {
    pairs::parse(include_str!("../data/pairs/development.tsv")).unwrap()
}

pub fn model_dir() -> PathBuf {
    let default = || dirs::cache_dir().unwrap().join("cstp-cache/model");
    std::env::var_os("CSTP_QUERY_CACHE_MODEL_DIR").map_or_else(default, PathBuf::from)
}

/// Fails with the install command if there is no model.
pub fn embedder() -> Embedder {
    Embedder::load(&model_dir()).unwrap_or_else(|error| panic!("{error}"))
}

/// The binary, with none of the developer's settings but the model folder.
pub fn command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cstp-cache"));
    command.args(args).env_clear().env("CSTP_QUERY_CACHE_MODEL_DIR", model_dir());
    command
}

pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// What a command that ends with an error, and not a panic, wrote to standard error.
pub fn fails(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let stderr = String::from_utf8(stderr).unwrap();
    assert!(matches!(status.code(), Some(1 | 2)), "{status}: {stderr}");
    stderr
}
