//! A date that a test can set, for the processes that it starts.

use std::{
    env::consts::DLL_EXTENSION,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use tempfile::NamedTempFile;
use tokio::process::Command;

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let built = NamedTempFile::new_in(folder).unwrap().into_temp_path();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tiers/date.c");
    let mut cc = std::process::Command::new("cc");
    assert!(cc.args(["-shared", "-fPIC", source, "-o"]).arg(&built).status().unwrap().success());
    let library = folder.join("date").with_extension(DLL_EXTENSION);
    built.persist(&library).unwrap();
    library
});

pub struct Date(NamedTempFile);

impl Date {
    pub fn new() -> Self {
        let date = Self(NamedTempFile::new().unwrap());
        date.set(0);
        date
    }

    /// Puts it this many milliseconds ahead of the true one.
    pub fn set(&self, offset: i64) {
        self.0.as_file().write_all_at(&offset.to_ne_bytes(), 0).unwrap();
    }

    pub fn give_to(&self, command: &mut Command) {
        command.env("LD_PRELOAD", &*LIBRARY).env("DATE_OFFSET", self.0.path());
    }
}
