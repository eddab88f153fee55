//! The thread that applies changes to the file, in order and in batches.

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

/// Bounds how long a write's note waits behind saves.
const MAX_BATCH: usize = 256;
/// Between tries, while another program has the file locked.
pub const BUSY_PAUSE: Duration = Duration::from_millis(100);

pub enum Change {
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
    /// Notes the entries' use, and prunes the file.
    Tidy(Vec<EntryUsage>),
}

pub struct Job {
    pub change: Change,
    /// What it counts for in the queue's limit. Zero if it must not be lost.
    pub weight: usize,
    pub done: Option<oneshot::Sender<()>>,
}

pub struct Writer {
    database: Database,
    pending: PendingFile,
    fingerprint: Key,
    /// Names the steady clock.
    boot: String,
    clock: Clock,
    longest_ttl: Duration,
    quarantine: Duration,
    /// Whether the file has been checked, and made to fit the settings.
    is_ready: bool,
    /// Whether the pending file may hold notes.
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

    /// If anything is damaged, the file is left as it was.
    pub fn load(&mut self) -> Result<SavedState, Fault> {
        self.database.prepare()?;
        // Another program's read holds up only the commit of such a transaction.
        let transaction = self.database.begin(TransactionBehavior::Deferred)?;
        self.catch_up()?;
        // The last run ended while these were in flight, so they may yet land.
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
            // Once the sidecar is gone, the file may be another's.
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
            // Tried first, as the check reads the whole file.
            drop(self.database.begin(TransactionBehavior::Exclusive)?);
            self.database.prepare()?;
        }
        let transaction = self.database.begin(TransactionBehavior::Exclusive)?;
        self.catch_up()?;
        batch.iter().try_for_each(|job| self.apply(&job.change))?;
        transaction.commit()?;
        self.caught_up()
    }

    /// Takes the jobs that must not be lost to the pending file. The others wait in `batch`.
    fn defer(&mut self, batch: &mut Vec<Job>) -> Result<Vec<Job>, Fault> {
        self.is_behind = true;
        let urgent: Vec<Job> = batch.extract_if(.., |job| job.weight == 0).collect();
        let notes: Vec<DurableChange> =
            urgent.iter().filter_map(|job| self.durable(&job.change)).collect();
        self.pending.append(&notes)?;
        Ok(urgent)
    }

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
            // A write that begins after this check is behind it in the queue, and so drops it.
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

    /// Rounds down, so that a deadline is never later for having been saved.
    fn unix(&self, time: Time) -> i64 {
        let (wall, now) = (self.clock.wall(), self.clock.now());
        (wall + time.since(now)).saturating_sub(now.since(time)).as_millis() as i64
    }
}
