//! A port's receive and transmit queues. Each has one owner, since DPDK's are not thread-safe.

use std::sync::Arc;

use dpdk_sys as sys;

use super::{Mbuf, Port};

/// The most packets that move in one step.
pub(crate) const BURST: usize = 64;

/// Adds to a burst whose room was reserved. With no call to grow it, a loop keeps its registers.
#[inline(always)]
pub(crate) fn push_within_capacity<T>(burst: &mut Vec<T>, item: T) {
    assert!(burst.len() != burst.capacity(), "a burst has room reserved");
    burst.push(item);
}

#[derive(Debug)]
pub(crate) struct RxQueue {
    pub(super) port: Arc<Port>,
    pub(super) index: u16,
}

impl RxQueue {
    /// Adds what has arrived to `burst`, up to [`BURST`] and its capacity.
    #[inline]
    pub(crate) fn receive(&mut self, burst: &mut Vec<Mbuf>) {
        let room = burst.spare_capacity_mut();
        let most = room.len().min(BURST) as u16;
        // SAFETY: the queue is started and ours alone. The driver hands over as many mbufs as it says.
        unsafe {
            let received =
                sys::fw_rx_burst(self.port.id(), self.index, room.as_mut_ptr().cast(), most);
            burst.set_len(burst.len() + usize::from(received));
        }
    }
}

#[derive(Debug)]
pub(crate) struct TxQueue {
    pub(super) port: Arc<Port>,
}

impl TxQueue {
    /// Sends from the front of `burst`. What the device does not take stays there, in order.
    #[inline]
    pub(crate) fn send(&mut self, burst: &mut Vec<Mbuf>) {
        let (mbufs, count) = (burst.as_mut_ptr(), burst.len());
        // SAFETY: the queue is started and ours alone. The driver now owns the first `sent` mbufs,
        // so the rest move over them, and they are not dropped.
        unsafe {
            let sent = usize::from(sys::fw_tx_burst(
                self.port.id(),
                0,
                mbufs.cast(),
                count.min(BURST) as u16,
            ));
            if sent < count {
                mbufs.copy_from(mbufs.add(sent), count - sent);
            }
            burst.set_len(count - sent);
        }
    }
}
