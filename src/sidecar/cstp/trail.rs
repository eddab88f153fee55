//! Remembers the hits that the server has not seen, to replay them before a decision is recorded.
//!
//! The server attaches a token's recent searches and lookups to its next record, and links the
//! record to what they found. A hit would leave a gap there. A token that records has its hits
//! replayed in the background; any other costs the server nothing until it does.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Mutex as Gate, OwnedMutexGuard, Semaphore};

use crate::{
    cache::{Credential, Key, Time, lru},
    method::ReadMethod,
};

/// The server forgets a trail's lines at this age.
const LINE_LIFE: Duration = Duration::from_secs(300);
/// A line this old may be forgotten by the time the record arrives.
const LINE_FADES: Duration = Duration::from_secs(270);
/// Roughly what a replay takes beside its request.
const REPLAY_OVERHEAD: usize = 256;
const MAX_TOKENS: usize = 16_384;
/// A token counts as one that records for this long after it did.
const RECORDS_FOR: Duration = Duration::from_secs(3600);
const MAX_BACKGROUND: usize = 4;

pub struct Trails {
    state: Mutex<State>,
    /// The most replays that one record can be made to wait for.
    max_unseen: usize,
    max_bytes: usize,
    /// The places for background replays, of all tokens together.
    pub background: Semaphore,
}

struct State {
    /// Never evicted, as that would lose a link. With no room, a hit is forwarded instead.
    pending: HashMap<Credential, TokenReplays>,
    bytes: usize,
    last_sweep: Time,
    /// Forgetting either of these two costs only a needless replay.
    epochs: LruCache<Credential, Epoch>,
    seen: LruCache<(Epoch, Key), Seen>,
    next_epoch: u64,
    last_record: LruCache<Credential, Time>,
    /// How many records each token has under way, if any.
    recording: HashMap<Credential, usize>,
    /// Tokens with a task at work on their replays.
    in_background: HashSet<Credential>,
    /// Whoever replays for a token holds its gate, so the lines keep their order and their record.
    gates: HashMap<Credential, Weak<Gate<()>>>,
}

/// One stretch of one token's trail, from a record to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Epoch(u64);

/// A line that the server has, from the token's own forwarded read.
#[derive(Clone, Copy)]
struct Seen {
    at: Time,
    /// Another answer to the same read may hold other decisions, and so add other links.
    serial: u64,
}

struct TokenReplays {
    lines: LruCache<Key, PendingReplay>,
    unseen: usize,
}

