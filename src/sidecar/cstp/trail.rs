//! Keeps track of the cache hits that the server's deliberation trail lacks.
//!
//! The server lists each token's searches and lookups, one line for each. When the token records a
//! decision, the server attaches the list to it and links the decision to what those reads found.
//! The server never sees a hit, so the hit has to be replayed: sent to the server after all.
//!
//! 1. A read that the server answers is noted as a [`SeenLine`] of the token's current [`Epoch`].
//! 2. A hit is noted as a [`PendingReplay`]. It needs no replay if the server has its line with the
//!    same [`Findings`], as a second line would add no link.
//! 3. If the token has recorded lately, the other hits are replayed in the background, so that its
//!    next record need not wait. Any other token costs the server nothing until it records.
//! 4. A record ends the epoch, and replays what is left. That includes a hit whose line the server
//!    had, but is about to forget.
//!
//! Whoever replays for a token holds that token's replay lock. Otherwise a record could pass a
//! replay that is on its way, and the line would be attached to the decision after it.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard, Semaphore};

use crate::{
    cache::{Answer, Credential, Key, Time, lru},
    json::Object,
    method::ReadMethod,
    policy::cstp::reply,
};

/// The server forgets a trail's lines at this age.
const LINE_LIFE: Duration = Duration::from_secs(300);
/// A line is relied on only up to this age, so that it is still there when a slow record arrives.
const LINE_RELIABLE: Duration = Duration::from_secs(270);
/// Roughly how many bytes a pending replay takes beside its request.
const REPLAY_OVERHEAD: usize = 256;
const MAX_TOKENS: usize = 16_384;
/// A token's hits are replayed in the background for this long after it has recorded.
const BACKGROUND_AFTER_RECORD: Duration = Duration::from_secs(3600);
const MAX_BACKGROUND: usize = 4;

pub struct Trails {
    state: Mutex<State>,
    /// The most hits of one token that the server may lack. A record may have to wait for them all.
    max_unseen: usize,
    max_bytes: usize,
    /// The places for background replays, of all tokens together.
    pub background: Semaphore,
}

struct State {
    /// Nothing is evicted from here, as that would lose a link. With no room, a hit is forwarded.
    pending: HashMap<Credential, TokenReplays>,
    /// The size of `pending`.
    bytes: usize,
    last_sweep: Time,
    /// Evicting from `epochs` or `seen` is safe, and costs only a needless replay.
    epochs: LruCache<Credential, Epoch>,
    seen: LruCache<(Epoch, Key), SeenLine>,
    next_epoch: u64,
    last_record: LruCache<Credential, Time>,
    /// How many records each token has under way, if any.
    recording: HashMap<Credential, usize>,
    /// The tokens for which a task is replaying in the background.
    in_background: HashSet<Credential>,
    replay_locks: HashMap<Credential, Weak<AsyncMutex<()>>>,
}

/// One stretch of one token's trail, from one record to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Epoch(u64);

/// Identifies what a read found. After a write, the same read may find other decisions, and its
/// line then adds other links. Most writes change nothing of the kind.
#[derive(Clone, Copy)]
pub struct Findings {
    /// The serial number of the stored answer.
    pub serial: u64,
    /// The digest of those parts of the answer that the server copies into a trail.
    pub digest: Key,
}

/// A line that the server has, from a read that was forwarded or replayed for the token.
#[derive(Clone, Copy)]
pub struct SeenLine {
    pub at: Time,
    pub findings: Findings,
}

/// The line that a hit would have left, had the server seen it.
#[derive(Clone, Copy)]
pub struct HitLine {
    pub line: Key,
    pub findings: Findings,
    /// The TTL of the read.
    pub ttl: Duration,
}

struct TokenReplays {
    /// They are in the order of their latest hits.
    lines: LruCache<Key, PendingReplay>,
    /// How many of the lines the server lacks.
    unseen: usize,
}

/// A hit that a record may need replayed.
pub struct PendingReplay {
    pub line: Key,
    pub request: ReplayRequest,
    pub findings: Findings,
    hit: Time,
    /// When the server got an equal line, if it has one.
    seen: Option<Time>,
}

