//! The warm restart: entries are saved to a SQLite file by a thread of its own.
//!
//! A write's tags are on the disk before the write is sent, and the next start drops whatever they
//! touch. So no crash brings an invalidated entry back. While another program has the database
//! locked, such notes go to a file beside it. If they cannot be written at all, it is removed.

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

/// Changes that may be lost wait in a queue of this length, holding at most this many bytes.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// A disk that takes longer than this over one commit is given up.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// How often the start tries again to read a file that is locked, before it goes on without.
const BUSY_TRIES: usize = 10;

/// Dropping it ends the thread, once the queue is written.
pub struct Sqlite {
    jobs: mpsc::Sender<Job>,
    inner: Arc<SharedFile>,
    stats: Arc<Stats>,
}

struct SharedFile {
    file: LockedPath,
    /// The weight of the queued changes that may be lost.
    queued: AtomicUsize,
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
    /// `None` if no file is set, or it cannot be used: a bad disk costs only persistence.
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

    /// Queues a change whose loss costs only a miss after the next start.
    pub fn queue_optional(&self, change: Change) {
        let weight = change.size().max(MAX_QUEUED_BYTES / MAX_QUEUED);
        let grow = |queued: usize| (queued < MAX_QUEUED_BYTES).then_some(queued + weight);
        match self.inner.queued.fetch_update(SeqCst, SeqCst, grow) {
            Ok(_) => drop(self.jobs.send(Job { change, weight, done: None })),
            Err(_) if self.is_working() => self.stats.count(Counter::SavesDropped),
            Err(_) => {}
        }
    }

    /// Queues a change that must not be dropped. The writes in flight bound their number.
    pub fn queue_required(&self, change: Change) {
        let _ = self.jobs.send(Job { change, weight: 0, done: None });
    }

    /// Returns once the change and all before it are on the disk, or else the file is gone.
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
            // Left as it is, it would miss this run's writes and could be loaded by the next.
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
    /// Writes go ahead unrecorded once `given_up` is set, so the file must be gone by then.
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

/// `None` if another sidecar has it. Not even a lock file is put beside another program's.
fn lock(path: &Path) -> Result<Option<LockedPath>, Fault> {
    match Owner::of(path) {
        Ok(Owner::AnotherProgram) => Err(Fault::Foreign),
        Err(error) if !path.is_file() => Err(error.into()),
        _ => Ok(LockedPath::acquire(path)?),
    }
}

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
