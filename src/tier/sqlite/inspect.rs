//! Looks at the file from outside, for `doctor`. It changes nothing.

use std::{fs::File, io, path::Path, thread::sleep};

use super::{
    database::{FORMAT, Fault},
    file::{Owner, is_locked},
    writer::BUSY_PAUSE,
};

pub enum Usable {
    Free,
    /// Another process keeps a lock on it.
    Busy,
}

pub fn inspect(path: &Path) -> io::Result<Usable> {
    match Owner::of(path)? {
        Owner::AnotherProgram => return Err(io::Error::other(Fault::Foreign)),
        Owner::Unknown => return Err(io::Error::other("it is not an SQLite file")),
        Owner::Sidecar { format } if format > FORMAT => {
            return Err(io::Error::other(Fault::Newer(format)));
        }
        Owner::Nobody if !path.exists() => return Ok(Usable::Free),
        Owner::Nobody | Owner::Sidecar { .. } => {}
    }
    let file = File::options().read(true).write(true).open(path)?;
    // A running sidecar locks it too, but only for a commit at a time.
    for _ in 0..50 {
        if !is_locked(&file) {
            return Ok(Usable::Free);
        }
        sleep(BUSY_PAUSE / 10);
    }
    Ok(Usable::Busy)
}
