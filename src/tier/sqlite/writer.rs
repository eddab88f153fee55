//! Loads the database at the start, and then runs the thread that applies queued changes to it.
//!
//! The thread applies each batch of changes, in order, in one transaction. If another program has
//! the database locked, the changes that must survive a crash go to the pending file, and the rest
//! wait in memory. The next transaction that succeeds applies the pending file first.

use std::{
    fs, mem,
    sync::{
        Weak,
        atomic::Ordering::SeqCst,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::Duration,
};

use rusqlite::TransactionBehavior;
use tokio::sync::oneshot;

use super::{
    SavedState, SharedFile,
    database::{Database, Fault},
    file::LockedPath,
    pending::{DurableChange, PendingFile},
};
use crate::{
    cache::{Clock, Credential, EntryUsage, Key, ReadStamp, Tag, Time},
    config::Settings,
    tier::{fingerprint, record::TimedRecord},
};

/// The most changes taken from the queue for one transaction. A write waits for its batch to be
/// committed, so batches must stay short.
const MAX_BATCH: usize = 256;
/// The pause between tries while another program has the database locked.
pub const BUSY_PAUSE: Duration = Duration::from_millis(100);

/// Something to apply to the database.
pub enum Change {
    /// Saves an entry, if its stamp shows that no write has touched it by the time its turn comes.
    Put(Box<TimedRecord>, ReadStamp),
    Remove(Key),
    Accept(Credential, Time),
    Refuse(Credential, Time),
    BeginWrite {
        id: u64,
        tags: Vec<Tag>,
    },
    FinishWrite {
        id: u64,
        happened: bool,
        quarantine_ends: Option<Time>,
    },
    /// Saves when these entries were last used, and deletes what has expired or exceeds a limit.
    Tidy(Vec<EntryUsage>),
}

pub struct Job {
    pub change: Change,
    /// How many bytes the job counts for against the queue's limit. It is zero for a job that must
    /// never be dropped.
    pub weight: usize,
    /// Signalled once the change is on the disk.
    pub done: Option<oneshot::Sender<()>>,
}

pub struct Writer {
    database: Database,
    pending: PendingFile,
    fingerprint: Key,
    /// The kernel's id for this boot. Readings of the monotonic clock are comparable only within
    /// one boot.
    boot: String,
    clock: Clock,
    longest_ttl: Duration,
    quarantine: Duration,
    /// Whether the database has passed its integrity check, and has been cleared of anything saved
    /// under other settings. A lock at the start can delay both.
    is_ready: bool,
    /// Whether the pending file may hold changes that the database lacks.
    is_behind: bool,
}

impl Change {
    pub fn size(&self) -> usize {
        match self {
            Self::Put(timed, _) => timed.record.answer.body.len(),
            Self::Tidy(uses) => size_of_val(uses.as_slice()),
            _ => 0,
        }
    }
}

impl Writer {
    pub fn open(file: &LockedPath, settings: &Settings, clock: Clock) -> Result<Self, Fault> {
        file.create()?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id");
        Ok(Self {
            database: Database::open(&file.path, settings.max, settings.max_bytes)?,
            pending: PendingFile(file.pending_path()),
            fingerprint: fingerprint(settings),
            boot: boot.unwrap_or_else(|_| fastrand::u64(..).to_string()),
            clock,
            longest_ttl: settings.longest_ttl(),
            quarantine: settings.quarantine,
            is_ready: false,
            is_behind: true,
        })
    }

    /// Brings the database up to date and reads it, in one transaction. So if any part is damaged,
    /// the file is left exactly as it was.
    pub fn load(&mut self) -> Result<SavedState, Fault> {
        self.database.prepare()?;
        // A deferred transaction can do all its work while a backup is reading the file. Only its
        // commit fails then, and the entries can still be loaded.
        let transaction = self.database.begin(TransactionBehavior::Deferred)?;
        self.catch_up()?;
        // These writes were in flight when the last run ended. They may have happened or may still
        // land, so drop their entries and quarantine their tags.
        let quarantine_ends = Some(self.unix(self.clock.now() + self.quarantine));
        let unknown = |id| DurableChange::FinishWrite { id, happened: true, quarantine_ends };
        let notes: Vec<DurableChange> =
            self.database.open_writes()?.into_iter().map(unknown).collect();
        notes.iter().try_for_each(|note| self.database.apply(note))?;
        self.prune()?;
        let loaded = self.read()?;
        match transaction.commit().map_err(Fault::from) {
            Ok(()) => self.caught_up()?,
            Err(fault) if fault.is_busy() => self.pending.append(&notes)?,
            Err(fault) => return Err(fault),
        }
        Ok(loaded)
    }

    /// Runs until the queue is closed or the disk fails.
    pub fn run(mut self, queue: &Receiver<Job>, inner: &Weak<SharedFile>) {
        let mut batch = Vec::new();
        loop {
            match queue.recv_timeout(if self.is_behind { BUSY_PAUSE } else { Duration::MAX }) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => batch.extend(first.into_iter().chain(queue.try_iter()).take(MAX_BATCH)),
            }
            // Stop if the handle was dropped: the lock on the path went with it, so another sidecar
            // may be using the file by now.
            let Some(inner) = inner.upgrade().filter(|inner| !inner.given_up.load(SeqCst)) else {
                return;
            };
            let saved = match self.save(&batch) {
                Ok(()) => Ok(mem::take(&mut batch)),
                Err(fault) if fault.is_busy() => self.defer(&mut batch),
                Err(fault) => Err(fault),
            };
            let saved = match saved {
                Ok(saved) => saved,
                Err(fault) => return inner.give_up(&fault),
            };
            inner.queued.fetch_sub(saved.iter().map(|job| job.weight).sum(), SeqCst);
            drop(inner);
            for done in saved.into_iter().filter_map(|job| job.done) {
                let _ = done.send(());
            }
        }
    }

    fn save(&mut self, batch: &[Job]) -> Result<(), Fault> {
        if !self.is_ready {
            // `prepare` reads the whole file, so first make sure cheaply that the lock has ended.
            drop(self.database.begin(TransactionBehavior::Exclusive)?);
            self.database.prepare()?;
        }
        let transaction = self.database.begin(TransactionBehavior::Exclusive)?;
        self.catch_up()?;
        batch.iter().try_for_each(|job| self.apply(&job.change))?;
        transaction.commit()?;
        self.caught_up()
    }

    /// Handles a batch while the database is locked. It moves the jobs that must not be lost to the
    /// pending file, and returns them as done. The others stay in `batch` for the next try.
    fn defer(&mut self, batch: &mut Vec<Job>) -> Result<Vec<Job>, Fault> {
        self.is_behind = true;
        let urgent: Vec<Job> = batch.extract_if(.., |job| job.weight == 0).collect();
        let notes: Vec<DurableChange> =
            urgent.iter().filter_map(|job| self.durable(&job.change)).collect();
        self.pending.append(&notes)?;
        Ok(urgent)
    }

    /// Does what must come before any new change in a transaction: it checks the settings and the
    /// date, and applies the pending file.
    fn catch_up(&self) -> Result<(), Fault> {
        if !self.is_ready {
            self.database.adopt_settings(&self.fingerprint)?;
        }
        let steady = self.clock.now().since(Time::default());
        let offset = self.clock.wall().as_millis() as i64 - steady.as_millis() as i64;
        self.database.follow_date_change(&self.boot, offset)?;
        if self.is_behind {
            self.pending.read()?.iter().try_for_each(|note| self.database.apply(note))?;
        }
        Ok(())
    }

    /// Call this once the transaction with [`Self::catch_up`] has been committed.
    fn caught_up(&mut self) -> Result<(), Fault> {
        self.is_ready = true;
        if mem::take(&mut self.is_behind) {
            self.pending.clear()?;
        }
        Ok(())
    }

    fn read(&self) -> Result<SavedState, Fault> {
        let (now, wall) = (self.clock.now(), self.clock.wall());
        let time =
            |unix: i64| now.shifted(wall, Duration::from_millis(unix.max(0).cast_unsigned()));
        let mut saved = self.database.read(time)?;
        // If the date was set back, past events would seem to lie in the future, and a quarantine
        // would last longer than the setting allows.
        for entry in &mut saved.entries {
            entry.usage.used = entry.usage.used.min(now);
        }
        for event in saved.acceptances.iter_mut().chain(&mut saved.refusals) {
            event.at = event.at.min(now);
        }
        for quarantine in &mut saved.quarantines {
            quarantine.ends = quarantine.ends.min(now + self.quarantine);
        }
        Ok(saved)
    }

    fn apply(&self, change: &Change) -> rusqlite::Result<()> {
        let database = &self.database;
        match change {
            // Skip an entry that a write has touched. If a write begins just after this check, its
            // changes are later in the queue, and will delete the entry.
            Change::Put(_, stamp) if !stamp.is_current() => Ok(()),
            Change::Put(timed, _) => database.put(
                &timed.record,
                self.unix(timed.born),
                self.unix(timed.expires),
                self.unix(self.clock.now()),
            ),
            Change::Remove(key) => database.remove(key),
            Change::Accept(credential, asked) => database.accept(credential, self.unix(*asked)),
            Change::Tidy(uses) => {
                for EntryUsage { key, usage } in uses {
                    database.note_use(key, self.unix(usage.used), usage.hits.cast_signed())?;
                }
                self.prune()
            }
            Change::Refuse(..) | Change::BeginWrite { .. } | Change::FinishWrite { .. } => {
                self.durable(change).iter().try_for_each(|note| database.apply(note))
            }
        }
    }

    fn durable(&self, change: &Change) -> Option<DurableChange> {
        match *change {
            Change::Refuse(credential, at) => {
                Some(DurableChange::Refuse { credential: credential.0.0, at: self.unix(at) })
            }
            Change::BeginWrite { id, ref tags } => {
                Some(DurableChange::BeginWrite { id, tags: tags.iter().map(|tag| tag.0).collect() })
            }
            Change::FinishWrite { id, happened, quarantine_ends } => {
                let quarantine_ends = quarantine_ends.map(|ends| self.unix(ends));
                Some(DurableChange::FinishWrite { id, happened, quarantine_ends })
            }
            Change::Put(..) | Change::Remove(_) | Change::Accept(..) | Change::Tidy(_) => None,
        }
    }

    fn prune(&self) -> rusqlite::Result<()> {
        let now = self.unix(self.clock.now());
        self.database.prune(now + 1, now - self.longest_ttl.as_millis() as i64)
    }

    /// Converts a time to milliseconds since 1970. It rounds down, so that saving an entry never
    /// makes it expire later.
    fn unix(&self, time: Time) -> i64 {
        let (wall, now) = (self.clock.wall(), self.clock.now());
        (wall + time.since(now)).saturating_sub(now.since(time)).as_millis() as i64
    }
}
