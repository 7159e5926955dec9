//! Large arrays of atomic words, which cost memory only where they have been written.

use std::io;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// # Safety
///
/// All zeros must be a value of the type, and it must need no drop.
pub(crate) unsafe trait Word: Sync {}
// SAFETY: an integer.
unsafe impl Word for AtomicU32 {}
// SAFETY: an integer.
unsafe impl Word for AtomicU64 {}

/// Words that start as zero.
pub(crate) struct Pages<T: Word> {
    start: NonNull<T>,
    len: usize,
}

// SAFETY: it owns its words, and gives out only shared references to them.
unsafe impl<T: Word> Send for Pages<T> {}
// SAFETY: as above.
unsafe impl<T: Word> Sync for Pages<T> {}

impl<T: Word> Pages<T> {
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let bytes = len * size_of::<T>();
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, flags, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(words) if start != libc::MAP_FAILED => Ok(Self { start: words, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Asks for transparent huge pages, so that reads all over the array do not miss the TLB.
    pub(crate) fn on_huge_pages(self) -> Self {
        // SAFETY: advice on our own mapping, which changes none of its contents.
        unsafe {
            libc::madvise(self.start.as_ptr().cast(), size_of_val(&*self), libc::MADV_HUGEPAGE)
        };
        self
    }
}

impl<T: Word> Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, holds `len` words, and began as zeros.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Word> Drop for Pages<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping's last use.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len * size_of::<T>()) };
    }
}
