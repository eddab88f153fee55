//! Limits the total memory that large request and reply bodies may take.
//!
//! There are three process-wide budgets, each a semaphore with one permit for each byte. A body
//! holds a [`Reservation`] from its first byte until it has been passed on.

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

/// A body up to this size needs no reservation, so ordinary calls still pass while large ones have
/// used up a budget. The limit on calls in progress bounds the memory of these small bodies.
const FREE: usize = 16 << 10;

/// The budget for requests. A request that does not fit is refused.
static REQUESTS: Semaphore = Semaphore::const_new(32 << 20);
/// The budget for replies. A reply that does not fit is relayed as it arrives, and is not cached.
static REPLIES: Semaphore = Semaphore::const_new(64 << 20);
/// The budget for replies that did not fit in [`REPLIES`] but must be held whole, as a gRPC message
/// must. Such a reply waits until there is room.
static OVERFLOW: Semaphore = Semaphore::const_new(MAX_OVERFLOW);
pub const MAX_OVERFLOW: usize = 64 << 20;

pub struct NoRoom;

/// The part of a budget that one body holds. It is given back when this is dropped. The default is
/// an empty reservation on the budget for requests.
pub struct Reservation {
    budget: &'static Semaphore,
    permit: Option<SemaphorePermit<'static>>,
}

/// Some bytes, and a value that must stay alive for as long as they do.
struct BytesWithGuard<T>(Bytes, T);

impl Default for Reservation {
    fn default() -> Self {
        Self { budget: &REQUESTS, permit: None }
    }
}

impl Reservation {
    pub fn for_reply() -> Self {
        Self { budget: &REPLIES, permit: None }
    }

    /// Waits until the whole size can be reserved at once. If two bodies each took part of the
    /// budget and then waited for more, they could wait for each other for ever.
    pub async fn for_overflow(size: usize) -> Self {
        let permit = OVERFLOW.acquire_many(size.min(MAX_OVERFLOW) as u32).await.ok();
        Self { budget: &OVERFLOW, permit }
    }

    /// Grows the reservation to cover a body of `size` bytes. It never waits.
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

    /// Reserves room for `bytes`, and returns them with the reservation attached. The room is then
    /// held until the last clone of the bytes is dropped, which matters because a backend call can
    /// go on after its caller has hung up.
    pub fn tie_to(mut self, bytes: Bytes) -> Result<Bytes, NoRoom> {
        self.cover(bytes.len())?;
        Ok(self.keep_with(bytes))
    }

    /// Like [`Self::tie_to`], for bytes that the reservation covers already.
    pub fn keep_with(self, bytes: Bytes) -> Bytes {
        match self.permit {
            Some(permit) => Bytes::from_owner(BytesWithGuard(bytes, permit)),
            None => bytes,
        }
    }

    fn held(&self) -> usize {
        self.permit.as_ref().map_or(0, SemaphorePermit::num_permits)
    }
}

/// Makes `made`, which was built from `from`, keep `from` and its reservation alive. So a
/// re-encoded body still counts against the budget.
pub fn inherit(made: Bytes, from: &Bytes) -> Bytes {
    if from.len() > FREE { Bytes::from_owner(BytesWithGuard(made, from.clone())) } else { made }
}

impl<T> AsRef<[u8]> for BytesWithGuard<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
