//! The logs of all collections, and the writes in flight to them.

use std::{collections::HashMap, time::Duration};

use lru::LruCache;
use tokio_util::sync::CancellationToken;

use crate::{
    cache::{Key, Time, lru},
    engine::WriteGuard,
    vector::{Change, Changes, Log, LogView, MetricCheck, Position},
};

const MAX_LOGS: usize = 1024;
const MAX_WRITES: usize = 1024;

pub struct Collections {
    logs: LruCache<Key, CollectionLog>,
    /// Kept apart from the logs, as a finding must outlast a write that drops its log.
    metrics: LruCache<Key, MetricCheck>,
    /// Kept apart from the logs, so that evicting a log never loses a write in flight.
    writes: HashMap<WriteId, OpenWrite>,
    /// The ids of writes that ended without having begun. Their beginning may still be on its way,
    /// and must then be refused, as nobody would end it.
    ended_early: LruCache<String, ()>,
    /// No search is served before this time. It is set when an unanswered write finds `writes` full.
    overflow_ends: Time,
    bytes: usize,
    max_bytes: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct WriteId {
    pub log: Key,
    pub id: String,
}

#[derive(Default)]
struct CollectionLog {
    log: Log,
    /// When the last of the entries that follow the log expires.
    needed_until: Time,
    dimensions: Option<usize>,
    /// The longest that this process has stood still since the log was made.
    longest_stall: Duration,
}

pub struct OpenWrite {
    /// It keeps other tenants' and replicas' searches of the collection from being served. An
    /// unanswered write has none, because the engine's quarantine does that instead.
    pub guard: Option<WriteGuard>,
    pub begun: Time,
    /// If the write is still open at this time, it counts as done.
    lapses: Time,
    /// Where the log stood when the write began.
    position: Position,
    /// Cancelled when the write is reported, to wake the lookups that wait for it.
    pub over: CancellationToken,
}

impl Collections {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            logs: lru(MAX_LOGS),
            metrics: lru(MAX_LOGS),
            writes: HashMap::new(),
            ended_early: lru(MAX_WRITES),
            overflow_ends: Time::default(),
            bytes: 0,
            max_bytes,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn head(&mut self, key: Key) -> Position {
        self.logged(key).log.head()
    }

    /// The changes after `position`, unless the log has forgotten some of them.
    pub fn since(&mut self, key: Key, position: Position) -> Option<LogView> {
        self.logs.get(&key)?.log.since(position)
    }

    pub fn whole_log(&mut self, key: Key) -> Option<LogView> {
        self.logs.get(&key)?.log.all()
    }

    pub fn metric(&mut self, key: Key) -> MetricCheck {
        self.metrics.get(&key).copied().unwrap_or_default()
    }

    /// Records what a result says of the collection's metric, and returns what is known now.
    pub fn note_metric(&mut self, key: Key, found: MetricCheck) -> MetricCheck {
        let known = self.metric(key);
        if found > known {
            self.metrics.put(key, found);
            // Earlier patches have put rows in by the wrong distances.
            if found == MetricCheck::Mismatch {
                self.drop_searches(key);
            }
        }
        found.max(known)
    }

    /// The size of the vectors in the cached searches.
    pub fn dimensions(&self, key: Key, now: Time) -> Option<usize> {
        self.logs.peek(&key).filter(|logged| now < logged.needed_until)?.dimensions
    }

    /// Whether some entry may be cached that a write's rows could patch.
    pub fn can_patch(&mut self, key: Key, now: Time) -> bool {
        self.logs.peek(&key).is_some_and(|logged| now < logged.needed_until)
            && self.metric(key) != MetricCheck::Mismatch
    }

    pub fn writes_to(&self, key: Key) -> impl Iterator<Item = &OpenWrite> {
        self.writes.iter().filter(move |(id, _)| id.log == key).map(|(_, write)| write)
    }

    /// Whether a write to this log has ended with no clear answer, and may yet take effect.
    pub fn is_quarantined(&self, key: Key, now: Time) -> bool {
        self.is_overflowing(now) || self.writes_to(key).any(|write| write.guard.is_none())
    }

    pub fn is_overflowing(&self, now: Time) -> bool {
        now < self.overflow_ends
    }

    /// Whether no write was in flight at any time since the log stood at `position`.
    pub fn is_undisturbed(&mut self, key: Key, position: Position) -> bool {
        self.head(key) == position && self.writes_to(key).next().is_none()
    }

    pub fn note_entry(&mut self, key: Key, expires: Time, dimensions: Option<usize>) {
        let logged = self.logged(key);
        logged.needed_until = logged.needed_until.max(expires);
        logged.dimensions = dimensions;
    }

