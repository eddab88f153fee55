//! Remembers the hits that the server has not seen, to replay them before a decision is recorded.
//!
//! The server attaches a token's recent searches and lookups to its next record, and links the
//! record to what they found. A hit would leave a gap there.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::cache::{Credential, Key, Time};

/// The server forgets a trail's lines at this age.
const LINE_LIFE: Duration = Duration::from_secs(300);
/// A line this old may be forgotten by the time the record arrives.
const LINE_FADES: Duration = Duration::from_secs(270);
/// Roughly what a debt takes beside its request.
const DEBT_OVERHEAD: usize = 256;
const MAX_EPOCHS: usize = 16_384;

pub struct Trails {
    state: Mutex<State>,
    /// The most replays that one record can be made to wait for.
    max_unseen: usize,
    max_seen: usize,
    max_bytes: usize,
}

struct State {
    /// Never evicted, as that would lose a link. With no room, a hit is forwarded instead.
    debts: HashMap<Credential, Debts>,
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

struct Debts {
    lines: LruCache<Key, Debt>,
    unseen: usize,
}

/// A hit that a record may need replayed.
pub struct Debt {
    pub line: Key,
    pub request: Bytes,
    pub repeatable: bool,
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
            debts: HashMap::new(),
            bytes: 0,
            last_sweep: Time::default(),
            epochs: LruCache::unbounded(),
            seen: LruCache::unbounded(),
            next_epoch: 0,
            recording: HashMap::new(),
        };
        Self {
            state: Mutex::new(state),
            max_unseen: entries.max(512),
            max_seen: (entries * 2).max(4096),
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
        let epoch = *state.epochs.get_or_insert(credential, || Epoch(state.next_epoch));
        if state.epochs.len() > MAX_EPOCHS {
            state.epochs.pop_lru();
        }
        Some(epoch)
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
        if state.seen.len() > self.max_seen {
            state.seen.pop_lru();
        }
        state.bytes -= state.debts.get_mut(credential).map_or(0, |debts| debts.remove(&line));
    }

    /// Notes a hit. False if there is no room to, in which case it must be forwarded.
    pub fn absorb(
        &self,
        credential: Credential,
        line: Key,
        serial: u64,
        request: &[u8],
        repeatable: bool,
        now: Time,
    ) -> bool {
        let state = &mut *self.state.lock();
        let seen =
            state.epochs.peek(&credential).and_then(|epoch| state.seen.peek(&(*epoch, line)));
        let seen = seen.filter(|seen| seen.serial == serial).map(|seen| seen.at);
        if let Some(debts) = state.debts.get_mut(&credential)
            && let Some(debt) = debts.lines.get_mut(&line)
        {
            debt.hit = now;
            if seen.is_none() && debt.seen.take().is_some() {
                debts.unseen += 1;
            }
            return true;
        }

        let has_room = |state: &State| {
            let unseen = state.debts.get(&credential).map_or(0, |debts| debts.unseen);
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
                Debt { line, request: Bytes::copy_from_slice(request), repeatable, hit: now, seen },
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
    pub fn take_debts(&self, now: Time) -> Vec<Debt> {
        let mut state = self.trails.state.lock();
        let Some(debts) = state.debts.remove(&self.credential) else { return Vec::new() };
        let mut debts: Vec<Debt> = debts.lines.into_iter().map(|(_, debt)| debt).collect();
        state.bytes -= debts.iter().map(|debt| weight(&debt.request)).sum::<usize>();
        debts.retain(|debt| {
            now < debt.hit + LINE_LIFE && debt.seen.is_none_or(|seen| now >= seen + LINE_FADES)
        });
        debts
    }

    /// Keeps debts for the next try, when the record never reached the server.
    pub fn give_back(&self, debts: Vec<Debt>) {
        let mut state = self.trails.state.lock();
        for debt in debts {
            state.add(self.credential, debt);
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
    fn add(&mut self, credential: Credential, debt: Debt) {
        let debts = self
            .debts
            .entry(credential)
            .or_insert_with(|| Debts { lines: LruCache::unbounded(), unseen: 0 });
        self.bytes += weight(&debt.request);
        self.bytes -= debts.remove(&debt.line);
        debts.unseen += usize::from(debt.seen.is_none());
        debts.lines.put(debt.line, debt);
    }

    fn sweep(&mut self, now: Time) {
        self.last_sweep = now;
        self.debts.retain(|_, debts| {
            while let Some((&line, _)) =
                debts.lines.peek_lru().filter(|(_, debt)| now >= debt.hit + LINE_LIFE)
            {
                self.bytes -= debts.remove(&line);
            }
            !debts.lines.is_empty()
        });
    }
}

impl Debts {
    /// Returns the weight freed.
    fn remove(&mut self, line: &Key) -> usize {
        let Some(debt) = self.lines.pop(line) else { return 0 };
        self.unseen -= usize::from(debt.seen.is_none());
        weight(&debt.request)
    }
}

fn weight(request: &[u8]) -> usize {
    request.len() + DEBT_OVERHEAD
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
                usize::from(!trails.absorb(credential, line, 1, &[0; 100], true, clock.now()));
        }
        let state = trails.state.lock();
        assert_eq!((state.epochs.len(), state.seen.len()), (MAX_EPOCHS, trails.max_seen));
        assert!(
            state.bytes <= trails.max_bytes && state.debts.len() == 50_000 - refused && refused > 0
        );
        drop(state);

        clock.advance(LINE_LIFE);
        trails.sweep(clock.now());
        assert_eq!(trails.state.lock().bytes, 0);
    }
}
