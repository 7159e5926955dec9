//! What becomes of the frames that forwarding has no queue for.

use super::{Output, Worker};
use crate::ids::PortId;
use crate::probe::Subject;

impl Worker {
    /// Offers each of port `from`'s rejected frames to Linux, and counts it.
    #[inline]
    pub(super) fn reject(&mut self, from: PortId) {
        let Output { counters, probes, .. } = &mut self.own.output;
        let (counters, forwarder) = (&mut counters[from], &self.own.forwarder);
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
            if let Some(reason) = dropped.filter(|_| probes.any()) {
                let fetch = |_| (rejected.mbuf.bytes(), Some(reason.name()));
                probes.show(|probe| probe.is_for(from, Subject::Dropped), self.now, 1, fetch);
            }
            self.trash.push(rejected.mbuf);
        }
    }
}
