//! A pool of packet buffers.

use std::ptr::NonNull;
use std::sync::Arc;

use dpdk_sys as sys;

use super::{Eal, c_string, last_failure};

const SMALL_PAGE: usize = 4096;
/// For a pointer to a buffer in its pool's ring and in a driver's, whose sizes are rounded up.
const RING_PLACES: usize = 64;

/// The form of a pool's buffers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BufferShape {
    /// The longest frame that one holds.
    pub(crate) frame_room: u16,
    /// Whether they lie side by side on transparent huge pages, outside DPDK's memory. Without huge
    /// pages of its own, DPDK starts each on a 4 KiB page, which wastes 40% of the memory, takes a
    /// TLB entry for each, and puts all their headers in one cache set.
    pub(crate) packed: bool,
}

impl BufferShape {
    fn room(self) -> u16 {
        self.frame_room + sys::RTE_PKTMBUF_HEADROOM as u16
    }

    /// An upper bound on DPDK's memory that one takes, with its headers and padding.
    pub(crate) fn bytes(self, huge_pages: bool) -> usize {
        let buffer = usize::from(self.room()) + 448;
        match (self.packed, huge_pages) {
            (true, _) => RING_PLACES,
            (false, true) => buffer,
            (false, false) => buffer.next_multiple_of(SMALL_PAGE) + RING_PLACES,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Pool {
    raw: NonNull<sys::rte_mempool>,
    eal: Arc<Eal>,
}

// SAFETY: pools are made for many producers and consumers.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    const CACHE: u32 = sys::RTE_MEMPOOL_CACHE_MAX_SIZE;
    /// The most buffers that one core's cache can keep from the others.
    pub(crate) const HELD_PER_CORE: usize = 2 * Self::CACHE as usize;

    /// `buffers` buffers on a NUMA `node` (-1: any).
    pub(crate) fn new(
        eal: &Arc<Eal>,
        buffers: usize,
        shape: BufferShape,
        node: i32,
    ) -> Result<Arc<Self>, String> {
        let name = c_string(&format!("fairway{node}"));
        let (room, packed) = (shape.room(), shape.packed.into());
        // SAFETY: the EAL is running, and DPDK copies the name.
        let raw = unsafe {
            sys::fw_pool_create(name.as_ptr(), buffers as u32, Self::CACHE, room, node, packed)
        };
        NonNull::new(raw)
            .map(|raw| Arc::new(Self { raw, eal: eal.clone() }))
            .ok_or_else(last_failure)
    }

    pub(super) fn as_ptr(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }

    /// Buffers that are neither in the pool nor in a core's cache.
    pub(crate) fn in_use(&self) -> usize {
        // SAFETY: the pool is alive.
        unsafe { sys::rte_mempool_in_use_count(self.as_ptr()) as usize }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.in_use() > 0 {
            // Someone may still use a buffer, so the pool and DPDK's memory must both stay.
            std::mem::forget(self.eal.clone());
            return;
        }
        // SAFETY: no port uses the pool, since each holds an `Arc` of it, and every buffer is back.
        unsafe { sys::rte_mempool_free(self.as_ptr()) }
    }
}
