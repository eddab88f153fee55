//! The database as a file: telling whose it is, locking its path, and renaming or removing it.

use std::{
    fs::{self, File, OpenOptions, Permissions, TryLockError},
    io::{self, Read},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use rustix::process::{Flock, FlockType, fcntl_getlk};

/// The letters "CSTP". SQLite keeps this number in the file's header, where it marks the file as
/// ours.
pub const APPLICATION_ID: i32 = 0x4353_5450;
const MAGIC: &[u8] = b"SQLite format 3\0";
const PENDING: &str = ".pending";
/// Linux follows no more symbolic links than this in one path.
const MAX_LINKS: usize = 40;
/// Entries hold users' data, so only the file's owner may read it. SQLite gives its journal the
/// same mode.
const MODE: u32 = 0o600;
/// The suffixes of the files that belong to a database, and must be renamed or removed with it.
const COMPANIONS: [&str; 4] = ["-journal", "-wal", "-shm", PENDING];

/// Whose a file is, going by the bytes of its header. SQLite is not asked, because it cannot read a
/// locked file, and may change another program's database just by opening it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The file is missing or empty.
    Nobody,
    Sidecar {
        format: i32,
    },
    AnotherProgram,
    /// The file is not a SQLite database, and nobody has it locked.
    Unknown,
}

/// This process's exclusive right to use a path. It lasts until it is dropped or the process ends.
pub struct LockedPath {
    pub path: PathBuf,
    /// The lock is on a separate file, so that it still holds after the database is renamed or
    /// removed.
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
        // SQLite's header has the application id at byte 68, and `user_version` at byte 60.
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
    /// Returns `None` if another process holds the lock.
    pub fn acquire(path: &Path) -> io::Result<Option<Self>> {
        let path = follow_links(path)?;
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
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

    /// Renames the database to `PATH.set-aside-N`, with the first free `N`, and returns that name.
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

    /// Removes the database, which works even on a full disk. The main file goes first: if a crash
    /// leaves only its journal behind, SQLite ignores that.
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
        // Unlock explicitly. Closing the file would not release the lock while a child process that
        // is just starting still has a copy of its descriptor.
        let _ = self.lock.unlock();
    }
}

/// Whether another process holds an `fcntl` lock, as SQLite takes, or an `flock` lock on the file.
pub fn is_locked(file: &File) -> bool {
    fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).is_ok_and(|holder| holder.is_some())
        || matches!(file.try_lock().map(|()| file.unlock()), Err(TryLockError::WouldBlock))
}

/// Options that open a file for writing, and create it for its owner alone if it is missing.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(false).mode(MODE);
    options
}

/// Returns the name that a symbolic link leads to, so that all names for one database share one
/// lock and one pending file. Unlike `canonicalize`, it works before the database exists.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path.pop();
        path.push(target);
    }
    Err(rustix::io::Errno::LOOP.into())
}

pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub fn absent_is_fine(outcome: io::Result<()>) -> io::Result<()> {
    outcome
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
