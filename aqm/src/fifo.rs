//! A first-in, first-out ring from whose middle a packet can be taken.

use std::collections::VecDeque;

use crate::Packet;

/// Packets in order of arrival. A slot without a handle is a tombstone.
#[derive(Debug)]
pub(crate) struct Fifo<H> {
    slots: VecDeque<Packet<Option<H>>>,
}

impl<H> Fifo<H> {
    /// A ring that holds `slots` without allocating.
    pub(crate) fn new(slots: usize) -> Self {
        Self { slots: VecDeque::with_capacity(slots) }
    }

    /// Slots in use, tombstones included.
    #[inline]
    pub(crate) fn span(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    #[inline]
    pub(crate) fn push(&mut self, packet: Packet<H>) {
        let (bare, handle) = packet.exchange(());
        self.slots.push_back(bare.exchange(Some(handle)).0);
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Packet<H>> {
        loop {
            let (bare, handle) = self.slots.pop_front()?.exchange(());
            if let Some(handle) = handle {
                return Some(bare.exchange(handle).0);
            }
        }
    }

    /// Starts an empty ring again at its first slot, so that a short queue stays in cache.
    #[inline]
    pub(crate) fn rewind(&mut self) {
        if self.slots.is_empty() {
            self.slots.clear();
        }
    }
}
