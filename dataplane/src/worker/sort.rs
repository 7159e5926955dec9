//! Splits a burst that goes several ways.

use aqm::Nanos;

use super::{Assignment, Batch, Output, Path, Worker};
use crate::dpdk::{BURST, Mbuf, free_all};
use crate::forward::Class;
use crate::sampler::Source;

/// The packets of a burst that leave by one port.
#[derive(Default)]
pub(super) struct Sorted {
    batch: Batch<Mbuf>,
    /// The lanes of `batch` that came from subscribers.
    uploads: u64,
}

impl Sorted {
    #[inline]
    fn deliver(&mut self, output: &mut Output, path: Path, now: Nanos) {
        if !self.batch.handles.is_empty() {
            output.deliver(path, &mut self.batch, std::mem::take(&mut self.uploads), now);
        }
    }
}

impl Worker {
    /// Takes `self.burst` to its queues. The lanes `routing` may be exempt from them.
    #[inline(never)]
    pub(super) fn sort(&mut self, Source { port: from, uploads }: Source, routing: u64) {
        let Self { burst, verdicts, by_port, own: Assignment { output, .. }, now, .. } = self;
        output.counters[from].fragments += verdicts.fragments.len() as u64;
        let mut push = |mbuf: Mbuf, Class { port: to, flow, traffic_class }, lane: usize| {
            let (path, sorted, len) = (Path { from, to }, &mut by_port[to], mbuf.len() as u16);
            if routing >> lane & 1 == 1 && output.exempts(mbuf.bytes(), *now) {
                // On a free link it then passes nothing.
                sorted.deliver(output, path, *now);
                sorted.batch.push(mbuf, flow, len, traffic_class);
                return output.deliver_exempt(path, &mut sorted.batch, *now);
            }
            sorted.uploads |= (uploads >> lane & 1) << sorted.batch.handles.len();
            sorted.batch.push(mbuf, flow, len, traffic_class);
            if sorted.batch.handles.len() == BURST {
                sorted.deliver(output, path, *now);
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
        for (to, sorted) in by_port.iter_mut_enumerated() {
            sorted.deliver(output, Path { from, to }, *now);
        }
        self.reject(from);
        free_all(&mut self.trash);
    }
}
