//! A burst of subscribers' packets as it arrives: each passes, waits or is dropped.

use std::mem;

use simd::lanes;

use super::admission::{Candidate, Fate, reason_when_full};
use super::flows::{FlowId, NO_RECORD};
use super::heap::NONE;
use super::leases::Charge;
use super::packets::Signal;
use super::passing::try_pass;
use super::{CircuitId, Direction, Held, Outlet, Tree, TreeShaper, Usage};
use crate::burst::LANES;
use crate::diffserv::CLASSES;
use crate::packet::{L4S, tick};
use crate::{Burst, DropReason, Ecn, Link, Nanos, Packet};

/// Where the packets of a burst belong, for [`TreeShaper::enqueue`].
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Arrivals<'a> {
    /// Each lane's circuit.
    pub circuits: &'a [u32; LANES],
    /// A bit for each lane that has one. The others go on unshaped.
    pub chosen: u64,
    /// Which way they go.
    pub direction: Direction,
    /// Which of the [tree's ports](Tree::with_ports) they leave by. At first, the first.
    pub port: usize,
    /// How that port charges them, sorts them into classes and marks them.
    pub link: &'a Link,
    /// How their circuits and sites charge them. At first, as `link` does.
    pub plan_link: &'a Link,
    /// Stays with each packet that is [held](Held::onward).
    pub onward: u16,
}

impl<'a> Arrivals<'a> {
    /// Packets that leave by the first port.
    #[inline]
    pub fn new(
        circuits: &'a [u32; LANES],
        chosen: u64,
        direction: Direction,
        link: &'a Link,
    ) -> Self {
        Self { circuits, chosen, direction, link, port: 0, plan_link: link, onward: 0 }
    }

    #[inline(always)]
    pub(super) fn circuit(&self, lane: usize) -> CircuitId {
        CircuitId::new(Outlet::new(self.port, self.direction), self.circuits[lane])
    }

    #[inline(always)]
    pub(super) fn charge<H>(&self, burst: &Burst<H>, lane: usize) -> Charge {
        let of = |link: &Link| link.charge_tagged(burst.lens[lane], burst.tag_lens[lane]);
        Charge::of_packet(of(self.plan_link), of(self.link))
    }

    /// A lane's class, and its flow. A flow in two classes is two flows.
    #[inline(always)]
    pub(super) fn flow<H>(&self, burst: &Burst<H>, lane: usize) -> (usize, FlowId) {
        let class = self.link.diffserv.class_for(burst.classes[lane]);
        let hash = burst.flows[lane] ^ ((class + 1) % CLASSES) as u32;
        (class, FlowId::new(self.circuit(lane), hash))
    }

    /// A lane's packet, as its circuit takes it `now`.
    #[inline(always)]
    pub(super) fn held<H, T>(
        &self,
        burst: &Burst<H>,
        lane: usize,
        handle: T,
        now: Nanos,
    ) -> Held<T> {
        let (hash, len, class) = (burst.flows[lane], burst.lens[lane], burst.classes[lane]);
        let wire = self.plan_link.charge_tagged(len, burst.tag_lens[lane]);
        Held {
            packet: Packet {
                wire,
                arrived: tick(now),
                ..Packet::of_class(handle, hash, len, class)
            },
            onward: self.onward,
            is_marked_here: false,
            circuit: self.circuits[lane],
        }
    }
}

/// Drops at one circuit that its counter lacks so far, so that a flood writes once a burst.
#[derive(Default)]
struct DropRun {
    circuit: CircuitId,
    drops: u64,
}

impl DropRun {
    #[inline(always)]
    fn add(&mut self, tree: &Tree, circuit: CircuitId, drops: u64) {
        if circuit != self.circuit {
            self.end(tree);
        }
        (self.circuit, self.drops) = (circuit, self.drops + drops);
    }

    #[inline(always)]
    fn end(&mut self, tree: &Tree) {
        let usage = Usage { drops: mem::take(&mut self.drops), ..Usage::default() };
        tree.circuit(self.circuit).count(&usage, tree.is_contended());
    }
}

impl<H> TreeShaper<H> {
    /// Starts to load a circuit that is about to be [given](Self::enqueue) a packet.
    #[inline(always)]
    pub fn prefetch(&self, circuit: u32, direction: Direction) {
        // Not for writing: a circuit that drops is only read, by all workers at once.
        pages::prefetch(self.tree.circuit(CircuitId::new(Outlet::new(0, direction), circuit)));
    }

