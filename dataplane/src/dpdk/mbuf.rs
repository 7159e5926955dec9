//! A packet buffer.

use std::ptr::NonNull;

use dpdk_sys::{self as sys, MbufHead};
use pages::prefetch;

const CACHE_LINE: usize = 64;

/// Owns one packet. Dropping it returns it to its pool; [`free_all`] does that faster.
///
/// A [`Pool`](super::Pool) is never freed while one of its buffers is out.
#[repr(transparent)]
#[derive(Debug)]
pub(crate) struct Mbuf(NonNull<MbufHead>);

// SAFETY: an mbuf has one owner, and pools take buffers back from any thread.
unsafe impl Send for Mbuf {}

/// A bit of every buffer that no driver uses.
#[derive(Clone, Copy)]
pub(crate) struct Flag(u64);

impl Flag {
    /// DPDK must have started. Each call gives the same bit.
    pub(crate) fn register() -> Result<Self, crate::Error> {
        let mut request = sys::rte_mbuf_dynflag::default();
        request.name.iter_mut().zip(b"fairway_sampled").for_each(|(to, &from)| *to = from as _);
        // SAFETY: the name ends in zeros, and DPDK copies it.
        let bit = unsafe { sys::rte_mbuf_dynflag_register(&raw const request) };
        let refused = |_| {
            let cause = format!("DPDK has no flag for sampled packets: {}", super::last_failure());
            crate::Error::new(cause, "set `measure = false`")
        };
        u32::try_from(bit).map(|bit| Self(1 << bit)).map_err(refused)
    }
}

impl Mbuf {
    /// # Safety
    ///
    /// The caller must own the mbuf, and gives it up.
    #[inline(always)]
    pub(super) unsafe fn from_raw(mbuf: NonNull<MbufHead>) -> Self {
        Self(mbuf)
    }

    #[inline(always)]
    pub(super) fn as_ptr(&self) -> *mut MbufHead {
        self.0.as_ptr()
    }

    /// The bytes of its buffer that come before the frame.
    #[inline(always)]
    pub(super) fn headroom(&self) -> u16 {
        self.head().data_off
    }

    #[inline(always)]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.head().ol_flags & flag.0 != 0
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, flag: Flag, is_set: bool) {
        // SAFETY: we own the mbuf.
        let flags = unsafe { &mut self.0.as_mut().ol_flags };
        *flags = if is_set { *flags | flag.0 } else { *flags & !flag.0 };
    }

    #[inline(always)]
    fn head(&self) -> &MbufHead {
        // SAFETY: we own the mbuf, and `dpdk-sys` has checked the layout.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn data(&self) -> *mut u8 {
        self.head().buf_addr.wrapping_add(self.head().data_off.into())
    }

    /// The frame's length, over all segments.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.head().pkt_len as usize
    }

    /// The first segment, which is the whole frame unless that is [chained](Self::is_chained).
    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the driver has put `data_len` bytes at `data_off`, in a buffer that is ours alone.
        unsafe { std::slice::from_raw_parts(self.data(), self.head().data_len.into()) }
    }

    #[inline(always)]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`; we never clone mbufs, so nobody shares the data.
        unsafe { std::slice::from_raw_parts_mut(self.data(), self.head().data_len.into()) }
    }

    #[inline(always)]
    pub(crate) fn is_chained(&self) -> bool {
        self.head().pkt_len != u32::from(self.head().data_len)
    }

    /// Sets the length of a frame that is not chained.
    pub(super) fn set_bounds(&mut self, start: u16, len: usize) {
        // SAFETY: we own the mbuf, and each caller keeps the frame within its buffer.
        let head = unsafe { self.0.as_mut() };
        (head.data_off, head.data_len, head.pkt_len) = (start, len as u16, len as u32);
    }

    /// Keeps at most the first `len` bytes of a frame that is not chained.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.set_bounds(self.head().data_off, len.min(self.bytes().len()));
    }

    /// Removes up to `len` bytes from the front of a frame that is not chained.
    pub(crate) fn pull(&mut self, len: usize) {
        let len = len.min(self.bytes().len());
        self.set_bounds(self.head().data_off + len as u16, self.bytes().len() - len);
    }

    /// Adds `len` bytes to the front of a frame that is not chained. Returns whether there was room.
    pub(crate) fn push(&mut self, len: usize) -> bool {
        let Some(start) = usize::from(self.head().data_off).checked_sub(len) else { return false };
        self.set_bounds(start as u16, self.bytes().len() + len);
        true
    }

    /// Has `write` put a frame into a new buffer, and say how long it is.
    pub(crate) fn fill(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> Option<()> {
        let start = self.head().data_off;
        self.set_bounds(start, (self.head().buf_len - start).into());
        write(self.bytes_mut()).map(|len| self.truncate(len))
    }

    /// Makes a chain, as a NIC that scatters a frame does.
    #[cfg(test)]
    pub(crate) fn followed_by(self, tail: Self) -> Self {
        let tail = std::mem::ManuallyDrop::new(tail);
        // SAFETY: we own both, and the head now owns the tail.
        let code = unsafe { sys::fw_mbuf_chain(self.0.as_ptr().cast(), tail.0.as_ptr().cast()) };
        assert_eq!(code, 0);
        self
    }

    /// Gathers a chain into its first segment. Returns whether it fitted.
    #[cold]
    pub(crate) fn linearize(&mut self) -> bool {
        // SAFETY: we own the whole chain.
        unsafe { sys::fw_mbuf_linearize(self.0.as_ptr().cast()) == 0 }
    }

    /// Starts loading the headers, which a NIC leaves outside this core's cache.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        prefetch(self.data());
    }

    /// Starts loading what a driver reads to send and free it, which goes cold in a long queue.
    #[inline(always)]
    pub(crate) fn prefetch_head(&self) {
        let head = self.0.as_ptr().cast::<u8>();
        prefetch(head);
        prefetch(head.wrapping_add(CACHE_LINE));
    }
}

impl super::Pool {
    /// A frame of `parts` end to end, cut short if no buffer holds it. `None` if the pool is empty.
    pub(crate) fn gather(&self, parts: &[&[u8]]) -> Option<Mbuf> {
        let len = parts.iter().map(|part| part.len()).sum();
        // SAFETY: the pool is alive, and the new mbuf is ours. All that it claims is written below.
        let mut mbuf =
            Mbuf(NonNull::new(unsafe { sys::fw_mbuf_of_length(self.as_ptr(), len) })?.cast());
        let mut room = mbuf.bytes_mut();
        for part in parts {
            let filled;
            (filled, room) = room.split_at_mut(part.len().min(room.len()));
            filled.copy_from_slice(&part[..filled.len()]);
        }
        Some(mbuf)
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: we own the mbuf, and this is its last use.
        unsafe { sys::fw_mbuf_free(self.0.as_ptr().cast()) }
    }
}

/// Frees all of `mbufs` in one call into DPDK.
#[inline]
pub(crate) fn free_all(mbufs: &mut Vec<Mbuf>) {
    if mbufs.is_empty() {
        return;
    }
    // SAFETY: `Mbuf` is a transparent pointer. The vector forgets what DPDK has taken back.
    unsafe {
        sys::rte_pktmbuf_free_bulk(mbufs.as_mut_ptr().cast(), mbufs.len() as u32);
        mbufs.set_len(0);
    }
}
