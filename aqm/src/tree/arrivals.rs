//! What becomes of a subscriber's packet as it arrives: it passes, waits or is dropped.

use std::mem;

use simd::lanes;

use super::backlog::HostPlace;
use super::circuit::BURST_TOLERANCE_NS;
use super::clock::cost_ns;
use super::flows::{FlowId, NO_RECORD, Record};
use super::heap::NONE;
use super::leases::{Charge, Leases};
use super::packets::{Note, Signal};
use super::shaper::Part;
use super::site::LIGHT_BYTES;
use super::{CircuitId, Direction, Held, Outlet, SiteId, Tree, TreeShaper, Usage};
use crate::burst::LANES;
use crate::diffserv::{BEST_EFFORT, CLASSES};
use crate::link::FULL_FRAME;
use crate::packet::{L4S, tick};
use crate::{Burst, DropReason, Ecn, Link, Nanos, Packet};

/// The first packets of new flows may hold this much of a circuit's time, and this many frames.
const NEW_FLOWS_BACKLOG_NS: f32 = 25e6;
const NEW_FLOWS_FRAMES: u64 = 16;
/// Past this backlog a circuit takes packets only of hosts that hold little, and past twice this
/// none. It may always hold [`MIN_BACKLOG_PACKETS`].
const MAX_BACKLOG_NS: f32 = 1e9;
const MIN_BACKLOG_PACKETS: u32 = 16;
/// Once half the buffers are in use, the longest that a packet may wait halves this many times as
/// the rest fill. So slow circuits, which hold on longest, go without first.
const SQUEEZE_HALVINGS: f32 = 8.0;
/// A flow keeps this much of the service that it has missed, as when its worker is late.
const MAX_LAG_NS: f32 = 10e6;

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
    fn circuit(&self, lane: usize) -> CircuitId {
        CircuitId::new(Outlet::new(self.port, self.direction), self.circuits[lane])
    }

    #[inline(always)]
    fn charge<H>(&self, burst: &Burst<H>, lane: usize) -> Charge {
        let of = |link: &Link| link.charge_tagged(burst.lens[lane], burst.tag_lens[lane]);
        Charge::of_packet(of(self.plan_link), of(self.link))
    }

    /// A lane's class, and its flow. A flow in two classes is two flows.
    #[inline(always)]
    fn flow<H>(&self, burst: &Burst<H>, lane: usize) -> (usize, FlowId) {
        let class = self.link.diffserv.class_for(burst.classes[lane]);
        let hash = burst.flows[lane] ^ ((class + 1) % CLASSES) as u32;
        (class, FlowId::new(self.circuit(lane), hash))
    }
}

/// A packet that could not simply pass.
struct Candidate {
    circuit: CircuitId,
    class: usize,
    flow: FlowId,
    /// Its flow's record, or [`NO_RECORD`].
    record: u32,
    charge: Charge,
    now: u64,
}

enum Fate {
    Passes,
    /// With this start tag. Its flow then has this finish tag.
    Waits {
        tag: u64,
        finish: u64,
    },
    Dropped(DropReason),
}

/// Charges a packet, if its circuit has no backlog and there is room all the way up.
#[inline(always)]
fn try_pass(leases: &mut Leases, tree: &Tree, id: CircuitId, charge: Charge, now: u64) -> bool {
    let circuit = tree.circuit(id);
    if !circuit.is_idle() || circuit.clock.get() > now + BURST_TOLERANCE_NS {
        return false;
    }
    let site = tree.site_of(id);
    let passes = if leases.is_congested(site) {
        try_pass_congested(leases, tree, (id, site), charge, now)
    } else {
        leases.try_charge(tree, site, charge, now)
    };
    if passes {
        charge_circuit(tree, id, charge.bytes, now);
    }
    passes
}

#[inline(never)]
fn try_pass_congested(
    leases: &mut Leases,
    tree: &Tree,
    (id, site): (CircuitId, SiteId),
    charge: Charge,
    now: u64,
) -> bool {
    let child = tree.circuit_at(id, site);
    if !child.schedule.is_congested(now) {
        return leases.try_charge(tree, site, charge, now);
    }
    let passes = child.may_pass(0, 0, now) && leases.try_charge(tree, site, charge, now);
    if passes {
        child.charge(child.band(now), charge.bytes, tree.is_contended());
    }
    passes
}

