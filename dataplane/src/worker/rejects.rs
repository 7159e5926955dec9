//! What becomes of the frames that forwarding has no queue for.

use super::Worker;
use crate::ids::PortId;

impl Worker {
    /// Passes each of port `from`'s rejected frames to Linux or the trash, and counts it.
    #[inline]
    pub(super) fn reject<const PROBED: bool>(&mut self, from: PortId) {
        let (counters, frame) = (&mut self.own.output.counters[from], &mut self.probed_frame);
        for rejected in self.rejected.drain(..) {
            counters.packets += 1;
            // Its reason is final only once Linux has been offered the frame, which is then gone.
            if PROBED {
                let bytes = rejected.mbuf.bytes();
                frame.clear();
                frame.extend_from_slice(&bytes[..bytes.len().min(frame.capacity())]);
            }
            let dropped = match &mut self.own.gate {
                Some(gate) if self.own.forwarder.interfaces[from.interface()].peer.is_none() => {
                    gate.offer(from.index(), rejected, self.now, &mut self.trash)
                }
                _ => {
                    self.trash.push(rejected.mbuf);
                    Some(rejected.reason)
                }
            };
            if PROBED && let Some(reason) = dropped {
                let fetch = |_| (&frame[..], Some(reason.name()));
                self.probes.show(|probe| probe.port == from.index(), self.now, 1, fetch);
            }
            match dropped {
                Some(reason) => counters.drops[reason as usize] += 1,
                None => counters.to_linux += 1,
            }
        }
    }
}
