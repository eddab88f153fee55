//! A cached answer: the backend's bytes, and the little that a hit needs to know about them.

use std::{
    any::Any,
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;

use super::Key;

#[derive(Debug)]
pub struct Answer {
    pub body: Bytes,
    /// Set if the body is a "not found".
    pub negative: bool,
    /// The part of the body that repeats the question's text. A hit puts its own caller's text
    /// there, because callers with different wordings can share one answer.
    pub echo: Option<Range<usize>>,
    /// How long the answer took to fetch, which is the time that each hit saves.
    pub cost: Duration,
    /// How long the entry may go unused before it is dropped. If `None`, the store's own limit
    /// applies.
    pub idle: Option<Duration>,
    /// If set, the entry never evicts an ordinary one, and is evicted first.
    pub low_priority: bool,
    /// The body in another encoding, such as protobuf. The first hit that needs it fills it in.
    pub encoded: OnceLock<Bytes>,
    /// A policy's digest of the body, kept here so that no hit has to parse the body again.
    pub digest: OnceLock<Key>,
    /// An answer that never leaves this process may be a value of any type instead of a body. The
    /// value adds its own size to [`super::Store::shared_bytes`].
    pub value: Option<Arc<dyn Any + Send + Sync>>,
    serial: u64,
}

impl Answer {
    /// Copies the body, because a slice of it would keep its connection's whole read buffer alive.
    pub fn new(body: &[u8], cost: Duration) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            body: Bytes::copy_from_slice(body),
            negative: false,
            echo: None,
            cost,
            idle: None,
            low_priority: false,
            encoded: OnceLock::new(),
            digest: OnceLock::new(),
            value: None,
            serial: NEXT.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub fn negative(mut self, negative: bool) -> Self {
        self.negative = negative;
        self
    }

    pub fn retained(self, idle: Option<Duration>, low_priority: bool) -> Self {
        Self { idle, low_priority, ..self }
    }

    /// Sets [`Self::echo`], unless the range is outside the body.
    pub fn echoing(mut self, echo: Option<Range<usize>>) -> Self {
        self.echo = echo.filter(|range| self.body.get(range.clone()).is_some());
        self
    }

    /// A number that is unique in this process. It tells this answer from a later one to the same
    /// question.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// Returns the body in three parts, with this caller's `text` in place of [`Self::echo`].
    pub fn parts<'a>(&'a self, text: &'a [u8]) -> [&'a [u8]; 3] {
        match &self.echo {
            Some(echo) => [&self.body[..echo.start], text, &self.body[echo.end..]],
            None => [&self.body, &[], &[]],
        }
    }
}
