//! Memory by the page: large arrays that the packet path reads at random, and prefetching.

#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytemuck::Zeroable;

const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

/// An array that never moves, and costs memory only where it has been written.
pub struct Pages<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    /// The mapping that it lies in.
    mapping: (*mut libc::c_void, usize),
}

// SAFETY: it owns its items, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for Pages<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Pages<T> {}

impl<T> Pages<T> {
    /// Room for `capacity` items, with none in it yet, on pages of `page` bytes.
    fn map(capacity: usize, page: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= PAGE) };
        let bytes = capacity.checked_mul(size_of::<T>()).filter(|&bytes| bytes < usize::MAX / 2);
        let bytes = bytes.ok_or(io::ErrorKind::OutOfMemory)?.max(1).next_multiple_of(page);
        let (mapped, access) = (bytes + page - PAGE, libc::PROT_READ | libc::PROT_WRITE);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let address = unsafe { libc::mmap(std::ptr::null_mut(), mapped, access, flags, -1, 0) };
        let aligned = address.map_addr(|it| it.wrapping_add(page - 1) & !(page - 1));
        let start = NonNull::new(aligned.cast()).filter(|_| address != libc::MAP_FAILED);
        let start = start.ok_or_else(io::Error::last_os_error)?;
        if page == HUGE_PAGE {
            // SAFETY: advice on our own mapping, which changes none of its contents.
            unsafe { libc::madvise(aligned, bytes, libc::MADV_HUGEPAGE) };
        }
        Ok(Self { start, len: 0, capacity, mapping: (address, mapped) })
    }

    /// `len` items, each made from its index. A large array is [on huge pages](Self::huge).
    /// As with a `Vec`, the process ends if there is no memory.
    pub fn filled(len: usize, item: impl FnMut(usize) -> T) -> Self {
        let mut pages = Self::with_capacity(len).expect("there is memory for the array");
        (0..len).map(item).for_each(|item| _ = pages.push(item));
        pages
    }

    /// An empty array that can grow to `capacity` items. A large one is on huge pages.
    pub fn with_capacity(capacity: usize) -> io::Result<Self> {
        let is_small = capacity.saturating_mul(size_of::<T>()) < HUGE_PAGE / 4;
        Self::map(capacity, if is_small { PAGE } else { HUGE_PAGE })
    }

    /// Adds an item without allocating, and returns its index. `None` if the array is full.
    #[inline]
    pub fn push(&mut self, item: T) -> Option<usize> {
        let index = Some(self.len).filter(|&len| len < self.capacity)?;
        // SAFETY: there is room for `capacity` items, and this one has not been written.
        unsafe { self.start.add(index).write(item) };
        self.len += 1;
        Some(index)
    }
}

impl<T: Zeroable> Pages<T> {
    /// Reserves the address space for `len` items, which start as zeros.
    pub fn new(len: usize) -> io::Result<Self> {
        Self::zeroed(len, PAGE)
    }

    /// The same on transparent huge pages, so that reads all over the array do not miss the TLB.
    pub fn huge(len: usize) -> io::Result<Self> {
        Self::zeroed(len, HUGE_PAGE)
    }

    fn zeroed(len: usize, page: usize) -> io::Result<Self> {
        let mut pages = Self::map(len, page)?;
        pages.len = len;
        Ok(pages)
    }
}

impl<T> Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: it is aligned, and holds `len` items that were written or are valid as zeros.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Pages<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and we are borrowed alone.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for Pages<T> {
    fn drop(&mut self) {
        // SAFETY: this is the last use of the items, and then of the mapping.
        unsafe {
            std::ptr::drop_in_place::<[T]>(&raw mut **self);
            libc::munmap(self.mapping.0, self.mapping.1);
        }
    }
}

/// Gives Linux back the heap's free pages, which the C library would keep after a large job.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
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

/// As [`prefetch`], into the second cache. That can await several times as many lines at once.
#[inline(always)]
pub fn prefetch_far<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as above.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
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

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn a_large_array_starts_on_a_huge_page_and_drops_its_items() {
        let shared = Rc::new(());
        let pages = Pages::filled(HUGE_PAGE / 8 + 1, |_| shared.clone());
        assert_eq!(
            (pages.as_ptr().addr() % HUGE_PAGE, Rc::strong_count(&shared)),
            (0, pages.len() + 1)
        );
        drop(pages);
        assert_eq!(Rc::strong_count(&shared), 1);
        assert_eq!(Pages::<u64>::huge(1 << 30).unwrap().last(), Some(&0));
        let mut two = Pages::with_capacity(2).unwrap();
        assert_eq!([7, 8, 9].map(|item| two.push(item)), [Some(0), Some(1), None]);
        assert_eq!(*two, [7, 8]);
        assert!(Pages::<u64>::new(usize::MAX / 8).is_err() && Pages::filled(0, |_| 0).is_empty());
    }
}
