//! Large arrays that the packet path reads at random.

#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytemuck::Zeroable;

const PAGE: usize = 4096;

/// An array that starts as zeros, never moves, and costs memory only where it has been written.
pub struct Pages<T: Zeroable> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: it owns its items, as a `Box<[T]>` does.
unsafe impl<T: Zeroable + Send> Send for Pages<T> {}
// SAFETY: as above.
unsafe impl<T: Zeroable + Sync> Sync for Pages<T> {}

impl<T: Zeroable> Pages<T> {
    /// Reserves the address space for `len` items.
    pub fn new(len: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= PAGE && !std::mem::needs_drop::<T>()) };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let bytes = len.checked_mul(size_of::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, flags, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(items) if start != libc::MAP_FAILED => Ok(Self { start: items, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Asks for transparent huge pages, so that reads all over the array do not miss the TLB.
    #[must_use]
    pub fn on_huge_pages(self) -> Self {
        ask_for_huge_pages(&self);
        self
    }
}

impl<T: Zeroable> Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, holds `len` items, and began as zeros.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Zeroable> DerefMut for Pages<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and we are borrowed alone.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T: Zeroable> Drop for Pages<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping's last use.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len * size_of::<T>()) };
    }
}

/// `len` items, each made from its index, on transparent huge pages where Linux grants them.
pub fn filled<T>(len: usize, item: impl FnMut(usize) -> T) -> Box<[T]> {
    let mut items = Vec::with_capacity(len);
    ask_for_huge_pages(items.spare_capacity_mut());
    items.extend((0..len).map(item));
    items.into()
}

fn ask_for_huge_pages<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    let skipped = start.align_offset(PAGE);
    let len = size_of_val(items).saturating_sub(skipped) / PAGE * PAGE;
    // SAFETY: advice on whole pages within `items`, which changes none of their contents.
    unsafe {
        libc::madvise(start.wrapping_add(skipped).cast_mut().cast(), len, libc::MADV_HUGEPAGE)
    };
}

/// Starts to load the cache line at `address`, which may be any.
#[inline(always)]
pub fn prefetch<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// As [`prefetch`], for a line that another core may hold and that this one is about to write.
#[inline(always)]
pub fn prefetch_to_write<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as above. An x86-64 CPU that lacks this instruction passes over it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}
