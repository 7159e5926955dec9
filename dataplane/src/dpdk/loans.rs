//! The buffers that an AF_XDP socket has been lent. The kernel names them by offsets in their pool,
//! and does not say which it still holds when the socket closes.

use std::ptr::NonNull;
use std::sync::Arc;

use dpdk_sys as sys;
use xdp::{Frame, Umem};

use super::{BURST, Mbuf, Pool};

/// The pool's header and the mbuf, which come before the data. The kernel's buffer starts with them.
const HEADERS: usize = sys::FW_OBJECT_HEADER as usize + sys::FW_MBUF_SIZE as usize;
/// The longest frame that the kernel can put in a buffer.
pub(super) const MAX_FRAME_LEN: usize = Umem::BUFFER_LEN - HEADERS - Umem::XDP_HEADROOM;
/// No two buffers start in one stretch of this many bytes.
const STRETCH: usize = 2048;
const ALIGNMENT: usize = 64;

#[derive(Debug)]
pub(super) struct Loans {
    pool: Arc<Pool>,
    /// The address of offset zero.
    origin: usize,
    /// For each stretch, zero, or one more than the cache line of it at which a lent buffer starts.
    ledger: Box<[u8]>,
    count: usize,
}

impl Pool {
    /// The first address of the whole pages that hold its buffers, and their length.
    fn span(&self) -> (usize, usize) {
        let (mut start, mut end) = (0, 0);
        // SAFETY: the pool is alive.
        unsafe { sys::fw_pool_span(self.as_ptr(), &mut start, &mut end) };
        (start, end - start)
    }

    /// Its memory, for sockets whose buffers all go by way of [`Loans`].
    pub(super) fn umem(&self) -> Umem {
        let (start, len) = self.span();
        // SAFETY: a buffer that is lent has no `Mbuf`, and is not in the pool.
        unsafe { Umem::new(std::ptr::with_exposed_provenance_mut(start), len, HEADERS as u32) }
    }
}

impl Loans {
    pub(super) fn new(pool: &Arc<Pool>) -> Self {
        let (origin, len) = pool.span();
        Self { pool: pool.clone(), origin, ledger: vec![0; len.div_ceil(STRETCH)].into(), count: 0 }
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// Wraps around for an mbuf of a pool that lies below ours.
    #[inline]
    fn offset_of(&self, mbuf: *mut sys::MbufHead) -> usize {
        mbuf.addr().wrapping_sub(self.origin + sys::FW_OBJECT_HEADER as usize)
    }

    #[inline]
    fn note(&mut self, mbuf: *mut sys::MbufHead) -> u64 {
        let offset = self.offset_of(mbuf);
        self.ledger[offset / STRETCH] = (offset % STRETCH / ALIGNMENT + 1) as u8;
        self.count += 1;
        offset as u64
    }

    /// Lends a burst of empty buffers, unless the pool has too few.
    #[inline]
    pub(super) fn lend_empty(&mut self) -> Option<[u64; BURST]> {
        let mut mbufs = [std::ptr::null_mut(); BURST];
        // SAFETY: the pool is alive, and DPDK fills the whole array or none of it.
        let code =
            unsafe { sys::fw_mbuf_alloc(self.pool.as_ptr(), mbufs.as_mut_ptr(), BURST as _) };
        (code == 0).then(|| mbufs.map(|mbuf| self.note(mbuf.cast())))
    }

    /// Lends a frame to be sent. One of another NUMA node's pool is copied, if there is a buffer.
    #[inline]
    pub(super) fn lend(&mut self, mut mbuf: Mbuf) -> Option<Frame> {
        if self.offset_of(mbuf.as_ptr()) >= self.ledger.len() * STRETCH {
            mbuf = self.pool.gather(&[mbuf.bytes()])?;
        }
        let (start, len) = (mbuf.headroom() + HEADERS as u16, mbuf.bytes().len() as u32);
        let buffer = self.note(std::mem::ManuallyDrop::new(mbuf).as_ptr());
        Some(Frame::new(buffer, start, len))
    }

    /// `None` if `buffer` is not on loan, which would be a driver's fault.
    #[inline]
    pub(super) fn take_back(&mut self, buffer: u64) -> Option<Mbuf> {
        let offset = buffer as usize;
        let entry = self.ledger.get_mut(offset / STRETCH)?;
        if usize::from(*entry) * ALIGNMENT != offset % STRETCH + ALIGNMENT {
            return None;
        }
        (*entry, self.count) = (0, self.count - 1);
        let address = self.origin + offset + sys::FW_OBJECT_HEADER as usize;
        // SAFETY: the ledger showed that we own this mbuf, and no longer does.
        NonNull::new(std::ptr::with_exposed_provenance_mut(address))
            .map(|mbuf| unsafe { Mbuf::from_raw(mbuf) })
    }

    /// The same for a buffer that the kernel has put a frame in.
    #[inline]
    pub(super) fn take_frame(&mut self, frame: Frame) -> Option<Mbuf> {
        let (buffer, start, len) = frame.parts();
        let mut mbuf = self.take_back(buffer)?;
        let is_inside = usize::from(start) + len as usize <= Umem::BUFFER_LEN;
        mbuf.set_bounds(start.checked_sub(HEADERS as u16).filter(|_| is_inside)?, len as usize);
        Some(mbuf)
    }
}

impl Drop for Loans {
    /// This is at the router's stop, so nothing uses a buffer that a NIC may yet write to.
    fn drop(&mut self) {
        for stretch in 0..self.ledger.len() {
            if let Some(line) = usize::from(self.ledger[stretch]).checked_sub(1) {
                self.take_back((stretch * STRETCH + line * ALIGNMENT) as u64);
            }
        }
    }
}
