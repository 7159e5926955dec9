//! Takes classified bursts through any circuits to their queues: this worker's own, or their owner's.

use aqm::Nanos;
use typed_index_collections::TiVec;

use super::TxStage;
use super::exchange::{Batch, Exchange, Path};
use super::exemptions::{AheadLimit, Exemptions};
use crate::circuits::{CircuitStage, Onlookers};
use crate::dpdk::{BURST, Mbuf};
use crate::forward::MAX_FRAGMENTS;
use crate::ids::{PortId, WorkerId};
use crate::probe::Probes;
use crate::sampler::Sampler;
use crate::setup::secret_seed;
use crate::status::IngressCounters;

/// A worker that has a shorter burst than this has time to spare.
const SHORT_BURST: usize = 8;

/// How a worker reaches one port.
pub(crate) struct Destination {
    /// Set if the worker has a TX queue there.
    pub(crate) stage: Option<TxStage>,
    /// The worker to hand packets to. `None` if they go to `stage`.
    pub(crate) owner: Option<WorkerId>,
}

impl Destination {
    /// The stage, unless the port's packets go to another worker.
    #[inline]
    pub(super) fn stage_in_use(&mut self) -> Option<&mut TxStage> {
        self.stage.as_mut().filter(|_| self.owner.is_none())
    }
}

pub(crate) struct Output {
    pub(crate) ports: TiVec<PortId, Destination>,
    pub(super) exchange: Exchange<Mbuf>,
    /// Set while what other workers hand over must wait for earlier packets of theirs.
    pub(crate) is_inbox_paused: bool,
    /// By the port that the packets came from.
    pub(super) counters: TiVec<PortId, IngressCounters>,
    pub(crate) circuits: Option<Box<CircuitStage>>,
    /// Set while flows are sampled.
    pub(crate) sampler: Option<Sampler>,
    /// Those that watch for drops outside the ports' queues.
    pub(super) probes: Probes,
    /// Takes what other workers hand over.
    collected: Batch<Mbuf>,
    exemptions: Exemptions,
    ahead_limits: TiVec<PortId, AheadLimit>,
}

impl Output {
    pub(crate) fn new(exchange: Exchange<Mbuf>) -> Self {
        Self {
            ports: TiVec::new(),
            exchange,
            is_inbox_paused: false,
            counters: TiVec::new(),
            circuits: None,
            sampler: None,
            probes: Probes::new(),
            collected: Batch::default(),
            exemptions: Exemptions::new(secret_seed()),
            ahead_limits: TiVec::new(),
        }
    }

    pub(crate) fn add_port(&mut self, destination: Destination) {
        self.ports.push(destination);
        self.ahead_limits.push(AheadLimit::default());
        self.counters.push(IngressCounters::default());
    }

