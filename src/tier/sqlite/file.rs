//! The file itself: locking it, telling whether it is ours, and getting it out of the way.

use std::{
    fs::{self, File, OpenOptions, Permissions, TryLockError},
    io::{self, Read},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use rustix::process::{Flock, FlockType, fcntl_getlk};

/// "CSTP", in the file's header.
pub const APPLICATION_ID: i32 = 0x4353_5450;
const MAGIC: &[u8] = b"SQLite format 3\0";
const PENDING: &str = ".pending";
/// Entries hold users' data, so only the owner reads them. SQLite gives its journal the same mode.
const MODE: u32 = 0o600;
/// What may lie beside the file, and belongs with it.
const COMPANIONS: [&str; 4] = ["-journal", "-wal", "-shm", PENDING];

/// Whose a file is, by its header. That can be read while the file is locked, and SQLite itself may
/// change a database just by opening it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// It is missing or empty.
    Nobody,
    Sidecar {
        format: i32,
    },
    AnotherProgram,
    /// It is no SQLite file, and nobody has it locked.
    Unknown,
}

/// The right to use a path, held until it is dropped or the process ends.
pub struct LockedPath {
    pub path: PathBuf,
    /// A file of its own, so that the lock outlasts the database being set aside or removed.
    lock: File,
}

impl Owner {
    pub fn of(path: &Path) -> io::Result<Self> {
        match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::Nobody),
            Ok(found) if !found.is_file() => {
                return Err(io::Error::other("it is not a regular file"));
            }
            _ => {}
        }
        let (file, mut header) = (File::open(path)?, Vec::new());
        (&file).take(100).read_to_end(&mut header)?;
        let number = |at| Some(i32::from_be_bytes(*header.get(at..)?.first_chunk()?));
        Ok(match (header.starts_with(MAGIC), number(68), number(60)) {
            (true, Some(APPLICATION_ID), Some(format)) => Self::Sidecar { format },
            (true, Some(_), _) => Self::AnotherProgram,
            _ if is_locked(&file) => Self::AnotherProgram,
            _ if header.is_empty() => Self::Nobody,
            _ => Self::Unknown,
        })
    }
}

impl LockedPath {
    /// `None` if another process holds it.
    pub fn acquire(path: &Path) -> io::Result<Option<Self>> {
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        // Through any link, so that two names for one file share a lock.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let lock = private().open(beside(&path, ".lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { path, lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn create(&self) -> io::Result<()> {
        private().open(&self.path).map(drop)
    }

    pub fn pending_path(&self) -> PathBuf {
        beside(&self.path, PENDING)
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

impl Drop for LockedPath {
    fn drop(&mut self) {
        // Closing is not enough while a child that is being started has a copy of the descriptor.
        let _ = self.lock.unlock();
    }
}

/// Whether another process holds a lock of either kind on the file.
pub fn is_locked(file: &File) -> bool {
    fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).is_ok_and(|holder| holder.is_some())
        || matches!(file.try_lock().map(|()| file.unlock()), Err(TryLockError::WouldBlock))
}

/// Opens a file for writing, and makes it if it is missing.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(false).mode(MODE);
    options
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub fn absent_is_fine(outcome: io::Result<()>) -> io::Result<()> {
    outcome
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
