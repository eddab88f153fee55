//! The memory that large bodies share, from their first byte until they have been passed on.

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

/// A body up to this size reserves nothing, so ordinary calls pass while large ones find no room.
/// The limit on calls in progress bounds these.
const FREE: usize = 16 << 10;

/// A request that finds no room is refused.
static REQUESTS: Semaphore = Semaphore::const_new(32 << 20);
/// A reply that finds no room is relayed as it arrives, and not stored.
static REPLIES: Semaphore = Semaphore::const_new(64 << 20);
/// Such a reply waits for this one if it cannot be relayed in pieces.
static OVERFLOW: Semaphore = Semaphore::const_new(MAX_OVERFLOW);
pub const MAX_OVERFLOW: usize = 64 << 20;

pub struct NoRoom;

/// One body's part of a budget, given back when dropped. By default it is a request's.
pub struct Reservation {
    budget: &'static Semaphore,
    permit: Option<SemaphorePermit<'static>>,
}

struct Tied<T>(Bytes, T);

impl Default for Reservation {
    fn default() -> Self {
        Self { budget: &REQUESTS, permit: None }
    }
}

impl Reservation {
    pub fn for_reply() -> Self {
        Self { budget: &REPLIES, permit: None }
    }

    /// Waits for all the room at once, so that two bodies never wait for each other's.
    pub async fn for_overflow(size: usize) -> Self {
        let permit = OVERFLOW.acquire_many(size.min(MAX_OVERFLOW) as u32).await.ok();
        Self { budget: &OVERFLOW, permit }
    }

    /// Grows to cover a body of this size.
    pub fn cover(&mut self, size: usize) -> Result<(), NoRoom> {
        let held = self.held();
        if size > FREE.max(held) {
            let more = u32::try_from(size - held).map_err(|_| NoRoom)?;
            let mut permit = self.budget.try_acquire_many(more).map_err(|_| NoRoom)?;
            self.permit.take().into_iter().for_each(|held| permit.merge(held));
            self.permit = Some(permit);
        }
        Ok(())
    }

    /// Gives back what a body of this size does not need.
    pub fn shrink_to(&mut self, size: usize) {
        let spare = self.held().saturating_sub(size);
        drop(self.permit.as_mut().and_then(|permit| permit.split(spare)));
    }

    /// Keeps the reservation as long as the bytes live: a backend call can outlast its caller.
    pub fn tie_to(mut self, bytes: Bytes) -> Result<Bytes, NoRoom> {
        self.cover(bytes.len())?;
        Ok(self.keep_with(bytes))
    }

    /// The same, for bytes that it covers already.
    pub fn keep_with(self, bytes: Bytes) -> Bytes {
        match self.permit {
            Some(permit) => Bytes::from_owner(Tied(bytes, permit)),
            None => bytes,
        }
    }

    fn held(&self) -> usize {
        self.permit.as_ref().map_or(0, SemaphorePermit::num_permits)
    }
}

/// Keeps a body's reservation for as long as the bytes that were made from it.
pub fn inherit(made: Bytes, from: &Bytes) -> Bytes {
    if from.len() > FREE { Bytes::from_owner(Tied(made, from.clone())) } else { made }
}

impl<T> AsRef<[u8]> for Tied<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
