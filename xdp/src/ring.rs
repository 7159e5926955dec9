//! One of an AF_XDP socket's four rings. The kernel is at its other end.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::mapping::Mapping;

pub(crate) struct Ring<T> {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    /// A power of two.
    size: u32,
    slots: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// `offsets` are those that the kernel gave for the ring at `page_offset`.
    pub(crate) fn map(
        socket: BorrowedFd<'_>,
        page_offset: u64,
        offsets: libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let len = offsets.desc as usize + size as usize * size_of::<T>();
        let mapping = Mapping::new(socket, page_offset, len)?;
        Ok(Self { mapping, offsets, size, slots: PhantomData })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: each offset that the kernel gives is of an aligned word inside the mapping.
        unsafe { AtomicU32::from_ptr(self.mapping.at(offset)) }
    }

    #[inline]
    fn slot(&self, position: u32) -> *mut T {
        self.mapping.at::<T>(self.offsets.desc).wrapping_add((position & (self.size - 1)) as usize)
    }

    /// The entries that have been produced and not consumed.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        let consumed = self.word(self.offsets.consumer).load(Acquire);
        self.word(self.offsets.producer).load(Acquire).wrapping_sub(consumed) as usize
    }

    #[inline]
    pub(crate) fn room(&self) -> usize {
        (self.size as usize).saturating_sub(self.len())
    }

    /// Whether the driver has stopped looking at the ring, until a system call.
    #[inline]
    pub(crate) fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// Adds as many of `entries` as there is room for.
    ///
    /// # Safety
    ///
    /// The caller must be the ring's only producer.
    #[inline]
    pub(crate) unsafe fn produce(&self, entries: impl Iterator<Item = T>) {
        let producer = self.word(self.offsets.producer);
        let mut position = producer.load(Relaxed);
        for entry in entries.take(self.room()) {
            // SAFETY: the kernel has consumed this slot, and does not read it before the store below.
            unsafe { self.slot(position).write(entry) };
            position = position.wrapping_add(1);
        }
        producer.store(position, Release);
    }

    /// Passes `take` up to `max` entries.
    ///
    /// # Safety
    ///
    /// The caller must be the ring's only consumer.
    #[inline]
    pub(crate) unsafe fn consume(&self, max: usize, mut take: impl FnMut(T)) {
        let (consumer, count) = (self.word(self.offsets.consumer), self.len().min(max) as u32);
        if count == 0 {
            return;
        }
        let first = consumer.load(Relaxed);
        for step in 0..count {
            // SAFETY: the kernel has filled this slot, and leaves it alone until the store below.
            take(unsafe { self.slot(first.wrapping_add(step)).read() });
        }
        consumer.store(first.wrapping_add(count), Release);
    }
}
