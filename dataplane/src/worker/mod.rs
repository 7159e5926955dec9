//! The poll loop that each core runs. It never allocates, locks or logs.

mod exchange;
mod idle;
mod inlet;
mod load;
mod mailbox;
mod outlet;
mod rejects;

use aqm::{Nanos, Packet};

pub(crate) use self::exchange::{Exchange, Label};
use self::idle::Idle;
pub(crate) use self::inlet::{Inlet, Source};
use self::load::Load;
pub(crate) use self::mailbox::Mailbox;
pub(crate) use self::outlet::Outlet;
use crate::DropReason;
use crate::dpdk::{BURST, Clock, Mbuf, free_all};
use crate::forward::{Forwarder, InterfaceFacts, Sorted};
use crate::probe::{Probe, Probes, Subject};
use crate::slow::{FromLinux, Gate};
use crate::status::{IngressCounters, Status};

/// Where a worker is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Forwarding,
    /// Sends what is queued, and receives nothing: before the routes are in, and at the stop.
    Draining,
    Stopped,
}

/// What a worker is given.
pub(crate) struct Assignment {
    pub(crate) clock: Clock,
    pub(crate) forwarder: Forwarder,
    pub(crate) inlets: Vec<Inlet>,
    /// For each port, its queue if this worker owns it.
    pub(crate) outlets: Vec<Option<Outlet>>,
    /// For each port, the worker that owns its queue.
    pub(crate) owners: Vec<usize>,
    /// Frames for another worker to forward.
    pub(crate) unsorted: Exchange<Mbuf>,
    /// Packets for another worker's queue.
    pub(crate) sorted: Exchange<Packet<Mbuf>>,
    pub(crate) mailbox: Mailbox,
    /// The way to Linux, if there are twins.
    pub(crate) gate: Option<Gate>,
    pub(crate) sleep_when_idle: bool,
}

pub(crate) struct Worker {
    own: Assignment,
    pub(crate) phase: Phase,
    /// Read once a turn of the loop.
    now: Nanos,
    counters: Vec<IngressCounters>,
    burst: Vec<Mbuf>,
    sorted: Sorted,
    trash: Vec<Mbuf>,
    load: Load,
    /// Those that watch for drops outside the queues.
    probes: Probes,
    probed_frame: Vec<u8>,
}

impl Worker {
    pub(crate) fn new(own: Assignment) -> Self {
        let ports = own.outlets.len();
        Self {
            phase: Phase::Draining,
            now: own.clock.now(),
            counters: vec![IngressCounters::default(); ports],
            burst: Vec::with_capacity(BURST),
            sorted: Sorted::new(ports),
            trash: Vec::with_capacity(BURST),
            load: Load::default(),
            probes: Probes::new(),
            probed_frame: Vec::with_capacity(Probe::LONGEST_SNAP),
            own,
        }
    }

    pub(crate) fn run(&mut self) {
        let mut idle = Idle::new(self.now);
        let mut busy_since = None;
        while self.phase != Phase::Stopped {
            self.now = self.own.clock.now().max(self.now);
            if let Some(start) = busy_since.take() {
                self.load.add(self.now - start);
            }
            let mut moved = 0;
            if self.phase == Phase::Forwarding {
                for inlet in 0..self.own.inlets.len() {
                    moved += self.receive(inlet);
                }
                if let Some(frame) = self.own.gate.as_ref().and_then(Gate::take) {
                    self.send_for_linux(frame);
                    moved += 1;
                }
            }
            if self.own.sorted.has_peers() {
                moved += self.collect();
            }
            for outlet in self.own.outlets.iter_mut().flatten() {
                moved += outlet.transmit(self.now, &mut self.trash);
            }
            if moved > 0 {
                idle.note_traffic(self.now);
                busy_since = Some(self.now);
            } else if self.own.sleep_when_idle {
                idle.rest(
                    self.now,
                    self.own.outlets.iter().flatten().filter_map(Outlet::next_departure).min(),
                );
            }
            if let Some(visit) = self.own.mailbox.take() {
                self.now = self.own.clock.now().max(self.now);
                self.load.roll(self.now);
                visit.run(self);
            }
        }
    }

    /// Whether any burst could be passed on now. If not, frames wait in the device, and none is lost here.
    #[inline]
    fn can_forward(&self) -> bool {
        self.own.sorted.has_parcels_for(self.own.owners.len())
    }

    #[inline]
    fn receive(&mut self, inlet: usize) -> usize {
        if !(self.can_forward() && self.own.unsorted.has_parcels_for_all()) {
            return 0;
        }
        let inlet = &mut self.own.inlets[inlet];
        let (port, received) = (inlet.port, inlet.receive(&mut self.burst, &mut self.own.unsorted));
        if !self.burst.is_empty() {
            self.forward(port);
        }
        received
    }

    /// Takes in what other workers have sent.
    #[inline]
    fn collect(&mut self) -> usize {
        let mut moved = 0;
        for _ in 0..self.own.unsorted.workers() {
            if !self.can_forward() {
                break;
            }
            let Some(label) = self.own.unsorted.receive(&mut self.burst) else { break };
            moved += self.burst.len();
            self.forward(label.from_port);
        }
        for _ in 0..self.own.sorted.workers() {
            // Any of the sorted vectors will do, since all are empty between bursts.
            let packets = &mut self.sorted.by_port[0];
            let Some(label) = self.own.sorted.receive(packets) else { break };
            moved += packets.len();
            self.counters[label.from_port].packets += packets.len() as u64;
            if let Some(outlet) = &mut self.own.outlets[label.to_port] {
                outlet.enqueue(packets, self.now, &mut self.trash);
                moved += outlet.transmit(self.now, &mut self.trash);
            }
        }
        moved
    }

