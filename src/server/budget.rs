//! The memory that all large request bodies share, from their first byte to their call's end.

use bytes::Bytes;

use super::{body::BodyError, limits::Quota};

/// A body up to this size takes no share, so ordinary calls pass while large ones are refused.
/// The limit on calls in progress bounds these.
const FREE: usize = 16 << 10;

/// One for the process, like the memory that it stands for.
static BUDGET: Quota = Quota::new(32 << 20);

/// One body's part of the budget, given back when dropped.
#[derive(Default)]
pub struct Share(usize);

struct Held {
    bytes: Bytes,
    _share: Share,
}

impl Share {
    /// Grows to cover a body of this size.
    pub fn cover(&mut self, size: usize) -> Result<(), BodyError> {
        if size > FREE.max(self.0) {
            BUDGET.take(size - self.0).then_some(()).ok_or(BodyError::NoRoom)?;
            self.0 = size;
        }
        Ok(())
    }

    /// Keeps the share as long as the bytes live: a backend call can outlast its caller.
    pub fn tie_to(mut self, bytes: Bytes) -> Result<Bytes, BodyError> {
        self.cover(bytes.len())?;
        Ok(if self.0 == 0 { bytes } else { Bytes::from_owner(Held { bytes, _share: self }) })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if self.0 > 0 {
            BUDGET.give_back(self.0);
        }
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Counts a body that a door has built from a request.
pub fn hold(body: Bytes) -> Result<Bytes, BodyError> {
    Share::default().tie_to(body)
}
