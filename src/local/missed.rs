//! The marks that clients leave beside the SQLite file while they owe the report of a write.
//!
//! A client that cannot reach the sidecar makes the empty file `PERSIST.missed-ID` before its write
//! is answered, and removes it once the report is delivered. The client may die in between. So a
//! sidecar that finds a mark at its start drops what it loaded, before it answers any client.

use std::{
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

pub fn marks(persist: &Path) -> Vec<PathBuf> {
    let (Some(folder), Some(name)) = (persist.parent(), persist.file_name()) else {
        return Vec::new();
    };
    let prefix = [name.as_bytes(), b".missed-"].concat();
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let marks = files.filter(|file| file.file_name().as_bytes().starts_with(&prefix));
    marks.map(|mark| mark.path()).collect()
}

/// Call this only once the drop is on the disk, so that a crash in between loses no mark.
pub fn clear(marks: &[PathBuf]) {
    for mark in marks {
        let _ = fs::remove_file(mark);
    }
}
