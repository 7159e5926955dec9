//! Splits a burst that goes several ways.

use super::{Assignment, Path, Worker};
use crate::dpdk::{BURST, Mbuf, free_all};
use crate::forward::Class;
use crate::ids::PortId;

impl Worker {
    /// Takes `self.burst` from port `from` to its queues. The lanes `routing` may be exempt from them.
    #[inline(never)]
    pub(super) fn sort(&mut self, from: PortId, routing: u64) {
        let Self { burst, verdicts, by_port, own: Assignment { output, .. }, now, .. } = self;
        output.counters[from].fragments += verdicts.fragments.len() as u64;
        let mut push = |mbuf: Mbuf, Class { port: to, flow, traffic_class }, lane: usize| {
            let (path, batch, len) = (Path { from, to }, &mut by_port[to], mbuf.len() as u16);
            if routing >> lane & 1 == 1 && output.exempts(mbuf.bytes(), *now) {
                // On a free link it then passes nothing.
                output.deliver(path, batch, *now);
                batch.push(mbuf, flow, len, traffic_class);
                return output.deliver_exempt(path, batch, *now);
            }
            batch.push(mbuf, flow, len, traffic_class);
            if batch.handles.len() == BURST {
                output.deliver(path, batch, *now);
            }
        };
        let mut fragments = std::mem::take(&mut verdicts.fragments);
        let mut earlier = fragments.drain(..).peekable();
        for (lane, mbuf) in burst.handles.drain(..).enumerate().take(BURST) {
            while let Some(fragment) = earlier.next_if(|fragment| fragment.lane == lane) {
                push(fragment.mbuf, fragment.class, lane);
            }
            if verdicts.rejected >> lane & 1 == 1 {
                self.rejected.push(verdicts.rejection(lane, mbuf));
            } else {
                let (flow, traffic_class) = (burst.flows[lane], burst.classes[lane]);
                push(mbuf, Class { port: verdicts.ports[lane], flow, traffic_class }, lane);
            }
        }
        drop(earlier);
        verdicts.fragments = fragments;
        for (to, batch) in by_port.iter_mut_enumerated() {
            if !batch.handles.is_empty() {
                output.deliver(Path { from, to }, batch, *now);
            }
        }
        self.reject(from);
        free_all(&mut self.trash);
    }
}