/// The JSON-RPC request that leaves a hit's line in the trail.
pub struct ReplayRequest {
    pub method: ReadMethod,
    pub body: Bytes,
}

/// What is left to do about a hit once it has been noted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextStep {
    /// The server has the line, or the token has not recorded lately.
    Nothing,
    /// Replay it in the background.
    Replay,
    /// It could not be noted, so forward the read instead of serving the hit.
    Forward,
}

/// A record that is under way. Until it is dropped, nobody can tell whether a read of its token
/// reaches the server before or after it, so no line is noted as seen.
pub struct Recording<'a> {
    trails: &'a Trails,
    credential: Credential,
    pub replay_lock: Arc<AsyncMutex<()>>,
}

impl Findings {
    pub fn of(answer: &Answer) -> Self {
        // Only an answer that came from Redis or the disk has to be parsed here, and only once.
        let digest = answer.digest.get_or_init(|| {
            reply::trail_digest(&reply::decisions(&Object::parse(&answer.body).unwrap_or_default()))
        });
        Self { serial: answer.serial(), digest: *digest }
    }

    /// The serial numbers are compared too, because a replay may not find what its hit did. That
    /// is so for a hit on a reworded question, which would otherwise be replayed at every repeat.
    fn are_same(self, other: Self) -> bool {
        self.serial == other.serial || self.digest == other.digest
    }
}

impl Trails {
    pub fn new(entries: usize) -> Self {
        let state = State {
            pending: HashMap::new(),
            bytes: 0,
            last_sweep: Time::default(),
            epochs: lru(MAX_TOKENS),
            seen: lru((entries * 2).max(4096)),
            next_epoch: 0,
            last_record: lru(MAX_TOKENS),
            recording: HashMap::new(),
            in_background: HashSet::new(),
            replay_locks: HashMap::new(),
        };
        Self {
            state: Mutex::new(state),
            max_unseen: entries.max(512),
            max_bytes: (entries * 1024).max(8 << 20),
            background: Semaphore::new(MAX_BACKGROUND),
        }
    }

    /// The token's epoch, or `None` while it has a record under way. Take it before a read is sent,
    /// so that [`Self::note_seen`] can tell whether a record has emptied the trail since.
    pub fn epoch(&self, credential: Credential) -> Option<Epoch> {
        let state = &mut *self.state.lock();
        if state.recording.contains_key(&credential) {
            return None;
        }
        state.next_epoch += 1;
        Some(*state.epochs.get_or_insert(credential, || Epoch(state.next_epoch)))
    }

    /// Notes a read that the server has answered for this token.
    pub fn note_seen(&self, credential: &Credential, epoch: Epoch, line: Key, seen: SeenLine) {
        let state = &mut *self.state.lock();
        if state.epochs.peek(credential) != Some(&epoch) {
            return;
        }
        state.seen.put((epoch, line), seen);
        // A hit that came while the read was on its way may show a newer write. It stays pending.
        if let Some(pending) = state.pending.get_mut(credential)
            && let Some(replay) = pending.lines.peek(&line)
            && (replay.hit <= seen.at || replay.findings.are_same(seen.findings))
        {
            state.bytes -= pending.remove(&line);
        }
    }

