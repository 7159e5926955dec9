//! A receiver that acknowledges every packet at once.

use std::collections::VecDeque;

use super::Segment;

#[derive(Default)]
pub(super) struct Receiver {
    next: u32,
    /// Whether each packet from `next` on has arrived, as far as the highest that has.
    held: VecDeque<bool>,
    /// ECN-Echo, which stays on from a mark until the sender says that it has slowed (RFC 3168).
    pub echo: bool,
}

impl Receiver {
    /// The cumulative acknowledgement: the first packet that has not arrived.
    #[inline]
    pub fn next(&self) -> u32 {
        self.next
    }

    /// Returns whether the packet is new.
    #[inline]
    pub fn take(&mut self, segment: Segment) -> bool {
        self.echo = segment.ce || (self.echo && !segment.cwr);
        if segment.seq == self.next && self.held.is_empty() {
            self.next += 1;
            return true;
        }
        if self.has(segment.seq) {
            return false;
        }
        let offset = (segment.seq - self.next) as usize;
        self.held.resize(self.held.len().max(offset + 1), false);
        self.held[offset] = true;
        while self.held.front() == Some(&true) {
            self.held.pop_front();
            self.next += 1;
        }
        true
    }

    pub fn has(&self, seq: u32) -> bool {
        seq < self.next || self.held.get((seq - self.next) as usize) == Some(&true)
    }

    /// Moves `cursor` to the next missing packet below the highest that arrived, if there is one.
    pub fn seek_hole(&self, cursor: &mut u32) -> bool {
        *cursor = self.next.max(*cursor);
        while self.has(*cursor) {
            *cursor += 1;
        }
        ((*cursor - self.next) as usize) < self.held.len()
    }
}
