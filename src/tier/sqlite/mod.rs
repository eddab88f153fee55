//! Keeps entries over a restart, in a SQLite file that a thread of its own writes.
//!
//! Entries are saved in the background, and losing one costs only a miss. Writes need more care,
//! because no crash may bring back an entry that a write made stale:
//!
//! 1. Before a write is sent to the backend, its tags are committed to the `writes` table.
//! 2. When the write ends, the entries with those tags are deleted, along with its rows in
//!    `writes`.
//! 3. If the process dies in between, the next start finds those rows. It deletes the entries, and
//!    quarantines the tags, as the write may still land.
//!
//! While another program has the database locked, these changes go to a pending file beside it. If
//! they cannot be recorded at all, the database is removed, so that no later start loads it.

mod database;
mod file;
pub mod inspect;
mod pending;
mod saved;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    time::Duration,
};

use tokio::{sync::oneshot, task::spawn_blocking, time::timeout};

use self::{
    database::Fault,
    file::{LockedPath, Owner},
    pending::{DurableChange, PendingFile},
    writer::{BUSY_PAUSE, Job, Writer},
};
pub use self::{
    saved::{Quarantine, SavedEntry, SavedState},
    writer::Change,
};
use crate::{
    cache::Clock,
    config::Settings,
    stats::{Counter, Stats},
};

/// The queue holds at most this many optional changes, and about [`MAX_QUEUED_BYTES`] of them. Any
/// more are dropped.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// If one commit takes longer than this, persistence is given up, as writes wait for commits.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// How many more times the start tries to read a locked file, before it begins with an empty cache.
const BUSY_TRIES: usize = 10;

/// The engine's handle on the file. Dropping it ends the writer thread and abandons what is still
/// queued, so [`Self::commit`] something first if that matters.
pub struct Sqlite {
    jobs: mpsc::Sender<Job>,
    inner: Arc<SharedFile>,
    stats: Arc<Stats>,
}

/// The state that the handle shares with the writer thread.
struct SharedFile {
    file: LockedPath,
    /// The total weight of the optional changes in the queue. See [`Job::weight`].
    queued: AtomicUsize,
    /// Set once the file has failed and was removed. Nothing more is saved until the next start.
    given_up: AtomicBool,
}

/// A file that is ready for use, and what the last run left in it.
pub struct OpenFile {
    pub sqlite: Sqlite,
    pub saved: SavedState,
}

#[derive(Debug, thiserror::Error)]
#[error("{} (CSTP_QUERY_CACHE_PERSIST) is in use by another sidecar; give each its own file", .0.display())]
pub struct InUse(PathBuf);

impl Sqlite {
    /// Returns `None` if the settings name no file, or if the file cannot be used: the sidecar then
    /// runs without persistence. The only error is that another sidecar has the file.
    pub fn open(
        settings: &Settings,
        clock: &Clock,
        stats: Arc<Stats>,
    ) -> Result<Option<OpenFile>, InUse> {
        let Some(path) = &settings.persist else { return Ok(None) };
        let opened = match lock(path) {
            Ok(Some(file)) => Self::start(file, settings, clock, stats),
            Ok(None) => return Err(InUse(path.clone())),
            Err(fault) => Err(fault),
        };
        Ok(opened
            .inspect_err(|fault| {
                tracing::warn!(
                    "running without persistence: cannot use {}: {fault}",
                    path.display()
                )
            })
            .ok())
    }

    pub fn is_working(&self) -> bool {
        !self.inner.given_up.load(SeqCst)
    }

    /// Queues a change that freshness does not depend on, such as a new entry. It is dropped if the
    /// queue is full.
    pub fn queue_optional(&self, change: Change) {
        let weight = change.size().max(MAX_QUEUED_BYTES / MAX_QUEUED);
        let grow = |queued: usize| (queued < MAX_QUEUED_BYTES).then_some(queued + weight);
        match self.inner.queued.fetch_update(SeqCst, SeqCst, grow) {
            Ok(_) => drop(self.jobs.send(Job { change, weight, done: None })),
            Err(_) if self.is_working() => self.stats.count(Counter::SavesDropped),
            Err(_) => {}
        }
    }

    /// Queues a change that must not be dropped, and does not wait for it. These need no limit of
    /// their own, because each belongs to a write that was in flight.
    pub fn queue_required(&self, change: Change) {
        let _ = self.jobs.send(Job { change, weight: 0, done: None });
    }