    pub fn note_stall(&mut self, stall: Duration) {
        for (_, logged) in &mut self.logs {
            logged.longest_stall = logged.longest_stall.max(stall);
        }
    }

    pub fn has_stalled(&self, key: Key, for_over: Duration) -> bool {
        self.logs.peek(&key).is_some_and(|logged| logged.longest_stall > for_over)
    }

    /// Gives the guard back if the table is full, or the id is not new.
    pub fn begin(
        &mut self,
        id: WriteId,
        guard: WriteGuard,
        begun: Time,
        lapses: Time,
    ) -> Result<(), WriteGuard> {
        let is_new = !self.ended_early.contains(&id.id) && !self.writes.contains_key(&id);
        if !is_new || self.writes.len() >= MAX_WRITES {
            return Err(guard);
        }
        let (position, over) = (self.head(id.log), CancellationToken::new());
        self.writes.insert(id, OpenWrite { guard: Some(guard), begun, lapses, position, over });
        Ok(())
    }

    /// Logs a write's changes if they are known for sure, or else drops the searches.
    pub fn end(&mut self, id: &WriteId, changes: Option<Changes>) -> Option<WriteGuard> {
        let (key, write) = (id.log, self.take(id));
        let sure = changes.zip(write.as_ref()).filter(|(changes, write)| {
            match changes.selected_by_filter {
                _ if self.metric(key) == MetricCheck::Mismatch && !changes.changes.is_empty() => {
                    false
                }
                true => self.is_undisturbed(key, write.position),
                false => self.logged(key).log.is_disjoint(write.position, &changes.changes),
            }
        });
        match sure {
            Some((changes, _)) => self.append(key, changes.changes),
            None => self.drop_searches(key),
        }
        write?.guard
    }

    /// Keeps a write that may yet take effect in flight, until `lapses`.
    pub fn quarantine(&mut self, id: &WriteId, lapses: Time) -> Option<WriteGuard> {
        let guard = self.end(id, None);
        // All of a log's unanswered writes share one slot, under an id that no caller can give.
        let slot = WriteId { log: id.log, id: String::new() };
        if self.writes.len() < MAX_WRITES || self.writes.contains_key(&slot) {
            let (begun, over) = (Time::default(), CancellationToken::new());
            self.writes.insert(slot, OpenWrite { guard: None, begun, lapses, position: 0, over });
        } else {
            self.overflow_ends = lapses;
        }
        guard
    }

    /// Ends the writes that can no longer be running, and returns their guards.
    pub fn lapse(&mut self, now: Time) -> Vec<WriteGuard> {
        let lapsed: Vec<_> = self.writes.extract_if(|_, write| write.lapses <= now).collect();
        let end = |(id, write): (WriteId, OpenWrite)| {
            self.drop_searches(id.log);
            write.guard
        };
        lapsed.into_iter().filter_map(end).collect()
    }

    /// Forgets a log. That drops its searches, as no entry can catch up with the log that replaces it.
    pub fn drop_searches(&mut self, key: Key) {
        self.bytes -= self.logs.pop(&key).map_or(0, |logged| logged.log.bytes());
    }

    /// Frees the changes that no entry can need.
    pub fn sweep(&mut self, now: Time) {
        for (_, logged) in self.logs.iter_mut().filter(|(_, logged)| logged.needed_until <= now) {
            self.bytes -= logged.log.bytes();
            logged.log.shrink_to(0);
        }
    }

    fn take(&mut self, id: &WriteId) -> Option<OpenWrite> {
        let write = self.writes.remove(id);
        match &write {
            Some(write) => write.over.cancel(),
            None => drop(self.ended_early.put(id.id.clone(), ())),
        }
        write
    }

    fn append(&mut self, key: Key, changes: Vec<Change>) {
        let log = &mut self.logged(key).log;
        let before = log.bytes();
        log.append(changes);
        let after = log.bytes();
        self.bytes = self.bytes + after - before;
        // The least recently used logs give way first.
        for (_, CollectionLog { log, .. }) in self.logs.iter_mut().rev() {
            let Some(excess @ 1..) = self.bytes.checked_sub(self.max_bytes) else { break };
            self.bytes -= log.bytes();
            log.shrink_to(log.bytes().saturating_sub(excess));
            self.bytes += log.bytes();
        }
    }

    fn logged(&mut self, key: Key) -> &mut CollectionLog {
        if self.logs.len() == MAX_LOGS && !self.logs.contains(&key) {
            self.bytes -= self.logs.pop_lru().map_or(0, |(_, logged)| logged.log.bytes());
        }
        self.logs.get_or_insert_mut(key, CollectionLog::default)
    }
}
