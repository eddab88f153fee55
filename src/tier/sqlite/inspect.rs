//! Checks whether the sidecar could use a file, for the `doctor` command. It changes nothing.

use std::{fs::File, io, path::Path, thread::sleep};

use super::{
    database::{FORMAT, Fault},
    file::{Owner, is_locked},
    writer::BUSY_PAUSE,
};

pub enum Usable {
    Free,
    /// Another process held a lock on the file for the whole of the check.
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
    // A running sidecar also locks the file, but only during a commit. So look repeatedly, and
    // report only a lock that never lets up.
    for _ in 0..50 {
        if !is_locked(&file) {
            return Ok(Usable::Free);
        }
        sleep(BUSY_PAUSE / 10);
    }
    Ok(Usable::Busy)
}