    /// Notes a hit. `request` is called only if no hit on the same line is pending already.
    pub fn note_hit(
        &self,
        credential: Credential,
        HitLine { line, findings, ttl }: HitLine,
        request: impl FnOnce() -> Option<ReplayRequest>,
        now: Time,
    ) -> NextStep {
        let state = &mut *self.state.lock();
        // An old line does not stand for a new hit. The server would forget it long before it
        // would have forgotten the hit, and a record in between would have to wait for a replay.
        let stands_for_hit = |seen: &&SeenLine| {
            seen.findings.are_same(findings) && now < seen.at + ttl.min(LINE_RELIABLE)
        };
        let seen =
            state.epochs.peek(&credential).and_then(|epoch| state.seen.peek(&(*epoch, line)));
        let seen = seen.filter(stands_for_hit).map(|seen| seen.at);
        let is_recent = |record: &Time| now < *record + BACKGROUND_AFTER_RECORD;
        let is_due = seen.is_none() && state.last_record.peek(&credential).is_some_and(is_recent);
        let next = if is_due { NextStep::Replay } else { NextStep::Nothing };
        if let Some(pending) = state.pending.get_mut(&credential)
            && let Some(replay) = pending.lines.get_mut(&line)
        {
            (replay.hit, replay.findings) = (now, findings);
            if seen.is_none() && replay.seen.take().is_some() {
                pending.unseen += 1;
            }
            return next;
        }

        let Some(request) = request() else { return NextStep::Forward };
        let has_room = |state: &State| {
            let unseen = state.pending.get(&credential).map_or(0, |pending| pending.unseen);
            state.bytes + weight(&request) <= self.max_bytes
                && (seen.is_some() || unseen < self.max_unseen)
        };
        if !has_room(state) && now.since(state.last_sweep) >= Duration::from_secs(1) {
            state.sweep(now);
        }
        if !has_room(state) {
            return NextStep::Forward;
        }
        state.add(credential, PendingReplay { line, request, findings, hit: now, seen });
        next
    }

    /// Returns true if the token needs a background task and has none. The caller must then call
    /// [`Self::next_in_background`] until that returns `None`.
    pub fn start_background(&self, credential: Credential) -> bool {
        let mut state = self.state.lock();
        state.pending.get(&credential).is_some_and(|pending| pending.unseen > 0)
            && !state.recording.contains_key(&credential)
            && state.in_background.insert(credential)
    }

    /// Takes the oldest hit that the server lacks, with the lock to hold while it is replayed.
    /// Returning `None` ends the token's background task, as `may_go` does when it is false.
    pub fn next_in_background(
        &self,
        credential: Credential,
        may_go: bool,
        now: Time,
    ) -> Option<(PendingReplay, OwnedMutexGuard<()>)> {
        let state = &mut *self.state.lock();
        state.in_background.remove(&credential);
        if !may_go || state.recording.contains_key(&credential) {
            return None;
        }
        let turn = state.replay_lock(credential).try_lock_owned().ok()?;
        let pending = state.pending.get_mut(&credential)?;
        let is_due = |replay: &PendingReplay| replay.seen.is_none() && now < replay.hit + LINE_LIFE;
        let line = *pending.lines.iter().rev().find(|(_, replay)| is_due(replay))?.0;
        let replay = pending.lines.pop(&line)?;
        pending.unseen -= 1;
        state.bytes -= weight(&replay.request);
        state.in_background.insert(credential);
        Some((replay, turn))
    }

    /// Puts back hits that no record has taken. They are replayed before any later hit.
    pub fn give_back(&self, credential: Credential, unsent: Vec<PendingReplay>) {
        let mut state = self.state.lock();
        for replay in unsent.into_iter().rev() {
            let line = replay.line;
            // A newer hit on the same line may have come meanwhile. It must not be made older.
            let newer =
                state.pending.get(&credential).and_then(|pending| pending.lines.peek(&line));
            let replay = match newer {
                Some(&PendingReplay { hit, findings, .. }) => {
                    PendingReplay { hit, findings, seen: None, ..replay }
                }
                None => replay,
            };
            state.add(credential, replay).lines.demote(&line);
        }
    }

    pub fn begin_record(&self, credential: Credential, now: Time) -> Recording<'_> {
        let mut state = self.state.lock();
        state.epochs.pop(&credential);
        state.last_record.put(credential, now);
        *state.recording.entry(credential).or_default() += 1;
        Recording { trails: self, credential, replay_lock: state.replay_lock(credential) }
    }

    /// Frees the hits that the server would have forgotten by now.
    pub fn sweep(&self, now: Time) {
        self.state.lock().sweep(now);
    }
}

