//! A collection's latest writes.
//!
//! A write only appends here, so its cost does not grow with the number of entries. Each entry
//! remembers a position in the log, and catches up when it is next looked up.

use std::{
    collections::{HashSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;

use super::Vector;

/// Besides memory, this bounds the work of one lookup.
const MAX_CHANGES: usize = 2048;
/// Roughly what a change takes beside its contents.
const OVERHEAD: usize = 256;

/// A moment in a log. All logs of a process draw from one counter, so a new log starts after every
/// existing entry's position, and no entry can mistake it for the log that it was following.
pub type Position = u64;

pub struct Log {
    changes: VecDeque<Arc<LoggedChange>>,
    /// The log holds every change that came after this position.
    tail: Position,
    /// The position of the latest write.
    head: Position,
    bytes: usize,
}

/// A copy of the end of a log, which can be read with no lock held.
pub struct LogView {
    /// Every change after `tail`, oldest first.
    pub(super) changes: Vec<Arc<LoggedChange>>,
    pub tail: Position,
    pub head: Position,
}

pub(super) struct LoggedChange {
    pub position: Position,
    pub id: String,
    pub row: Option<WrittenRow>,
}

/// What one write did.
pub struct Changes {
    pub changes: Vec<Change>,
    /// The caller listed the rows that a filter matched before the write. If another write
    /// overlapped this one, the filter may then have matched more.
    pub selected_by_filter: bool,
}

pub struct Change {
    pub id: String,
    /// `None` if the row is deleted.
    pub row: Option<WrittenRow>,
}

pub struct WrittenRow {
    pub vector: Vector,
    /// A JSON object, or nothing.
    pub metadata: Bytes,
    pub payload: Bytes,
}

impl Default for Log {
    /// An empty log, which no existing entry can follow.
    fn default() -> Self {
        let start = next_position();
        Self { changes: VecDeque::new(), tail: start, head: start, bytes: 0 }
    }
}

impl Log {
    pub fn head(&self) -> Position {
        self.head
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The changes after `position`, or `None` if the log has forgotten some of them.
    pub fn since(&self, position: Position) -> Option<LogView> {
        let changes = self.after(position)?.cloned().collect();
        Some(LogView { changes, tail: position, head: self.head })
    }

    pub fn all(&self) -> Option<LogView> {
        self.since(self.tail)
    }

    /// Whether a write that began at `position` surely changed none of the rows logged since.
    /// If two writes change one row, the order of their reports says nothing of which won.
    pub fn is_disjoint(&self, position: Position, changes: &[Change]) -> bool {
        let ids: HashSet<&str> = changes.iter().map(|change| change.id.as_str()).collect();
        self.after(position).is_some_and(|mut logged| !logged.any(|one| ids.contains(&*one.id)))
    }

    pub fn append(&mut self, changes: Vec<Change>) {
        self.head = next_position();
        for Change { id, row } in changes {
            let change = LoggedChange { position: self.head, id, row };
            self.bytes += change.weight();
            self.changes.push_back(change.into());
        }
        while self.changes.len() > MAX_CHANGES {
            self.forget_oldest();
        }
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes {
            self.forget_oldest();
        }
    }

    fn after(&self, position: Position) -> Option<impl Iterator<Item = &Arc<LoggedChange>>> {
        let first = self.changes.partition_point(|change| change.position <= position);
        (position >= self.tail).then(|| self.changes.range(first..))
    }

    fn forget_oldest(&mut self) {
        if let Some(change) = self.changes.pop_front() {
            self.tail = change.position;
            self.bytes -= change.weight();
        }
    }
}

impl LoggedChange {
    fn weight(&self) -> usize {
        let row = |row: &WrittenRow| row.vector.bytes() + row.metadata.len() + row.payload.len();
        OVERHEAD + self.id.len() + self.row.as_ref().map_or(0, row)
    }
}

fn next_position() -> Position {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}
