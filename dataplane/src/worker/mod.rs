//! The poll loop that each core runs. It never allocates, locks or logs.

mod exchange;
mod exemptions;
mod heartbeat;
mod idle;
mod load;
mod mailbox;
mod output;
mod rejects;
mod rx;
mod sort;
mod tx;
mod visits;

use aqm::Nanos;
use typed_index_collections::TiVec;

pub(crate) use self::exchange::{Batch, Exchange, Path};
pub(crate) use self::heartbeat::Heartbeat;
use self::idle::Idle;
use self::load::Load;
pub(crate) use self::mailbox::Mailbox;
pub(crate) use self::output::{Destination, Output};
pub(crate) use self::rx::{RxStage, Source, Spreader};
use self::sort::Sorted;
pub(crate) use self::tx::TxStage;
use crate::DropReason;
use crate::dpdk::{BURST, Clock, Mbuf};
use crate::forward::{Forwarder, Rejected, Verdicts};
use crate::ids::PortId;
use crate::probe::Subject;
use crate::sampler;
use crate::slow::{FromLinux, Punt};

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
    pub(crate) heartbeat: Heartbeat,
    pub(crate) forwarder: Forwarder,
    pub(crate) rx: Vec<RxStage>,
    /// Frames that a spreader has dealt to another worker.
    pub(crate) spread: Exchange<Mbuf>,
    pub(crate) output: Output,
    pub(crate) mailbox: Mailbox,
    /// The way to Linux, if there are twins.
    pub(crate) punt: Option<Punt>,
    pub(crate) sleep_when_idle: bool,
}

pub(crate) struct Worker {
    own: Assignment,
    pub(crate) phase: Phase,
    /// Read once a turn of the loop.
    now: Nanos,
    burst: Batch<Mbuf>,
    verdicts: Box<Verdicts>,
    /// These two fill while a burst that goes several ways is sorted, and are otherwise empty.
    by_port: TiVec<PortId, Sorted>,
    rejected: Vec<Rejected>,
    trash: Vec<Mbuf>,
    load: Load,
}

impl Worker {
    pub(crate) fn new(own: Assignment) -> Self {
        Self {
            phase: Phase::Draining,
            now: own.clock.now(),
            burst: Batch::default(),
            verdicts: Verdicts::new(),
            by_port: own.output.ports.iter().map(|_| Sorted::default()).collect(),
            rejected: Vec::with_capacity(BURST),
            trash: Vec::with_capacity(BURST),
            load: Load::default(),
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
                if self.own.heartbeat.is_due(self.now) && self.own.output.has_room() {
                    self.own.heartbeat.beat(self.now);
                }
                for queue in 0..self.own.rx.len() {
                    moved += self.receive(queue);
                }
                if let Some(frame) = self.own.punt.as_mut().and_then(Punt::take) {
                    self.send_for_linux(frame);
                    moved += 1;
                }
            }
            moved += self.own.output.release(&mut self.burst, self.now);
            moved += self.collect();
            moved += self.own.output.stages().map(|stage| stage.transmit(self.now)).sum::<usize>();
            if moved > 0 {
                idle.note_traffic(self.now);
                busy_since = Some(self.now);
            } else if self.own.sleep_when_idle {
                idle.rest(self.now, self.own.output.next_departure());
            } else {
                // It leaves more of the core to a sibling thread.
                std::hint::spin_loop();
            }
            if let Some(visit) = self.own.mailbox.take() {
                self.now = self.own.clock.now().max(self.now);
                self.load.roll(self.now);
                visit.run(self);
            }
        }
    }

    #[inline]
    fn receive(&mut self, queue: usize) -> usize {
        if !self.own.output.has_room() {
            return 0;
        }
        let rx = &mut self.own.rx[queue];
        let (port, received) = (rx.port, rx.receive(&mut self.burst, &mut self.own.spread));
        if !self.burst.handles.is_empty() {
            self.forward(port);
        }
        received
    }

    /// Takes in what other workers have sent.
    #[inline]
    fn collect(&mut self) -> usize {
        let mut moved = 0;
        for _ in 1..self.own.spread.workers() {
            if !self.own.output.has_room() {
                break;
            }
            let Some(path) = self.own.spread.receive(&mut self.burst) else { break };
            moved += self.burst.handles.len();
            self.forward(path.from);
        }
        moved + self.own.output.collect(self.now)
    }

    /// Takes `self.burst` from port `from` to its queues.
    #[inline]
    fn forward(&mut self, from: PortId) {
        self.own.forwarder.classify(from, &mut self.burst, &mut self.verdicts);
        self.own.output.counters[from].bytes += self.verdicts.bytes;
        let circuits = self.own.output.circuits.as_ref();
        let uploads = circuits.map_or(0, |it| it.ports.uploads(from, &self.verdicts.ingress));
        let source = sampler::Source { port: from, uploads };
        if let Some(sampler) = &mut self.own.output.sampler {
            let chosen = self.verdicts.sampled(sampler.window(), &self.burst.handles);
            sampler.watch(chosen, &mut self.burst.handles, source, self.now);
        }
        let (frames, bridged) = (&self.burst.handles, self.own.forwarder.peer_of(from));
        let is_guarded = self.own.output.guards_routing(bridged, frames.len());
        let routing = if is_guarded { self.verdicts.routing(frames) } else { 0 };
        match self.verdicts.sole_port(frames.len()).filter(|_| routing == 0) {
            Some(to) => {
                self.own.output.deliver(Path { from, to }, &mut self.burst, uploads, self.now)
            }
            None => self.sort(source, routing),
        }
        // A burst may leave for each that comes, or a busy worker's circuits would fall behind.
        self.own.output.release(&mut self.burst, self.now);
    }

    #[cold]
    fn send_for_linux(&mut self, FromLinux { mut mbuf, interface, urgent }: FromLinux) {
        let egress = &self.own.forwarder.interfaces[interface];
        let Output { ports, counters, probes, .. } = &mut self.own.output;
        let (Some(stage), counters) = (&mut ports[egress.port].stage, &mut counters[egress.port])
        else {
            return;
        };
        counters.from_linux += 1;
        if !egress.fits(mbuf.bytes()) || egress.add_tag(&mut mbuf).is_err() {
            counters.drops[DropReason::TooBig as usize] += 1;
            let fetch = |_| (mbuf.bytes(), Some(DropReason::TooBig.name()));
            probes.show(|probe| probe.is_for(egress.port, Subject::Dropped), self.now, 1, fetch);
            return;
        }
        if let Some(mbuf) = if urgent { stage.expedite(mbuf, self.now) } else { Some(mbuf) } {
            let (class, len) = (egress.class_of(mbuf.bytes()), mbuf.len() as u16);
            self.burst.push(mbuf, class.flow, len, class.traffic_class);
            stage.offer(&mut self.burst, self.now);
        }
    }
}
