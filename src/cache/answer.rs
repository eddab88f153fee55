//! What is stored: bytes, and the little that a hit needs to know about them.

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
    /// The body says that what was asked for does not exist.
    pub negative: bool,
    /// The part of the body that repeats the caller's text. Each caller gets its own there.
    pub echo: Option<Range<usize>>,
    /// What the work took, and so what a hit saves.
    pub cost: Duration,
    /// How long it may go unused, in place of the store's own limit.
    pub idle: Option<Duration>,
    /// It takes free room only, and is evicted before any other.
    pub low_priority: bool,
    /// The body in a front door's own encoding, made by the first hit that needs it.
    pub encoded: OnceLock<Bytes>,
    /// A policy's digest of the body, kept here so that no hit has to parse the body again.
    pub digest: OnceLock<Key>,
    /// An answer that never leaves this process may be a value of any type instead of a body. The
    /// value adds its own size to [`super::Store::shared_bytes`].
    pub value: Option<Arc<dyn Any + Send + Sync>>,
    serial: u64,
}

impl Answer {
    /// Copies the body, as a slice would keep a connection's whole read buffer alive.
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

    /// A range outside the body is ignored.
    pub fn echoing(mut self, echo: Option<Range<usize>>) -> Self {
        self.echo = echo.filter(|range| self.body.get(range.clone()).is_some());
        self
    }

    /// Tells this answer from any other in the process, a later one to the same question too.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// The body in three parts, with the caller's `text` in place of the first caller's.
    pub fn parts<'a>(&'a self, text: &'a [u8]) -> [&'a [u8]; 3] {
        match &self.echo {
            Some(echo) => [&self.body[..echo.start], text, &self.body[echo.end..]],
            None => [&self.body, &[], &[]],
        }
    }
}
