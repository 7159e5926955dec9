//! What other threads have a worker do, through its [mailbox](super::Mailbox).

use aqm::Nanos;

use super::output::take_in;
use super::{Destination, Heartbeat, Output, RxStage, TxStage, Worker, exchange};
use crate::DropReason;
use crate::forward::InterfaceState;
use crate::ids::{InterfaceId, PortId};
use crate::probe::{Probe, Probes, Subject};
use crate::status::Status;

impl Worker {
    /// The time of this turn.
    pub(crate) fn now(&self) -> Nanos {
        self.now
    }

    pub(crate) fn interface(&mut self, interface: InterfaceId) -> &mut InterfaceState {
        &mut self.own.forwarder.interfaces[interface]
    }

    /// A port's own interface, and its VLANs.
    pub(crate) fn interfaces_of(
        &mut self,
        port: PortId,
    ) -> impl Iterator<Item = &mut InterfaceState> {
        self.own.forwarder.interfaces.iter_mut().filter(move |interface| interface.port == port)
    }

    pub(crate) fn rx_stages(&mut self, port: PortId) -> impl Iterator<Item = &mut RxStage> {
        self.own.rx.iter_mut().filter(move |rx| rx.port == port)
    }

    pub(crate) fn heartbeat(&mut self) -> &mut Heartbeat {
        &mut self.own.heartbeat
    }

    pub(crate) fn output(&mut self) -> &mut Output {
        &mut self.own.output
    }

    /// Its part of a port, if it has a TX queue there.
    pub(crate) fn tx_stage(&mut self, port: PortId) -> Option<&mut TxStage> {
        self.own.output.ports[port].stage.as_mut()
    }

    /// The stages that packets go to, each with its port.
    pub(crate) fn tx_stages_in_use(&mut self) -> impl Iterator<Item = (PortId, &mut TxStage)> {
        let ports = self.own.output.ports.iter_mut_enumerated();
        ports.filter_map(|(port, destination)| Some((port, destination.stage_in_use()?)))
    }

    /// Takes in all that other workers had sent by now.
    #[cold]
    pub(crate) fn catch_up(&mut self) {
        for _ in 0..exchange::STOCK {
            if self.collect() == 0 {
                break;
            }
        }
    }

    /// Forwards `frames` as if `port` had received them.
    #[cfg(test)]
    pub(crate) fn inject(&mut self, port: usize, frames: &mut Vec<crate::dpdk::Mbuf>) {
        self.burst.handles.append(frames);
        self.forward(PortId::new(port));
    }

    /// The places in this worker where `probe` belongs.
    pub(crate) fn probes(&mut self, probe: &Probe) -> impl Iterator<Item = &mut Probes> {
        let Output { ports, probes, .. } = &mut self.own.output;
        let queue = ports[PortId::new(probe.port)].stage.as_mut().map(|stage| &mut stage.probes);
        queue.into_iter().chain((probe.subject != Subject::Sent).then_some(probes))
    }

    /// Adds this worker's share to `status`.
    pub(crate) fn report(&self, status: &mut Status) {
        let Output { ports, counters, exchange, circuits, .. } = &self.own.output;
        circuits.iter().for_each(|circuits| circuits.report(&mut status.ports));
        status.time = status.time.max(self.now);
        self.load.report(&mut status.workers[exchange.own().index()]);
        for ((status, counters), port) in status.ports.iter_mut().zip(counters).zip(ports) {
            status.add_ingress(counters);
            if let Destination { stage: Some(stage), owner } = port {
                stage.report(status, owner.is_none());
            }
        }
    }

    /// Whether it holds no packet, and has none on the way to another worker.
    pub(crate) fn is_drained(&mut self) -> bool {
        self.own.spread.all_returned()
            && self.own.output.exchange.all_returned()
            && self.own.output.circuits.as_ref().is_none_or(|it| !it.holds_packets())
            && self.own.output.stages().all(|stage| stage.next_departure().is_none())
    }

    /// Drops and counts every packet that it still holds, once all workers have stopped.
    pub(crate) fn abandon(&mut self) {
        let Output { ports, counters, exchange, circuits, .. } = &mut self.own.output;
        for exchange in [&mut self.own.spread, exchange] {
            while let Some(path) = exchange.receive(&mut self.burst) {
                let count = self.burst.handles.drain(..).count();
                take_in(counters, path, count);
                let port = if counters.get(path.from).is_some() { path.from } else { path.to };
                counters[port].drops[DropReason::Shutdown as usize] += count as u64;
            }
        }
        if let Some(circuits) = circuits {
            circuits
                .abandon(self.now, |port| counters[port].drops[DropReason::Shutdown as usize] += 1);
        }
        for (port, counters) in ports.iter_mut().zip(counters) {
            let count = port.stage.as_mut().map_or(0, TxStage::abandon);
            counters.drops[DropReason::Shutdown as usize] += count as u64;
        }
        self.own.rx.iter_mut().for_each(RxStage::empty_device);
    }
}
