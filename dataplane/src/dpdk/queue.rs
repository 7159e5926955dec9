//! A port's receive and transmit queues. Each has one owner, since DPDK's are not thread-safe.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use dpdk_sys as sys;

use super::sockets::{SocketRx, SocketTx};
use super::{Mbuf, Port};
use crate::wire::flow::FlowHasher;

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
    port: Arc<Port>,
    index: u16,
    received: u64,
    /// Set if the port is on AF_XDP sockets, and so has no number in DPDK.
    socket: Option<Box<SocketRx>>,
}

impl RxQueue {
    pub(super) fn new(port: Arc<Port>, index: u16) -> Self {
        Self { port, index, received: 0, socket: None }
    }

    pub(super) fn on(self, socket: SocketRx) -> Self {
        Self { socket: Some(Box::new(socket)), ..self }
    }

    /// Adds what has arrived to `burst`, up to [`BURST`] and its capacity.
    #[inline]
    pub(crate) fn receive(&mut self, burst: &mut Vec<Mbuf>) {
        let room = burst.spare_capacity_mut();
        let max = room.len().min(BURST) as u16;
        if let Some(id) = self.port.id() {
            // SAFETY: the queue is started and ours alone. The driver hands over as many mbufs as it says.
            unsafe {
                let received = sys::fw_rx_burst(id, self.index, room.as_mut_ptr().cast(), max);
                burst.set_len(burst.len() + usize::from(received));
                self.received += u64::from(received);
            }
        } else if let Some(socket) = &mut self.socket {
            self.received += socket.receive(burst, max.into()) as u64;
        }
        self.port.received[usize::from(self.index)].store(self.received, Relaxed);
    }
}

#[derive(Debug)]
pub(crate) struct TxQueue {
    port: Arc<Port>,
    index: u16,
    sent: u64,
    refusals: u64,
    /// Of the frames that were last sent. It rises at once and falls slowly, so `room` errs low.
    typical_len: usize,
    /// As in [`RxQueue`].
    socket: Option<Box<SocketTx>>,
    /// Set for a bond, to pick each flow's member. DPDK's own hash sees neither PPPoE nor MPLS.
    member_hasher: Option<Box<FlowHasher>>,
}

impl TxQueue {
    pub(super) fn new(port: Arc<Port>, index: u16) -> Self {
        let (socket, member_hasher) = (None, None);
        Self { port, index, sent: 0, refusals: 0, typical_len: 1514, socket, member_hasher }
    }

    /// All queues of a bond must have the same `hasher`, since a flow can move from one to another.
    pub(super) fn of_bond(self, hasher: Option<FlowHasher>) -> Self {
        Self { member_hasher: hasher.map(Box::new), ..self }
    }

    pub(super) fn on(self, socket: SocketTx) -> Self {
        Self { socket: Some(Box::new(socket)), ..self }
    }

    /// How many packets to take from the queue now, up to [`BURST`]. More would only wait for the line.
    #[inline]
    pub(crate) fn room(&self) -> usize {
        let Port { line, clock, .. } = &*self.port;
        if line.is_needed() { line.room(clock.now(), self.typical_len).min(BURST) } else { BURST }
    }

    /// Sends from the front of `burst`. What the device does not take stays there, in order.
    ///
    /// An empty burst gives a bond the chance to send its LACP frames.
    #[inline]
    pub(crate) fn send(&mut self, burst: &mut Vec<Mbuf>) {
        let count = burst.len().min(BURST);
        if self.port.line.is_needed() {
            self.send_as_the_line_allows(burst, count);
        } else {
            self.offer(burst, count);
        }
    }

    #[inline(never)]
    fn send_as_the_line_allows(&mut self, burst: &mut Vec<Mbuf>, count: usize) {
        let booking =
            self.port.line.book(self.port.clock.now(), burst[..count].iter().map(Mbuf::len));
        let bytes: usize = burst[..booking.frames].iter().map(Mbuf::len).sum();
        if let Some(mean) = bytes.checked_div(booking.frames) {
            self.typical_len = mean.max(self.typical_len - self.typical_len.div_ceil(16));
        }
        let refused = booking.frames - self.offer(burst, booking.frames);
        self.port.line.settle(
            booking,
            self.port.clock.now(),
            burst[..refused].iter().map(Mbuf::len),
        );
    }

    /// Offers the first `count` packets, and returns how many the device took.
    #[inline]
    fn offer(&mut self, burst: &mut Vec<Mbuf>, count: usize) -> usize {
        let sent = if let Some(id) = self.port.id() {
            let sent = match &self.member_hasher {
                // SAFETY: the queue is started and ours alone, and the burst has `count` mbufs.
                None => unsafe {
                    sys::fw_tx_burst(id, self.index, burst.as_mut_ptr().cast(), count as u16)
                },
                // SAFETY: as above.
                Some(hasher) => unsafe {
                    offer_to_members(id, self.index, hasher, &mut burst[..count])
                },
            };
            let (mbufs, len, sent) = (burst.as_mut_ptr(), burst.len(), usize::from(sent));
            // SAFETY: the driver now owns the mbufs that it took, so the rest move over the first
            // `sent` entries, and those are not dropped.
            unsafe {
                if sent < len {
                    mbufs.copy_from(mbufs.add(sent), len - sent);
                }
                burst.set_len(len - sent);
                sent
            }
        } else if let Some(socket) = &mut self.socket {
            socket.send(burst, count)
        } else {
            return 0;
        };
        self.sent += sent as u64;
        self.port.sent[usize::from(self.index)].store(self.sent, Relaxed);
        if sent == 0 || self.refusals > 0 {
            self.refusals = if sent == 0 { self.refusals + u64::from(count > 0) } else { 0 };
            self.port.refusals[usize::from(self.index)].store(self.refusals, Relaxed);
        }
        sent
    }
}

/// Returns how many of up to [`BURST`] packets the bond's members took. The others end up last.
///
/// # Safety
///
/// The queue must be started and the caller's alone. The caller must forget that many first entries.
#[inline(never)]
unsafe fn offer_to_members(bond: u16, queue: u16, hasher: &FlowHasher, burst: &mut [Mbuf]) -> u16 {
    let hashes: ArrayVec<_, BURST> =
        burst.iter().map(|mbuf| hasher.frame(mbuf.bytes()).0).collect();
    let (mbufs, count) = (burst.as_mut_ptr().cast(), burst.len() as u16);
    // SAFETY: both arrays have `count` entries. A bond's queue is that queue of each member.
    unsafe { sys::fw_bond_tx_burst(bond, queue, mbufs, hashes.as_ptr(), count) }
}