/// A hit that a record may need replayed.
pub struct PendingReplay {
    pub line: Key,
    pub request: Bytes,
    pub method: ReadMethod,
    /// Of the answer that the hit got.
    pub serial: u64,
    hit: Time,
    seen: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Noted {
    /// The server has the line, or the token does not record.
    Kept,
    /// It should be replayed in the background.
    Due,
    /// It must be forwarded.
    NoRoom,
}

/// A record under way. While one is, nobody can tell which side of it a read reaches the server.
pub struct Recording<'a> {
    trails: &'a Trails,
    credential: Credential,
    pub gate: Arc<Gate<()>>,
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
            gates: HashMap::new(),
        };
        Self {
            state: Mutex::new(state),
            max_unseen: entries.max(512),
            max_bytes: (entries * 1024).max(8 << 20),
            background: Semaphore::new(MAX_BACKGROUND),
        }
    }

    /// Taken before a read is forwarded, for [`Self::forwarded`].
    pub fn epoch(&self, credential: Credential) -> Option<Epoch> {
        let state = &mut *self.state.lock();
        if state.recording.contains_key(&credential) {
            return None;
        }
        state.next_epoch += 1;
        Some(*state.epochs.get_or_insert(credential, || Epoch(state.next_epoch)))
    }

    /// Notes a read that the server answered for this token.
    pub fn forwarded(
        &self,
        credential: &Credential,
        epoch: Epoch,
        line: Key,
        serial: u64,
        asked: Time,
    ) {
        let state = &mut *self.state.lock();
        if state.epochs.peek(credential) != Some(&epoch) {
            return;
        }
        state.seen.put((epoch, line), Seen { at: asked, serial });
        state.bytes -= state.pending.get_mut(credential).map_or(0, |pending| pending.remove(&line));
    }

    /// `replay` makes the request that leaves the hit's line.
    pub fn note_hit(
        &self,
        credential: Credential,
        line: Key,
        serial: u64,
        replay: impl FnOnce() -> Option<(ReadMethod, Bytes)>,
        now: Time,
    ) -> Noted {
        let state = &mut *self.state.lock();
        let seen =
            state.epochs.peek(&credential).and_then(|epoch| state.seen.peek(&(*epoch, line)));
        let seen = seen.filter(|seen| seen.serial == serial).map(|seen| seen.at);
        let records = |last: &Time| now < *last + RECORDS_FOR;
        let is_due = seen.is_none() && state.last_record.peek(&credential).is_some_and(records);
        let noted = if is_due { Noted::Due } else { Noted::Kept };
        if let Some(pending) = state.pending.get_mut(&credential)
            && let Some(replay) = pending.lines.get_mut(&line)
        {
            (replay.hit, replay.serial) = (now, serial);
            if seen.is_none() && replay.seen.take().is_some() {
                pending.unseen += 1;
            }
            return noted;
        }

        let Some((method, request)) = replay() else { return Noted::NoRoom };
        let has_room = |state: &State| {
            let unseen = state.pending.get(&credential).map_or(0, |pending| pending.unseen);
            state.bytes + weight(&request) <= self.max_bytes
                && (seen.is_some() || unseen < self.max_unseen)
        };
        if !has_room(state) && now.since(state.last_sweep) >= Duration::from_secs(1) {
            state.sweep(now);
        }
        if !has_room(state) {
            return Noted::NoRoom;
        }
        state.add(credential, PendingReplay { line, request, method, serial, hit: now, seen });
        noted
    }

    /// True if the caller is to call [`Self::next_in_background`] until that gives no more.
    pub fn start_background(&self, credential: Credential) -> bool {
        let mut state = self.state.lock();
        state.pending.get(&credential).is_some_and(|pending| pending.unseen > 0)
            && !state.recording.contains_key(&credential)
            && state.in_background.insert(credential)
    }

    /// Takes the oldest hit that the server lacks, with the gate to hold while it is replayed.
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
        let turn = state.gate(credential).try_lock_owned().ok()?;
        let pending = state.pending.get_mut(&credential)?;
        let is_due = |replay: &PendingReplay| replay.seen.is_none() && now < replay.hit + LINE_LIFE;
        let line = *pending.lines.iter().rev().find(|(_, replay)| is_due(replay))?.0;
        let replay = pending.lines.pop(&line)?;
        pending.unseen -= 1;
        state.bytes -= weight(&replay.request);
        state.in_background.insert(credential);
        Some((replay, turn))
    }

    /// Keeps replays that the server did not get for the next try, before any later hits.
    pub fn give_back(&self, credential: Credential, unsent: Vec<PendingReplay>) {
        let mut state = self.state.lock();
        for replay in unsent.into_iter().rev() {
            let line = replay.line;
            state.add(credential, replay).lines.demote(&line);
        }
    }

    pub fn begin_record(&self, credential: Credential, now: Time) -> Recording<'_> {
        let mut state = self.state.lock();
        state.epochs.pop(&credential);
        state.last_record.put(credential, now);
        *state.recording.entry(credential).or_default() += 1;
        Recording { trails: self, credential, gate: state.gate(credential) }
    }

    pub fn sweep(&self, now: Time) {
        self.state.lock().sweep(now);
    }
}

impl Recording<'_> {
    /// Takes the hits that the record would have had in its trail and will not, oldest first.
    pub fn take_pending(&self, now: Time) -> Vec<PendingReplay> {
        let mut state = self.trails.state.lock();
        let Some(pending) = state.pending.remove(&self.credential) else { return Vec::new() };
        let mut pending: Vec<PendingReplay> =
            pending.lines.into_iter().map(|(_, replay)| replay).collect();
        state.bytes -= pending.iter().map(|replay| weight(&replay.request)).sum::<usize>();
        pending.retain(|replay| {
            now < replay.hit + LINE_LIFE && replay.seen.is_none_or(|seen| now >= seen + LINE_FADES)
        });
        pending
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

    fn gate(&mut self, credential: Credential) -> Arc<Gate<()>> {
        let gate = self.gates.get(&credential).and_then(Weak::upgrade).unwrap_or_default();
        // As often as keeps the cost of each call constant.
        if self.gates.len() > 2 * (self.recording.len() + MAX_BACKGROUND) {
            self.gates.retain(|_, gate| gate.strong_count() > 0);
        }
        self.gates.insert(credential, Arc::downgrade(&gate));
        gate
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
    /// Returns the weight freed.
    fn remove(&mut self, line: &Key) -> usize {
        let Some(replay) = self.lines.pop(line) else { return 0 };
        self.unseen -= usize::from(replay.seen.is_none());
        weight(&replay.request)
    }
}

fn weight(request: &[u8]) -> usize {
    request.len() + REPLAY_OVERHEAD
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
            trails.forwarded(&credential, trails.epoch(credential).unwrap(), line, 0, clock.now());
            let replay = || Some((ReadMethod::Query, Bytes::from_static(&[0; 100])));
            refused += usize::from(
                trails.note_hit(credential, line, 1, replay, clock.now()) == Noted::NoRoom,
            );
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
