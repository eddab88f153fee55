//! The memory that all large request bodies share, from their first byte to their call's end.

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

/// A body up to this size reserves nothing, so ordinary calls pass while large ones are refused.
/// The limit on calls in progress bounds these.
const FREE: usize = 16 << 10;

/// One for the process, like the memory that it stands for. Nobody waits for it.
static BUDGET: Semaphore = Semaphore::const_new(32 << 20);

pub struct NoRoom;

/// One body's part of the budget, given back when dropped.
#[derive(Default)]
pub struct Reservation(Option<SemaphorePermit<'static>>);

struct Reserved {
    bytes: Bytes,
    _permit: SemaphorePermit<'static>,
}

impl Reservation {
    /// Grows to cover a body of this size.
    pub fn cover(&mut self, size: usize) -> Result<(), NoRoom> {
        let held = self.0.as_ref().map_or(0, SemaphorePermit::num_permits);
        if size > FREE.max(held) {
            let more = u32::try_from(size - held).map_err(|_| NoRoom)?;
            let mut permit = BUDGET.try_acquire_many(more).map_err(|_| NoRoom)?;
            self.0.take().into_iter().for_each(|held| permit.merge(held));
            self.0 = Some(permit);
        }
        Ok(())
    }

    /// Keeps the reservation as long as the bytes live: a backend call can outlast its caller.
    pub fn tie_to(mut self, bytes: Bytes) -> Result<Bytes, NoRoom> {
        self.cover(bytes.len())?;
        let Some(_permit) = self.0 else { return Ok(bytes) };
        Ok(Bytes::from_owner(Reserved { bytes, _permit }))
    }
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