    /// Takes `self.burst` from port `from` to its queues.
    #[inline]
    fn forward(&mut self, from: usize) {
        let counters = &mut self.counters[from];
        self.own.forwarder.forward(from, &mut self.burst, &mut self.sorted);
        counters.bytes += self.sorted.bytes as u64;
        counters.fragments += std::mem::take(&mut self.sorted.fragments);
        for (to, packets) in
            self.sorted.by_port.iter_mut().enumerate().filter(|(_, packets)| !packets.is_empty())
        {
            if let Some(outlet) = &mut self.own.outlets[to] {
                counters.packets += packets.len() as u64;
                outlet.enqueue(packets, self.now, &mut self.trash);
                // At once, so that several bursts in one turn do not look like a queue.
                outlet.transmit(self.now, &mut self.trash);
            } else {
                self.own.sorted.send(
                    self.own.owners[to],
                    Label { from_port: from, to_port: to },
                    packets,
                );
            }
        }
        if self.probes.any() {
            self.reject::<true>(from)
        } else {
            self.reject::<false>(from)
        }
        free_all(&mut self.trash);
    }

    #[cold]
    fn send_for_linux(&mut self, FromLinux { mut mbuf, interface, urgent }: FromLinux) {
        let egress = &self.own.forwarder.interfaces[interface];
        let counters = &mut self.counters[egress.port];
        let Some(outlet) = &mut self.own.outlets[egress.port] else { return };
        counters.from_linux += 1;
        if !egress.fits(mbuf.bytes()) || !egress.add_tag(&mut mbuf) {
            counters.drops[DropReason::TooBig as usize] += 1;
            let fetch = |_| (mbuf.bytes(), Some(DropReason::TooBig.name()));
            self.probes.show(|probe| probe.port == egress.port, self.now, 1, fetch);
            return;
        }
        if let Some(mbuf) = if urgent { outlet.expedite(mbuf, self.now) } else { Some(mbuf) } {
            let ((flow, ecn), len) = (egress.hasher.frame(mbuf.bytes()), mbuf.len() as u16);
            let packets = &mut self.sorted.by_port[egress.port];
            packets.push(Packet::new(mbuf, flow, len, ecn));
            outlet.enqueue(packets, self.now, &mut self.trash);
        }
    }

    pub(crate) fn interface(&mut self, interface: usize) -> &mut InterfaceFacts {
        &mut self.own.forwarder.interfaces[interface]
    }

    /// A port's own interface, and its VLANs.
    pub(crate) fn interfaces_of(
        &mut self,
        port: usize,
    ) -> impl Iterator<Item = &mut InterfaceFacts> {
        self.own.forwarder.interfaces.iter_mut().filter(move |interface| interface.port == port)
    }

    /// Takes in all that other workers had sent by now.
    #[cold]
    pub(crate) fn catch_up(&mut self) {
        for _ in 0..exchange::PARCELS {
            if self.collect() == 0 {
                break;
            }
        }
    }

    /// Forwards `frames` as if `port` had received them.
    #[cfg(test)]
    pub(crate) fn inject(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        self.burst.append(frames);
        self.forward(port);
    }

    /// The time of this turn.
    pub(crate) fn now(&self) -> Nanos {
        self.now
    }

    /// The queues that this worker owns, each with its port.
    pub(crate) fn outlets(&mut self) -> impl Iterator<Item = (usize, &mut Outlet)> {
        self.own
            .outlets
            .iter_mut()
            .enumerate()
            .filter_map(|(port, outlet)| Some((port, outlet.as_mut()?)))
    }

    /// The places in this worker where `probe` belongs.
    pub(crate) fn probes(&mut self, probe: &Probe) -> impl Iterator<Item = &mut Probes> {
        let queue = self.own.outlets[probe.port].as_mut().map(|outlet| &mut outlet.probes);
        queue.into_iter().chain((probe.subject == Subject::Dropped).then_some(&mut self.probes))
    }

    /// Adds this worker's share to `status`.
    pub(crate) fn report(&self, status: &mut Status) {
        status.time = status.time.max(self.now);
        self.load.report(&mut status.workers[self.own.sorted.own()]);
        for (port, status) in status.ports.iter_mut().enumerate() {
            status.add_ingress(&self.counters[port]);
            if let Some(outlet) = &self.own.outlets[port] {
                outlet.report(status);
            }
        }
    }

    /// Whether it holds no packet, and has none on the way to another worker.
    pub(crate) fn is_drained(&self) -> bool {
        self.own.unsorted.all_returned()
            && self.own.sorted.all_returned()
            && self.own.outlets.iter().flatten().all(|outlet| outlet.next_departure().is_none())
    }

    /// Drops and counts every packet that it still holds, once all workers have stopped.
    pub(crate) fn abandon(&mut self) {
        let mut abandoned = |port: usize, received: usize, dropped: usize| {
            self.counters[port].packets += received as u64;
            self.counters[port].drops[DropReason::Shutdown as usize] += dropped as u64;
        };
        while let Some(label) = self.own.unsorted.receive(&mut self.burst) {
            abandoned(label.from_port, self.burst.len(), self.burst.len());
            self.burst.clear();
        }
        let packets = &mut self.sorted.by_port[0];
        while let Some(label) = self.own.sorted.receive(packets) {
            abandoned(label.from_port, packets.len(), packets.len());
            packets.clear();
        }
        for (port, outlet) in self.own.outlets.iter_mut().enumerate() {
            abandoned(port, 0, outlet.as_mut().map_or(0, Outlet::abandon));
        }
        self.own.inlets.iter_mut().for_each(Inlet::empty_device);
    }
}
