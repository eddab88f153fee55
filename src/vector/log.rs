//! A collection's latest writes. A write only appends here, whatever the number of entries.

use std::{
    collections::{HashSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;

use super::Vector;

/// It also bounds the work of one lookup.
const MAX_CHANGES: usize = 2048;
/// Roughly what a change takes beside its contents.
const OVERHEAD: usize = 256;

/// A moment in a log. No two logs of a process have one in common.
pub type Position = u64;

pub struct Log {
    changes: VecDeque<(Position, Arc<Change>)>,
    /// It holds every change after this.
    tail: Position,
    head: Position,
    bytes: usize,
}

/// What one write did.
pub struct Changes {
    pub changes: Vec<Change>,
    /// An overlapping write can have put further rows in its way.
    pub selected_by_filter: bool,
}

pub struct Change {
    pub id: String,
    /// `None` if it is deleted.
    pub row: Option<Row>,
}

pub struct Row {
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
    /// Every write moves it.
    pub fn head(&self) -> Position {
        self.head
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The changes after `position`, oldest first, or `None` if the log has moved on.
    pub fn since(&self, position: Position) -> Option<impl Iterator<Item = &Arc<Change>>> {
        let first = self.changes.partition_point(|(at, _)| *at <= position);
        (position >= self.tail).then(|| self.changes.range(first..).map(|(_, change)| change))
    }

    /// Whether a write that began at `position` surely changed none of the rows logged since.
    /// If two writes change one row, the order of their reports says nothing of which won.
    pub fn is_apart(&self, position: Position, changes: &[Change]) -> bool {
        let ids: HashSet<&str> = changes.iter().map(|change| change.id.as_str()).collect();
        self.since(position).is_some_and(|mut logged| !logged.any(|one| ids.contains(&*one.id)))
    }

    pub fn append(&mut self, changes: Vec<Change>) {
        self.head = next_position();
        for change in changes {
            self.bytes += change.weight();
            self.changes.push_back((self.head, change.into()));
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

    fn forget_oldest(&mut self) {
        if let Some((position, change)) = self.changes.pop_front() {
            self.tail = position;
            self.bytes -= change.weight();
        }
    }
}

impl Change {
    fn weight(&self) -> usize {
        let row = |row: &Row| row.vector.dimensions() * 4 + row.metadata.len() + row.payload.len();
        OVERHEAD + self.id.len() + self.row.as_ref().map_or(0, row)
    }
}

fn next_position() -> Position {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}