    /// Gives the packets of `burst` to their circuits, and leaves there, in order, those that may go
    /// on at once.
    ///
    /// A circuit is shared among hosts, and each host's share among its flows. `host_of` hashes a
    /// packet's host, or gives `None` if its flow stands for that. `taken` is shown the charge of
    /// each packet that waits, and given each that is dropped.
    #[inline]
    pub fn enqueue(
        &mut self,
        burst: &mut Burst<H>,
        arrivals: &Arrivals<'_>,
        now: Nanos,
        host_of: impl Fn(&H) -> Option<u32>,
        mut taken: impl FnMut(u16, Option<(Held<H>, DropReason)>),
    ) {
        let put_off = self.pass(burst, arrivals, now.0);
        if put_off == 0 {
            return;
        }
        let mut records = [NO_RECORD; LANES];
        let full = self.look_up(arrivals, put_off, &mut records);

        let mut handles = mem::replace(&mut burst.handles, mem::take(&mut self.handles));
        let mut run = DropRun::default();
        for (lane, handle) in handles.drain(..).enumerate().take(LANES) {
            let (hash, len, traffic_class) =
                (burst.flows[lane], burst.lens[lane], burst.classes[lane]);
            if put_off >> lane & 1 == 0 {
                burst.push(handle, hash, len, traffic_class);
                continue;
            }
            let wire = arrivals.plan_link.charge_tagged(len, burst.tag_lens[lane]);
            let circuit = arrivals.circuit(lane);
            let hold = |handle| arrivals.held(burst, lane, handle, now);
            if full >> lane & 1 == 1
                && let Some(record) = self.records.get(records[lane])
            {
                let is_wrapped;
                (record.uncounted_drops, is_wrapped) = record.uncounted_drops.overflowing_add(1);
                if is_wrapped {
                    run.add(&self.tree, circuit, 1 << u8::BITS);
                }
                taken(wire, Some((hold(handle), reason_when_full(record))));
                continue;
            }
            let (class, flow) = arrivals.flow(burst, lane);
            // An earlier lane may have claimed or taken the record.
            let (record, charge) = (self.records.find(flow), arrivals.charge(burst, lane));
            let packet = Candidate { circuit, class, flow, record, charge, now: now.0 };
            let mut host = None;
            let mut host = || *host.get_or_insert_with(|| host_of(&handle).unwrap_or(hash));
            match self.judge(&packet, &mut host) {
                Fate::Passes => burst.push(handle, hash, len, traffic_class),
                Fate::Waits { tag, finish } => {
                    self.count_host(&packet, host);
                    self.store(
                        &packet,
                        (tag, finish),
                        arrivals.held(burst, lane, Some(handle), now),
                        signal_of(arrivals.link, traffic_class),
                    );
                    taken(wire, None);
                }
                Fate::Dropped(reason) => {
                    run.add(&self.tree, circuit, 1);
                    taken(wire, Some((hold(handle), reason)));
                }
            }
        }
        run.end(&self.tree);
        self.handles = handles;
    }

    /// Charges the packets that may go on at once, and returns the lanes of the others.
    #[inline(never)]
    pub(super) fn pass(&mut self, burst: &Burst<H>, arrivals: &Arrivals<'_>, now: u64) -> u64 {
        let (tree, link, plan_link) = (&*self.tree, *arrivals.link, *arrivals.plan_link);
        let arrivals = &Arrivals { link: &link, plan_link: &plan_link, ..*arrivals };
        self.leases.review(tree);
        // No packet may pass one of its circuit that has been put off.
        let (mut put_off, mut filter) = (0_u64, [0_u64; 16]);
        for lane in lanes(arrivals.chosen) {
            let id = arrivals.circuit(lane);
            let (word, bit) = (&mut filter[id.index() / 64 % 16], 1 << (id.index() % 64));
            if put_off != 0 && *word & bit != 0
                || !try_pass(&mut self.leases, tree, id, arrivals.charge(burst, lane), now)
            {
                (*word, put_off) = (*word | bit, put_off | 1 << lane);
                self.flows[lane] = arrivals.flow(burst, lane).1;
                self.records.prefetch_flow(self.flows[lane]);
                pages::prefetch(&self.parts.of_circuit[id.index()]);
            }
        }
        put_off
    }

    /// Finds the `records` of the lanes that were `put_off`, and returns the lanes whose flows hold
    /// all that they may. For the others it starts to load what they will need.
    #[inline(never)]
    fn look_up(
        &mut self,
        arrivals: &Arrivals<'_>,
        put_off: u64,
        records: &mut [u32; LANES],
    ) -> u64 {
        let mut full = 0;
        for lane in lanes(put_off) {
            records[lane] = self.records.find(self.flows[lane]);
            let record = self.records.get(records[lane]);
            full |= u64::from(record.is_some_and(|it| it.state.is_full(it.packets))) << lane;
        }
        for lane in lanes(put_off & !full) {
            let id = arrivals.circuit(lane);
            self.packets.prefetch(self.records.get(records[lane]).map_or(NONE, |it| it.last));
            pages::prefetch(&self.parts.all[self.parts.of_circuit[id.index()] as usize]);
            pages::prefetch(&self.tree.backlogs[id.shared_index()]);
        }
        full
    }
}

#[inline(always)]
fn signal_of(link: &Link, traffic_class: u8) -> Signal {
    if link.l4s && traffic_class & L4S != 0 {
        Signal::L4s
    } else if link.ecn && Ecn::of(traffic_class) != Ecn::NotCapable {
        Signal::Mark
    } else {
        Signal::Drop
    }
}