    /// Whether any burst could be passed on now. If not, frames wait in the device, and none is lost here.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.exchange.can_send(self.most_batches())
            && self.circuits.as_ref().is_none_or(|circuits| !circuits.shaper.is_flushing())
    }

    /// The most batches that one burst can be sorted into, its exempt frames aside.
    #[inline]
    fn most_batches(&self) -> usize {
        self.ports.len() + 1 + MAX_FRAGMENTS / BURST
    }

    /// Whether to look for routing frames in a burst of `count`, which may be `bridged` to a port.
    /// A busy bridge with nothing in its queue skips that, since nothing is holding them up.
    #[inline]
    pub(super) fn guards_routing(&self, bridged: Option<PortId>, count: usize) -> bool {
        let is_free = |to: PortId| match &self.ports[to] {
            Destination { stage: Some(stage), owner: None } => stage.egress.backlog().packets == 0,
            _ => false,
        };
        match &self.circuits {
            Some(circuits) => !circuits.is_observing(),
            None => bridged.is_some_and(|to| count < SHORT_BURST || !is_free(to)),
        }
    }

    /// Whether a routing frame is within the rates at which such frames are exempt.
    #[cold]
    pub(super) fn exempts(&mut self, frame: &[u8], now: Nanos) -> bool {
        let circuit = self.circuits.as_ref().and_then(|it| it.finder.circuit_of(frame));
        // It takes a batch, and so do the packets before it.
        self.exchange.can_send(self.most_batches() + 2)
            && self.exemptions.admits(frame, circuit, now)
    }

    /// Takes the one [exempt](Self::exempts) frame of `burst` past the circuits.
    #[cold]
    pub(super) fn deliver_exempt(&mut self, path: Path, burst: &mut Batch<Mbuf>, now: Nanos) {
        self.counters[path.from].packets += 1;
        match &mut self.ports[path.to] {
            Destination { owner: Some(owner), .. } => {
                let in_transit = &mut self.counters[path.to].in_transit;
                *in_transit = in_transit.wrapping_add(1);
                self.exchange.send(*owner, Path { from: Path::EXEMPT, ..path }, burst);
            }
            Destination { stage: Some(stage), .. } => {
                send_exempt(stage, &mut self.ahead_limits[path.to], burst, now);
            }
            Destination { stage: None, .. } => unreachable!("a port has a stage or an owner"),
        }
    }

    /// Empties `burst` into its circuits, or its queue. The lanes `uploads` came from subscribers.
    #[inline]
    pub(super) fn deliver(
        &mut self,
        path: Path,
        burst: &mut Batch<Mbuf>,
        uploads: u64,
        now: Nanos,
    ) {
        if let Some(circuits) = &mut self.circuits {
            let (offered, sampler) = (burst.handles.len(), self.sampler.as_mut());
            circuits.offer(
                path,
                burst,
                uploads,
                &mut Onlookers { probes: &mut self.probes, sampler, now },
            );
            self.counters[path.from].packets += (offered - burst.handles.len()) as u64;
        }
        self.enqueue(path, burst, now);
    }

    #[inline]
    fn enqueue(&mut self, path: Path, burst: &mut Batch<Mbuf>, now: Nanos) {
        let (port, count) = (&mut self.ports[path.to], burst.handles.len());
        if count == 0 {
            return;
        }
        if let Some(owner) = port.owner {
            self.exchange.send(owner, path, burst);
        } else if let Some(stage) = &mut port.stage {
            take_in(&mut self.counters, path, count);
            stage.offer(burst, now);
        }
    }

    /// Passes on what the circuits let go, by way of the empty `burst`. Returns how many packets moved.
    #[inline]
    pub(super) fn release(&mut self, burst: &mut Batch<Mbuf>, now: Nanos) -> usize {
        let is_due = |circuits: &mut Box<CircuitStage>| {
            circuits.shaper.next_departure().is_some_and(|due| due <= now)
        };
        let has_room = self.circuits.is_some() && self.exchange.can_send(BURST);
        let Some(mut circuits) = self.circuits.take_if(|circuits| has_room && is_due(circuits))
        else {
            return 0;
        };
        let moved = circuits.release(&mut self.onlookers(now));
        while let Some(to) = circuits.next_burst(burst, &mut self.onlookers(now)) {
            let in_transit = &mut self.counters[to].in_transit;
            *in_transit = in_transit.wrapping_add(burst.handles.len() as u64);
            self.enqueue(Path { from: Path::CIRCUITS, to }, burst, now);
        }
        circuits.advance_switch();
        self.circuits = Some(circuits);
        moved
    }

    #[inline]
    fn onlookers(&mut self, now: Nanos) -> Onlookers<'_> {
        Onlookers { probes: &mut self.probes, sampler: self.sampler.as_mut(), now }
    }

    /// Takes in a burst from each other worker, if they have sent any. Returns how many packets that was.
    #[inline]
    pub(super) fn collect(&mut self, now: Nanos) -> usize {
        let mut moved = 0;
        for _ in 1..self.exchange.workers() {
            if self.is_inbox_paused {
                break;
            }
            let Some(path) = self.exchange.receive(&mut self.collected) else { break };
            self.collected.handles.iter().for_each(Mbuf::prefetch_head);
            moved += self.collected.handles.len();
            take_in(&mut self.counters, path, self.collected.handles.len());
            match &mut self.ports[path.to].stage {
                Some(stage) if path.from == Path::EXEMPT => {
                    send_exempt(stage, &mut self.ahead_limits[path.to], &mut self.collected, now);
                }
                Some(stage) => stage.offer(&mut self.collected, now),
                None => {}
            }
        }
        moved
    }

    /// When there is next something to send, which may have passed.
    #[inline]
    pub(super) fn next_departure(&mut self) -> Option<Nanos> {
        let of_circuits =
            self.circuits.as_ref().and_then(|circuits| circuits.shaper.next_departure());
        self.stages().filter_map(|stage| stage.next_departure()).chain(of_circuits).min()
    }

    /// Every stage that it has, in use or not.
    #[inline]
    pub(super) fn stages(&mut self) -> impl Iterator<Item = &mut TxStage> {
        self.ports.iter_mut().filter_map(|port| port.stage.as_mut())
    }
}

/// Sends the one frame of `burst` ahead of the queue, or else through it.
#[cold]
fn send_exempt(stage: &mut TxStage, limit: &mut AheadLimit, burst: &mut Batch<Mbuf>, now: Nanos) {
    let rate = stage.egress.link().rate();
    if let Some(mbuf) = burst.handles.pop_if(|mbuf| limit.admits(mbuf.bytes(), rate, now)) {
        burst.handles.extend(stage.send_ahead(mbuf, now));
        stage.transmit(now);
    }
    if !burst.handles.is_empty() {
        stage.offer(burst, now);
    }
}

/// Counts packets that have reached the last worker to hold them.
#[inline]
pub(super) fn take_in(counters: &mut TiVec<PortId, IngressCounters>, path: Path, count: usize) {
    match counters.get_mut(path.from) {
        Some(from) => from.packets += count as u64,
        None => {
            counters[path.to].in_transit = counters[path.to].in_transit.wrapping_sub(count as u64)
        }
    }
}
