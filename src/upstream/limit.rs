//! A concurrency limit with a bounded, first-come queue.

use tokio::sync::{Semaphore, SemaphorePermit};

pub struct ConcurrencyLimit {
    running: Semaphore,
    waiting: Semaphore,
    places: usize,
}

impl ConcurrencyLimit {
    pub fn new(concurrency: usize, queue: usize) -> Self {
        Self {
            running: Semaphore::new(concurrency),
            waiting: Semaphore::new(queue),
            places: concurrency,
        }
    }

    /// Whether half of the places would still be free after one more was taken.
    pub fn is_mostly_free(&self) -> bool {
        self.running.available_permits() > self.places.div_ceil(2)
    }

    /// Waits for a place. `None` at once if the queue is full.
    pub async fn enter(&self) -> Option<SemaphorePermit<'_>> {
        if let Ok(place) = self.running.try_acquire() {
            return Some(place);
        }
        let _in_queue = self.waiting.try_acquire().ok()?;
        self.running.acquire().await.ok()
    }
}
