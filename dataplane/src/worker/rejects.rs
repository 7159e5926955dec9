//! What becomes of the frames that forwarding has no queue for.

use super::Worker;
use crate::ids::PortId;

impl Worker {
    /// Offers each of port `from`'s rejected frames to Linux, and counts it.
    #[inline]
    pub(super) fn reject(&mut self, from: PortId) {
        let (counters, forwarder) = (&mut self.own.output.counters[from], &self.own.forwarder);
        let is_routed = forwarder.interfaces[from.interface()].peer.is_none();
        for rejected in self.rejected.drain(..) {
            counters.packets += 1;
            let dropped = match &mut self.own.punt {
                Some(punt) if is_routed => punt.offer(from, &rejected, forwarder, self.now),
                _ => Some(rejected.reason),
            };
            match dropped {
                Some(reason) => counters.drops[reason as usize] += 1,
                None => counters.to_linux += 1,
            }
            if let Some(reason) = dropped.filter(|_| self.probes.any()) {
                let fetch = |_| (rejected.mbuf.bytes(), Some(reason.name()));
                self.probes.show(|probe| probe.port == from.index(), self.now, 1, fetch);
            }
            self.trash.push(rejected.mbuf);
        }
    }
}
