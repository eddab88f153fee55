//! The marks which say that a SQLite file has missed a write. A mark is the empty file
//! `PERSIST.missed-ID`. A local sidecar that finds one at its start drops what it has loaded,
//! before it answers any client.
//!
//! A client that cannot reach the sidecar makes a mark before its write is answered, because it
//! may die before it can report the write. It removes the mark once it has. A mark is also left
//! when a sidecar runs without the file, as when a client with other settings has started it.

use std::{
    ffi::OsString,
    fs, io,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use crate::{cache::Tag, sidecar::Sidecar};

const MARK: &str = ".missed-";

/// Drops the sidecar's entries if its file has a mark.
pub async fn drop_if_marked(sidecar: &Sidecar) {
    let marks = sidecar.settings.persist.as_deref().map(marks).unwrap_or_default();
    if marks.is_empty() {
        return;
    }
    tracing::warn!("dropping the saved entries, as they may have missed a write");
    // This returns once the drop is on the disk, so a crash here loses no mark too early.
    sidecar.engine.invalidate(&[Tag::ALL]).await;
    for mark in marks {
        let _ = fs::remove_file(mark);
    }
}

/// Marks the file of the last sidecar in this place, unless this one uses it too. The file
/// `record` carries its path from one sidecar to the next.
pub fn mark_last_file(record: &Path, persist: Option<&Path>) -> io::Result<()> {
    let resolved = |path: &Path| path.canonicalize().ok();
    if let Ok(last) = fs::read(record).map(|path| PathBuf::from(OsString::from_vec(path)))
        && last.is_file()
        && resolved(&last) != persist.and_then(resolved)
    {
        let mut mark = last.into_os_string();
        mark.extend([MARK, "run"].map(OsString::from));
        fs::write(mark, "")?;
    }
    match persist {
        Some(path) => fs::write(record, path.as_os_str().as_bytes()),
        None if record.exists() => fs::remove_file(record),
        None => Ok(()),
    }
}

fn marks(persist: &Path) -> Vec<PathBuf> {
    let (Some(folder), Some(name)) = (persist.parent(), persist.file_name()) else {
        return Vec::new();
    };
    let prefix = [name.as_bytes(), MARK.as_bytes()].concat();
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let marks = files.filter(|file| file.file_name().as_bytes().starts_with(&prefix));
    marks.map(|mark| mark.path()).collect()
}
