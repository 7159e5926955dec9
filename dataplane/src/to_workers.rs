//! A bounded queue that a worker can read while an unpinned thread writes it.
//!
//! Crossbeam's `pop` spins while a `push` is half done, which lasts for as long as the scheduler
//! keeps the writer off its core. Here an item counts only once it is all there.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam::queue::ArrayQueue;

#[derive(Debug)]
pub(crate) struct ToWorkers<T> {
    items: ArrayQueue<T>,
    ready: AtomicUsize,
    /// Writers take turns, so that no finished item lies behind an unfinished one.
    writing: Mutex<()>,
}

impl<T> ToWorkers<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { items: ArrayQueue::new(capacity), ready: 0.into(), writing: Mutex::new(()) }
    }

    /// Gives the item back if the queue is full. It takes a lock, so it is not for workers.
    pub(crate) fn push(&self, item: T) -> Result<(), T> {
        let _turn = self.writing.lock();
        self.items.push(item)?;
        self.ready.fetch_add(1, Release);
        Ok(())
    }

    /// One plain load while the queue is empty.
    #[inline]
    pub(crate) fn pop(&self) -> Option<T> {
        self.ready.fetch_update(Acquire, Relaxed, |ready| ready.checked_sub(1)).ok()?;
        self.items.pop()
    }
}