impl Recording<'_> {
    /// Takes the hits that would be in the record's trail with no cache, oldest first.
    pub fn take_pending(&self, now: Time) -> Vec<PendingReplay> {
        let mut state = self.trails.state.lock();
        let Some(pending) = state.pending.remove(&self.credential) else { return Vec::new() };
        let mut pending: Vec<PendingReplay> =
            pending.lines.into_iter().map(|(_, replay)| replay).collect();
        state.bytes -= pending.iter().map(|replay| weight(&replay.request)).sum::<usize>();
        pending.retain(|replay| now < replay.hit + LINE_LIFE);
        pending
    }
}

impl PendingReplay {
    /// Whether the server has an equal line, and will still have it when a record sent now arrives.
    pub fn is_in_trail(&self, now: Time) -> bool {
        self.seen.is_some_and(|seen| now < seen + LINE_RELIABLE)
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        let mut state = self.trails.state.lock();
        match state.recording.get_mut(&self.credential) {
            Some(records @ 2..) => *records -= 1,
            _ => drop(state.recording.remove(&self.credential)),
        }
    }
}

impl State {
    fn add(&mut self, credential: Credential, replay: PendingReplay) -> &mut TokenReplays {
        let pending = self
            .pending
            .entry(credential)
            .or_insert_with(|| TokenReplays { lines: LruCache::unbounded(), unseen: 0 });
        self.bytes += weight(&replay.request);
        self.bytes -= pending.remove(&replay.line);
        pending.unseen += usize::from(replay.seen.is_none());
        pending.lines.put(replay.line, replay);
        pending
    }

    fn replay_lock(&mut self, credential: Credential) -> Arc<AsyncMutex<()>> {
        let lock = self.replay_locks.get(&credential).and_then(Weak::upgrade).unwrap_or_default();
        // Unused locks are removed only once they outnumber those in use, which keeps this cheap.
        if self.replay_locks.len() > 2 * (self.recording.len() + MAX_BACKGROUND) {
            self.replay_locks.retain(|_, lock| lock.strong_count() > 0);
        }
        self.replay_locks.insert(credential, Arc::downgrade(&lock));
        lock
    }

    fn sweep(&mut self, now: Time) {
        self.last_sweep = now;
        self.pending.retain(|_, pending| {
            while let Some((&line, _)) =
                pending.lines.peek_lru().filter(|(_, replay)| now >= replay.hit + LINE_LIFE)
            {
                self.bytes -= pending.remove(&line);
            }
            !pending.lines.is_empty()
        });
    }
}

impl TokenReplays {
    /// Returns how many bytes that frees.
    fn remove(&mut self, line: &Key) -> usize {
        let Some(replay) = self.lines.pop(line) else { return 0 };
        self.unseen -= usize::from(replay.seen.is_none());
        weight(&replay.request)
    }
}

fn weight(request: &ReplayRequest) -> usize {
    request.body.len() + REPLAY_OVERHEAD
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Clock;

    #[test]
    fn ever_new_tokens_and_reads_do_not_grow_the_tables() {
        let (trails, clock) = (Trails::new(100), Clock::manual());
        let mut refused = 0;
        for n in 0..50_000_u32 {
            let line = Key::of(&[&n.to_le_bytes()]);
            let credential = Credential(line);
            let seen = SeenLine { at: clock.now(), findings: Findings { serial: 0, digest: line } };
            trails.note_seen(&credential, trails.epoch(credential).unwrap(), line, seen);
            let findings = Findings { serial: 1, digest: Key([0; 16]) };
            let hit = HitLine { line, findings, ttl: LINE_LIFE };
            let body = Bytes::from_static(&[0; 100]);
            let request = || Some(ReplayRequest { method: ReadMethod::Query, body });
            let next = trails.note_hit(credential, hit, request, clock.now());
            refused += usize::from(next == NextStep::Forward);
        }
        let state = trails.state.lock();
        assert_eq!((state.epochs.len(), state.seen.len()), (MAX_TOKENS, 4096));
        assert!(
            state.bytes <= trails.max_bytes
                && state.pending.len() == 50_000 - refused
                && refused > 0
        );
        drop(state);

        clock.advance(LINE_LIFE);
        trails.sweep(clock.now());
        assert_eq!(trails.state.lock().bytes, 0);
    }
}
