//! The thread that applies changes to the file, in order and in batches.

use std::{
    sync::{Weak, atomic::Ordering::SeqCst, mpsc::Receiver},
    time::Duration,
};

use tokio::sync::oneshot;

use super::{
    Inner, Loaded,
    database::{Database, Fault, Row},
};
use crate::{
    cache::{Clock, Credential, Key, ReadStamp, Tag, Time, Usage},
    tier::record::TimedRecord,
};

/// Bounds how long a write's note waits behind saves.
const MAX_BATCH: usize = 256;

pub enum Change {
    Put(Box<TimedRecord>, ReadStamp),
    Remove(Key),
    /// `None` revokes.
    Accept(Credential, Option<Time>),
    BeginWrite {
        id: u64,
        tags: Vec<Tag>,
    },
    FinishWrite {
        id: u64,
        happened: bool,
    },
    /// Notes the entries' use, and prunes the file.
    Tidy(Vec<(Key, Usage)>),
}

pub struct Job {
    pub change: Change,
    /// What it counts for in the queue's limit.
    pub weight: usize,
    pub done: Option<oneshot::Sender<()>>,
}

pub struct Writer {
    database: Database,
    clock: Clock,
    longest_ttl: Duration,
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
    pub fn new(database: Database, clock: Clock, longest_ttl: Duration) -> Self {
        Self { database, clock, longest_ttl }
    }

    /// If anything is damaged, the file is left as it was.
    pub fn load(&self, fingerprint: &Key) -> Result<Loaded, Fault> {
        let (now, wall) = (self.clock.now(), self.clock.wall());
        let time =
            |unix: i64| now.shifted(wall, Duration::from_millis(unix.max(0).cast_unsigned()));
        let entry = |row: Row| {
            let usage =
                Usage { used: time(row.used).min(now), hits: row.hits.max(0).cast_unsigned() };
            (
                TimedRecord {
                    record: row.record,
                    born: time(row.born),
                    expires: time(row.expires),
                },
                usage,
            )
        };
        self.database.transact(|database| {
            database.recover(fingerprint)?;
            self.prune()?;
            Ok(Loaded {
                entries: database.entries()?.into_iter().map(entry).collect(),
                tokens: database.tokens()?.into_iter().map(|(who, at)| (who, time(at))).collect(),
            })
        })
    }

    /// Runs until the queue is closed or the disk fails.
    pub fn run(self, queue: &Receiver<Job>, inner: &Weak<Inner>) {
        while let Ok(first) = queue.recv() {
            // Once the sidecar is gone, the file may be another's.
            let Some(inner) = inner.upgrade().filter(|inner| !inner.given_up.load(SeqCst)) else {
                return;
            };
            let batch: Vec<Job> =
                [first].into_iter().chain(queue.try_iter().take(MAX_BATCH - 1)).collect();
            if let Err(error) =
                self.database.transact(|_| batch.iter().try_for_each(|job| self.apply(&job.change)))
            {
                return inner.give_up(&error);
            }
            inner.queued.fetch_sub(batch.iter().map(|job| job.weight).sum(), SeqCst);
            drop(inner);
            for done in batch.into_iter().filter_map(|job| job.done) {
                let _ = done.send(());
            }
        }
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
            Change::Accept(credential, accepted) => {
                database.accept(credential, accepted.map(|time| self.unix(time)))
            }
            Change::BeginWrite { id, tags } => database.begin_write(*id, tags),
            Change::FinishWrite { id, happened } => database.finish_write(*id, *happened),
            Change::Tidy(uses) => {
                for (key, usage) in uses {
                    database.note_use(key, self.unix(usage.used), usage.hits.cast_signed())?;
                }
                self.prune()
            }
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
