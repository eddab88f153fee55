//! Notices a client that holds a connection without using it: it sends a request too slowly, sends
//! none, or does not read its reply.
//!
//! A timer for each request would be a large part of the cost of a hit. So requests only update
//! counters, and one timer for each connection checks now and then whether they have changed.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::sleep,
};

use super::write;

/// How many times the counters are checked within the shortest time-out. A time-out can be overrun
/// by about that fraction of it.
const CHECKS_PER_TIMEOUT: u32 = 20;
/// The bytes with which every HTTP/2 connection starts.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// What is happening on one connection.
#[derive(Default)]
pub struct Activity {
    /// How many calls are waiting for the sidecar, and not for the client.
    working: AtomicUsize,
    /// How many times a call has started or resumed work. A change shows that the connection is in
    /// use.
    starts: AtomicUsize,
    /// Set if bytes came while no call was being worked on, and they have not yet made a request's
    /// head.
    in_head: AtomicBool,
    http2: AtomicBool,
    /// How many writes to the socket have finished.
    writes: AtomicUsize,
    /// Set if the last write could not finish, because the client is not reading.
    blocked: AtomicBool,
}

/// What a connection is waiting for. Each waiting phase includes a counter, so two equal readings
/// mean that nothing happened in between.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Working,
    Head { starts: usize },
    Idle { starts: usize },
    Blocked { writes: usize },
}

/// How long each kind of waiting may last.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For the rest of a request's head.
    pub head: Duration,
    /// For the next request.
    pub idle: Duration,
    /// For the client to read.
    pub blocked: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stall {
    #[error("the client did not finish a request's head in time")]
    Head,
    #[error("the client left it idle")]
    Idle,
    #[error("the client stopped reading")]
    Blocked,
}

/// Wraps a stream, and records its reads and writes in an [`Activity`].
pub struct WatchedStream<S> {
    stream: S,
    activity: Arc<Activity>,
    /// How many of the stream's first bytes have been compared with [`PREFACE`].
    read: usize,
}

impl Activity {
    pub fn start_work(&self) {
        self.working.fetch_add(1, Relaxed);
        self.starts.fetch_add(1, Relaxed);
        self.in_head.store(false, Relaxed);
    }

    pub fn stop_work(&self) {
        self.working.fetch_sub(1, Relaxed);
    }

    /// Returns once the client has kept the connection waiting for longer than a time-out allows.
    pub async fn stalled(&self, timeouts: Timeouts) -> Stall {
        let step = timeouts.head.min(timeouts.idle).min(timeouts.blocked) / CHECKS_PER_TIMEOUT;
        let step = step.max(Duration::from_millis(10));
        let (mut last, mut waited) = (self.phase(), Duration::ZERO);
        loop {
            sleep(step).await;
            let phase = self.phase();
            waited = if phase == last { waited + step } else { Duration::ZERO };
            last = phase;
            match phase {
                Phase::Head { .. } if waited >= timeouts.head => return Stall::Head,
                Phase::Idle { .. } if waited >= timeouts.idle => return Stall::Idle,
                Phase::Blocked { .. } if waited >= timeouts.blocked => return Stall::Blocked,
                _ => {}
            }
        }
    }

    fn phase(&self) -> Phase {
        let starts = self.starts.load(Relaxed);
        // An HTTP/2 connection never counts as being in a request's head. Its clients send pings,
        // and connect long before their first call, and neither is a slow request.
        let in_head = !self.http2.load(Relaxed) && (starts == 0 || self.in_head.load(Relaxed));
        match () {
            () if self.blocked.load(Relaxed) => {
                Phase::Blocked { writes: self.writes.load(Relaxed) }
            }
            () if self.working.load(Relaxed) > 0 => Phase::Working,
            () if in_head => Phase::Head { starts },
            () => Phase::Idle { starts },
        }
    }

    /// Records whether a write finished or is blocked.
    fn wrote<T>(&self, outcome: Poll<T>) -> Poll<T> {
        self.blocked.store(outcome.is_pending(), Relaxed);
        if outcome.is_ready() {
            self.writes.fetch_add(1, Relaxed);
        }
        outcome
    }
}

impl<S> WatchedStream<S> {
    pub fn new(stream: S, activity: Arc<Activity>) -> Self {
        Self { stream, activity, read: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WatchedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(context, buffer);
        let new = &buffer.filled()[before..];
        if let Some(expected) = PREFACE.get(self.read..).filter(|rest| !rest.is_empty()) {
            let agrees = expected.iter().zip(new).all(|(expected, byte)| expected == byte);
            self.activity.http2.store(agrees && new.len() >= expected.len(), Relaxed);
            self.read = if agrees { self.read + new.len() } else { PREFACE.len() };
        }
        if !new.is_empty() && self.activity.working.load(Relaxed) == 0 {
            self.activity.in_head.store(true, Relaxed);
        }
        outcome
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WatchedStream<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, activity, .. } = self.get_mut();
        activity.wrote(Pin::new(stream).poll_write(context, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, activity, .. } = self.get_mut();
        activity.wrote(write::poll_joined(Pin::new(stream), context, data))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, activity, .. } = self.get_mut();
        activity.wrote(Pin::new(stream).poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, activity, .. } = self.get_mut();
        activity.wrote(Pin::new(stream).poll_shutdown(context))
    }
}
