//! Remembers the hits that the server has not seen, to replay them before a decision is recorded.
//!
//! The server attaches a token's recent searches and lookups to its next record, and links the
//! record to what they found. A hit would leave a gap there.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::cache::{Credential, Key, Time, lru};

/// The server forgets a trail's lines at this age.
const LINE_LIFE: Duration = Duration::from_secs(300);
/// A line this old may be forgotten by the time the record arrives.
const LINE_FADES: Duration = Duration::from_secs(270);
/// Roughly what a replay takes beside its request.
const REPLAY_OVERHEAD: usize = 256;
const MAX_EPOCHS: usize = 16_384;

pub struct Trails {
    state: Mutex<State>,
    /// The most replays that one record can be made to wait for.
    max_unseen: usize,
    max_bytes: usize,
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
    /// Tokens with a record under way, and the gate that their records replay behind.
    recording: HashMap<Credential, Arc<tokio::sync::Mutex<()>>>,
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
    pub idempotent: bool,
    hit: Time,
    seen: Option<Time>,
}

/// A record under way. While one is, nobody can tell which side of it a read reaches the server.
pub struct Recording<'a> {
    trails: &'a Trails,
    credential: Credential,
    pub gate: Arc<tokio::sync::Mutex<()>>,
}

impl Trails {
    pub fn new(entries: usize) -> Self {
        let state = State {
            pending: HashMap::new(),
            bytes: 0,
            last_sweep: Time::default(),
            epochs: lru(MAX_EPOCHS),
            seen: lru((entries * 2).max(4096)),
            next_epoch: 0,
            recording: HashMap::new(),
        };
        Self {
            state: Mutex::new(state),
            max_unseen: entries.max(512),
            max_bytes: (entries * 1024).max(8 << 20),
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

    /// Notes a hit. False if there is no room to, in which case it must be forwarded.
    pub fn note_hit(
        &self,
        credential: Credential,
        line: Key,
        serial: u64,
        request: &[u8],
        idempotent: bool,
        now: Time,
    ) -> bool {
        let state = &mut *self.state.lock();
        let seen =
            state.epochs.peek(&credential).and_then(|epoch| state.seen.peek(&(*epoch, line)));
        let seen = seen.filter(|seen| seen.serial == serial).map(|seen| seen.at);
        if let Some(pending) = state.pending.get_mut(&credential)
            && let Some(replay) = pending.lines.get_mut(&line)
        {
            replay.hit = now;
            if seen.is_none() && replay.seen.take().is_some() {
                pending.unseen += 1;
            }
            return true;
        }

        let has_room = |state: &State| {
            let unseen = state.pending.get(&credential).map_or(0, |pending| pending.unseen);
            state.bytes + weight(request) <= self.max_bytes
                && (seen.is_some() || unseen < self.max_unseen)
        };
        if !has_room(state) && now.since(state.last_sweep) >= Duration::from_secs(1) {
            state.sweep(now);
        }
        let fits = has_room(state);
        if fits {
            state.add(
                credential,
                PendingReplay {
                    line,
                    request: Bytes::copy_from_slice(request),
                    idempotent,
                    hit: now,
                    seen,
                },
            );
        }
        fits
    }

    pub fn begin_record(&self, credential: Credential) -> Recording<'_> {
        let mut state = self.state.lock();
        state.epochs.pop(&credential);
        let gate = state.recording.entry(credential).or_default().clone();
        Recording { trails: self, credential, gate }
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

    /// Keeps pending for the next try, when the record never reached the server.
    pub fn give_back(&self, pending: Vec<PendingReplay>) {
        let mut state = self.trails.state.lock();
        for replay in pending {
            state.add(self.credential, replay);
        }
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        let mut state = self.trails.state.lock();
        // Let go under the lock, so that the last of several records sees that it is the last.
        drop(std::mem::take(&mut self.gate));
        if state.recording.get(&self.credential).is_some_and(|gate| Arc::strong_count(gate) == 1) {
            state.recording.remove(&self.credential);
        }
    }
}

impl State {
    fn add(&mut self, credential: Credential, replay: PendingReplay) {
        let pending = self
            .pending
            .entry(credential)
            .or_insert_with(|| TokenReplays { lines: LruCache::unbounded(), unseen: 0 });
        self.bytes += weight(&replay.request);
        self.bytes -= pending.remove(&replay.line);
        pending.unseen += usize::from(replay.seen.is_none());
        pending.lines.put(replay.line, replay);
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
            refused +=
                usize::from(!trails.note_hit(credential, line, 1, &[0; 100], true, clock.now()));
        }
        let state = trails.state.lock();
        assert_eq!((state.epochs.len(), state.seen.len()), (MAX_EPOCHS, 4096));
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
