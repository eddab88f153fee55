//! The file itself: locking it, telling whether it is ours, and getting it out of the way.

use std::{
    fs::{self, File, OpenOptions, Permissions, TryLockError},
    io,
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

/// Entries hold users' data, so only the owner reads them. SQLite gives its journal the same mode.
const MODE: u32 = 0o600;
/// What SQLite may keep beside the file.
const COMPANIONS: [&str; 3] = ["-journal", "-wal", "-shm"];

/// The right to use a path, held until it is dropped or the process ends.
pub struct LockedPath {
    pub path: PathBuf,
    /// A file of its own, so that the lock outlasts the database being set aside or removed.
    _lock: File,
}

impl LockedPath {
    /// `None` if another process holds it.
    pub fn acquire(path: &Path) -> io::Result<Option<Self>> {
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        // Through any link, so that two names for one file share a lock.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let lock = open(&beside(&path, ".lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { path, _lock: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn create(&self) -> io::Result<()> {
        open(&self.path).map(drop)
    }

    pub fn make_private(&self) -> io::Result<()> {
        fs::set_permissions(&self.path, Permissions::from_mode(MODE))
    }

    /// Renames the file to a name that is free, and returns that.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        let names = (1..10_000).map(|number| beside(&self.path, &format!(".set-aside-{number}")));
        let free = names.into_iter().find(|name| name.symlink_metadata().is_err());
        let target = free.ok_or_else(|| io::Error::other("too many files have been set aside"))?;
        fs::rename(&self.path, &target)?;
        for suffix in COMPANIONS {
            absent_is_fine(fs::rename(beside(&self.path, suffix), beside(&target, suffix)))?;
        }
        Ok(target)
    }

    /// Removes the file, which needs no free space. A journal alone is ignored by SQLite.
    pub fn remove(&self) -> io::Result<()> {
        absent_is_fine(fs::remove_file(&self.path))?;
        COMPANIONS
            .iter()
            .try_for_each(|suffix| absent_is_fine(fs::remove_file(beside(&self.path, suffix))))?;
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).mode(MODE).open(path)
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn absent_is_fine(outcome: io::Result<()>) -> io::Result<()> {
    outcome
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