    /// Returns once this change, and every required change before it, is on the disk. If that fails
    /// or takes too long, it removes the database instead, so the caller can go ahead either way.
    pub async fn commit(&self, change: Change) {
        if !self.is_working() {
            return;
        }
        let (done, committed) = oneshot::channel();
        let _ = self.jobs.send(Job { change, weight: 0, done: Some(done) });
        if !matches!(timeout(MAX_WAIT, committed).await, Ok(Ok(()))) {
            let inner = self.inner.clone();
            let _ = timeout(
                MAX_WAIT,
                spawn_blocking(move || inner.give_up(&"the disk does not answer")),
            )
            .await;
        }
    }

    fn start(
        file: LockedPath,
        settings: &Settings,
        clock: &Clock,
        stats: Arc<Stats>,
    ) -> Result<OpenFile, Fault> {
        let (writer, loaded) = match load(&file, settings, clock) {
            Err(Fault::Foreign) => return Err(Fault::Foreign),
            // The file is sound, but cannot be used now. It will miss this run's writes, so the
            // next start must not load its entries. Say so in the pending file, or failing that,
            // move the database away.
            Err(fault) if !fault.is_bad_content() => {
                let is_ours = matches!(Owner::of(&file.path), Ok(Owner::Sidecar { .. }));
                if PendingFile(file.pending_path()).append(&[DurableChange::Lost]).is_err()
                    && is_ours
                {
                    set_aside(&file, &fault)?;
                }
                return Err(fault);
            }
            Err(fault) => {
                set_aside(&file, &fault)?;
                load(&file, settings, clock)?
            }
            Ok(opened) => opened,
        };
        let inner = Arc::new(SharedFile {
            file,
            queued: AtomicUsize::new(0),
            given_up: AtomicBool::new(false),
        });
        let (jobs, queue) = mpsc::channel();
        let weak = Arc::downgrade(&inner);
        let thread = std::thread::Builder::new().name("persist".into());
        thread
            .spawn(move || writer.run(&queue, &weak))
            .inspect_err(|error| inner.give_up(error))?;
        Ok(OpenFile { sqlite: Self { jobs, inner, stats }, saved: loaded })
    }
}

impl SharedFile {
    /// Turns persistence off, and removes the database. The removal comes first: once `given_up` is
    /// set, writes go ahead unrecorded, and a crash must not leave a file that lacks them.
    fn give_up(&self, cause: &dyn std::fmt::Display) {
        if self.given_up.load(SeqCst) {
            return;
        }
        let path = self.file.path.display();
        match self.file.remove() {
            Ok(()) => tracing::warn!(
                "persistence is off until the next start, and {path} is removed: {cause}"
            ),
            Err(error) => tracing::error!(
                "remove {path} before the next start: it misses writes ({cause}; {error})"
            ),
        }
        self.given_up.store(true, SeqCst);
    }
}

/// Takes the lock on the path, or returns `None` if another sidecar holds it. The header is checked
/// first, so that no lock file is left beside another program's database.
fn lock(path: &Path) -> Result<Option<LockedPath>, Fault> {
    match Owner::of(path) {
        Ok(Owner::AnotherProgram) => Err(Fault::Foreign),
        Err(error) if !path.is_file() => Err(error.into()),
        _ => Ok(LockedPath::acquire(path)?),
    }
}

/// Opens the database and reads it. If it is ours but stays locked, this returns an empty state,
/// and the writer catches up once the lock ends.
fn load(
    file: &LockedPath,
    settings: &Settings,
    clock: &Clock,
) -> Result<(Writer, SavedState), Fault> {
    let owner = Owner::of(&file.path)?;
    let mut writer = Writer::open(file, settings, clock.clone())?;
    let mut loaded = writer.load();
    for _ in 0..BUSY_TRIES {
        if loaded.as_ref().is_err_and(Fault::is_busy) {
            std::thread::sleep(BUSY_PAUSE);
            loaded = writer.load();
        }
    }
    let loaded = match loaded {
        Err(fault) if fault.is_busy() && owner == (Owner::Sidecar { format: database::FORMAT }) => {
            tracing::warn!("{} is locked, so the cache starts empty", file.path.display());
            SavedState::default()
        }
        loaded => loaded?,
    };
    file.make_private()?;
    Ok((writer, loaded))
}

fn set_aside(file: &LockedPath, fault: &Fault) -> Result<(), Fault> {
    let target = file.set_aside().map_err(|error| Fault::Damaged(format!("{fault}; {error}")))?;
    tracing::warn!("{} is set aside as {}: {fault}", file.path.display(), target.display());
    Ok(())
}
