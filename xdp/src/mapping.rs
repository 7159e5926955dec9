//! Memory that is shared with the kernel.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};

use crate::Gate;

#[derive(Debug)]
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it hands out only raw pointers, whose users keep to their own rules.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(crate) fn new(fd: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let (flags, fd) = (libc::MAP_SHARED | libc::MAP_POPULATE, fd.as_raw_fd());
        // SAFETY: a new mapping, wherever the kernel likes.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, fd, offset as _) };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        Ok(Self { start: start.ok_or_else(io::Error::last_os_error)?, len })
    }

    pub(crate) fn at<T>(&self, offset: u64) -> *mut T {
        self.start.as_ptr().wrapping_add(offset as usize).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows it.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}

/// The one value of a program's gate map.
#[derive(Debug)]
pub(crate) struct MappedGate(Mapping);

impl MappedGate {
    pub(crate) fn new(map: BorrowedFd<'_>) -> io::Result<Self> {
        Mapping::new(map, 0, size_of::<Gate>()).map(Self)
    }

    pub(crate) fn get(&self) -> &Gate {
        // SAFETY: the mapping starts a page and holds a gate, which is all atomic integers.
        unsafe { &*self.0.at(0) }
    }
}