#[inline(always)]
fn charge_circuit(tree: &Tree, id: CircuitId, bytes: u32, now: u64) {
    let circuit = tree.circuit(id);
    circuit.clock.charge(cost_ns(bytes, circuit.prices.at_max.get()), now, tree.is_contended());
    circuit.count_sent(1, bytes, tree.is_contended());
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
        let full = self.look_up(burst, arrivals, put_off, &mut records);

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
            let hold = |handle| Held {
                packet: Packet {
                    wire,
                    arrived: tick(now),
                    ..Packet::of_class(handle, hash, len, traffic_class)
                },
                onward: arrivals.onward,
                is_marked_here: false,
                circuit: arrivals.circuits[lane],
            };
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
                        hold(handle),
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
    fn pass(&mut self, burst: &Burst<H>, arrivals: &Arrivals<'_>, now: u64) -> u64 {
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
                self.records.prefetch_flow(arrivals.flow(burst, lane).1);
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
        burst: &Burst<H>,
        arrivals: &Arrivals<'_>,
        put_off: u64,
        records: &mut [u32; LANES],
    ) -> u64 {
        let mut full = 0;
        for lane in lanes(put_off) {
            records[lane] = self.records.find(arrivals.flow(burst, lane).1);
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

    #[inline(always)]
    fn judge(&mut self, packet: &Candidate, mut host: impl FnMut() -> u32) -> Fate {
        let &Candidate { circuit: id, charge, now, .. } = packet;
        let (tree, circuit) = (&*self.tree, self.tree.circuit(id));
        if circuit.is_closed() {
            return Fate::Dropped(DropReason::Policed);
        }
        if circuit.is_idle() && try_pass(&mut self.leases, tree, id, charge, now) {
            return Fate::Passes;
        }
        // The unused first part stands for an empty one.
        let part_index = self.parts.of_circuit[id.index()] as usize;
        let part = self.parts.all[part_index];
        let (backlog, queue) =
            (&tree.backlogs[id.shared_index()], tree.fair_queue(id, packet.class));
        let (time, bytes) = (queue.virtual_time.get(), u64::from(charge.bytes));
        let price = self.price_now(id, now);

        // A host's flows share its rate, so each of their bytes counts once for each of them.
        let (start, waiting, host_flows) = match self.records.get(packet.record) {
            Some(record) if record.state.is_full(record.packets) => {
                return Fate::Dropped(reason_when_full(record));
            }
            Some(record) if record.packets > 0 => {
                let flows = match record.host {
                    HostPlace::UNCOUNTED => backlog.flows_of(host()) + 1,
                    place => backlog.flows_at(place),
                };
                let lag = (MAX_LAG_NS / price) as i64 as u64 + FULL_FRAME * u64::from(flows);
                (record.finish.max(time.saturating_sub(lag)), record.packets, flows)
            }
            Some(record) => (record.finish.max(time), 0, backlog.flows_of(host()) + 1),
            None => {
                let lead = queue.new_flows_finish.get().saturating_sub(time);
                let most =
                    ((NEW_FLOWS_BACKLOG_NS / price) as u64).max(NEW_FLOWS_FRAMES * FULL_FRAME);
                let crowding_host = &mut self.parts.all[part_index].crowding_host;
                // One host's flood of new flows leaves room for the other hosts'.
                if lead > most
                    && (lead > 2 * most
                        || mem::replace(crowding_host, host() as u16) == host() as u16)
                    || part.new_flow_packets == u16::MAX
                {
                    // So that a real flow loses only this packet.
                    let record = self.records.claim(packet.flow);
                    self.records.get(record).into_iter().for_each(|it| it.finish = time + lead);
                    return Fate::Dropped(DropReason::Policed);
                }
                (time + lead, 0, backlog.flows_of(host()) + 1)
            }
        };
        let (lead, step) = (start.saturating_sub(time), bytes * u64::from(host_flows));
        let is_new = packet.record == NO_RECORD;
        // A flow without a record may have a packet among the new flows', which it must not pass.
        let is_alone = waiting == 0 && (!is_new || part.new_flow_packets == 0);
        if is_alone
            && bytes <= LIGHT_BYTES.into()
            && lead < FULL_FRAME * u64::from(host_flows)
            && self.try_overdraft(packet)
        {
            let record = if is_new { self.records.claim(packet.flow) } else { packet.record };
            self.records.get(record).into_iter().for_each(|it| it.finish = start + step);
            if is_new {
                self.add_new_flow(packet, start, step);
            }
            return Fate::Passes;
        }

        let is_sparse = is_alone && lead == 0;
        let host_packets = u32::from(waiting).max(1) * host_flows;
        if self.policy.refuses(lead as f32 * price, host_packets)
            || !self.has_buffer(packet, &part, (lead, price), (host_packets, is_sparse))
        {
            return Fate::Dropped(DropReason::Overflow);
        }
        let start = if is_new { self.add_new_flow(packet, start, step) } else { start };
        Fate::Waits { tag: start.saturating_sub(is_sparse.into()), finish: start + step }
    }

    /// Charges a light packet, if that puts its circuit and its sites no more than a frame ahead.
    fn try_overdraft(&mut self, &Candidate { circuit: id, charge, now, .. }: &Candidate) -> bool {
        const OVERDRAFT: u32 = FULL_FRAME as u32;
        let (tree, circuit, site) = (&*self.tree, self.tree.circuit(id), self.tree.site_of(id));
        let child = Some(tree.circuit_at(id, site)).filter(|it| it.schedule.is_congested(now));
        let tolerance = BURST_TOLERANCE_NS + cost_ns(OVERDRAFT, circuit.prices.at_max.get());
        let passes = circuit.clock.get() <= now + tolerance
            && child.is_none_or(|child| child.may_pass(0, OVERDRAFT, now))
            && self.leases.room(tree, site, charge.bytes, OVERDRAFT, now).is_some();
        if passes {
            child.inspect(|child| child.charge(child.band(now), charge.bytes, tree.is_contended()));
            self.leases.charge(tree, site, charge, now);
            charge_circuit(tree, id, charge.bytes, now);
        }
        passes
    }

    /// Counts a flow's first packet among the new flows', and returns where it starts there.
    fn add_new_flow(&self, packet: &Candidate, earliest: u64, step: u64) -> u64 {
        let tree = &*self.tree;
        let finish = &tree.fair_queue(packet.circuit, packet.class).new_flows_finish;
        // A crowd of hosts has a crowd of first packets, so they weigh more beside one.
        let weight = 1 + tree.backlogs[packet.circuit.shared_index()].busy_hosts() / 4;
        loop {
            let before = finish.get();
            let start = before.max(earliest);
            if finish.replace(before, start + 1 + step / u64::from(weight), tree.is_contended()) {
                return start;
            }
        }
    }

    /// Whether the circuit may hold one more packet, which is `lead` bytes from leaving at `price`
    /// nanoseconds each. Its host holds about `host_packets`. If so, this reserves what it needs.
    #[inline(always)]
    fn has_buffer(
        &mut self,
        packet: &Candidate,
        part: &Part,
        (lead, price): (u64, f32),
        (host_packets, is_sparse): (u32, bool),
    ) -> bool {
        let (tree, circuit) = (&*self.tree, self.tree.circuit(packet.circuit));
        let parts = circuit.active_parts().count(BEST_EFFORT).max(1);
        let (circuit_packets, circuit_bytes) =
            (part.packets * u32::from(parts), part.bytes as f32 * f32::from(parts));
        let longest = if 4 * host_packets < circuit_packets { 2.0 } else { 1.0 } * MAX_BACKLOG_NS;
        if part.packets >= MIN_BACKLOG_PACKETS && circuit_bytes * price > longest {
            return false;
        }
        let (free, total) = self.packets.free_and_total(tree);
        if 2 * free < total {
            let halvings = SQUEEZE_HALVINGS * (1.0 - 2.0 * free as f32 / total as f32);
            let wait = circuit.clock.get().saturating_sub(packet.now) as f32
                + (lead as f32 + packet.charge.bytes as f32) * price;
            // A site that has only just filled has no measure of its children's rates yet.
            let site = tree.site_of(packet.circuit);
            let round_bytes = self.scheduler.waiting_at(site) as f32 * packet.charge.bytes as f32;
            let round = round_bytes * tree.site(site).prices.at_max.get();
            if wait.max(round) > MAX_BACKLOG_NS / halvings.exp2() {
                return false;
            }
        }
        // No circuit may hold more buffers than are left for all the others.
        (is_sparse || free > circuit_packets as usize)
            && self.packets.reserve(tree)
            && self.open_part(packet)
    }

    #[inline(always)]
    fn open_part(&mut self, &Candidate { circuit: id, now, .. }: &Candidate) -> bool {
        self.parts.of_circuit[id.index()] != NONE
            || self.parts.open(id).is_some_and(|part| {
                let due = self.tree.circuit(id).clock.get().saturating_sub(BURST_TOLERANCE_NS);
                self.scheduler.sleep(part, due, now);
                true
            })
    }

    /// Counts a flow under its host from its second packet on, so that a flood of new flows has no count.
    #[inline(always)]
    fn count_host(&mut self, packet: &Candidate, host: impl FnOnce() -> u32) {
        if let Some(record) = self.records.get(packet.record)
            && record.host == HostPlace::UNCOUNTED
        {
            let backlog = &self.tree.backlogs[packet.circuit.shared_index()];
            record.host = backlog.count_in(host(), self.tree.is_contended());
        }
    }

    #[inline(always)]
    fn store(
        &mut self,
        packet: &Candidate,
        (tag, finish): (u64, u64),
        held: Held<H>,
        signal: Signal,
    ) {
        let Candidate { circuit: id, class, charge, .. } = *packet;
        let part = &mut self.parts.all[self.parts.of_circuit[id.index()] as usize];
        if part.heaps[class] == NONE {
            self.tree.circuit(id).set_active(class, true, self.tree.is_contended());
        }
        let is_of_new_flow = packet.record == NO_RECORD;
        (part.packets, part.bytes) = (part.packets + 1, part.bytes.wrapping_add(charge.bytes));
        part.new_flow_packets += u16::from(is_of_new_flow);
        self.scheduler.note_frame(charge.bytes);

        let index = if is_of_new_flow { self.records.claim(packet.flow) } else { packet.record };
        let note =
            Note { record: index, port_bytes: charge.port_bytes as u16, is_of_new_flow, signal };
        let record = self.records.get(index);
        let previous = record.as_ref().map_or(NONE, |record| record.last);
        let slot = self.packets.push((&mut part.heaps[class], previous), tag, held, note);
        if let Some(record) = record {
            (record.finish, record.last, record.packets) = (finish, slot, record.packets + 1);
        }
    }
}

#[inline(always)]
fn reason_when_full(record: &Record) -> DropReason {
    if record.state.is_policed() { DropReason::Policed } else { DropReason::Overflow }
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
