//! A worker's subscriber stage, between forwarding and the ports' queues.

mod finder;
mod ports;
mod strangers;

use aqm::{Arrivals, Direction, FlowKey, Held, Link, Nanos, TreeShaper};
use subscribers::Unknown;
use typed_index_collections::TiVec;

pub(crate) use self::finder::Finder;
pub use self::ports::CircuitPorts;
pub(crate) use self::strangers::Strangers;
use crate::dpdk::{BURST, Mbuf, free_all};
use crate::forward::measure_tags;
use crate::ids::PortId;
use crate::probe::Probes;
use crate::sampler::{Sampler, Source};
use crate::status::PortStatus;
use crate::wire::ethernet::Tags;
use crate::wire::ip::mark_congestion;
use crate::worker::{Batch, Path};

/// What the stage knows of one port.
pub(crate) struct Side {
    pub(crate) link: Link,
    pub(crate) flow_key: FlowKey,
    /// Its number among the tree's ports, for downloads and for uploads.
    roots: [usize; 2],
    /// These are of the packets that would leave by it.
    held: aqm::Volume,
    waited: u64,
    marks: u64,
    drops: [u64; aqm::DropReason::ALL.len()],
    unknown_drops: u64,
}

impl Side {
    pub(crate) fn new(link: Link, flow_key: FlowKey, roots: [usize; 2]) -> Self {
        let (held, waited, marks, drops, unknown_drops) = Default::default();
        Self { link, flow_key, roots, held, waited, marks, drops, unknown_drops }
    }
}

/// Where a packet goes after the circuit that holds it.
#[derive(Clone, Copy)]
struct Onward {
    to: PortId,
    /// Whether that circuit is its sender's.
    is_upload: bool,
}

impl Onward {
    fn pack(self) -> u16 {
        (self.to.index() as u16) << 1 | u16::from(self.is_upload)
    }

    fn unpack(word: u16) -> Self {
        Self { to: PortId::new(word as usize >> 1), is_upload: word & 1 == 1 }
    }
}

/// Those who look on, and the time.
pub(crate) struct Onlookers<'a> {
    pub(crate) probes: &'a mut Probes,
    pub(crate) sampler: Option<&'a mut Sampler>,
    pub(crate) now: Nanos,
}

pub(crate) struct CircuitStage {
    pub(crate) shaper: TreeShaper<Mbuf>,
    pub(crate) finder: Finder,
    pub(crate) sides: TiVec<PortId, Side>,
    pub(crate) ports: CircuitPorts,
    /// What has left the shaper, and is yet to be passed on.
    released: Vec<Held<Mbuf>>,
    trash: Vec<Mbuf>,
    /// Whether packets are only counted.
    is_observing: bool,
    /// What that is to be, once the shaper is empty.
    will_observe: bool,
}

impl CircuitStage {
    pub(crate) fn new(
        shaper: TreeShaper<Mbuf>,
        finder: Finder,
        sides: TiVec<PortId, Side>,
        ports: CircuitPorts,
    ) -> Self {
        let (released, trash) = (Vec::with_capacity(BURST), Vec::with_capacity(BURST));
        Self {
            shaper,
            finder,
            sides,
            ports,
            released,
            trash,
            is_observing: false,
            will_observe: false,
        }
    }

    #[inline]
    pub(crate) fn is_observing(&self) -> bool {
        self.is_observing
    }

    /// Sets whether packets are only counted. What is held leaves first, so that none passes it.
    pub(crate) fn set_observing(&mut self, is_observing: bool) {
        self.will_observe = is_observing;
        self.advance_switch();
    }

    /// Takes a switch to or from observing a step on. Call it once all that was released has gone.
    #[inline]
    pub(crate) fn advance_switch(&mut self) {
        if self.is_observing == self.will_observe || self.shaper.is_flushing() {
            return;
        }
        // An upload that was flushed may since have come to wait as another subscriber's download.
        match self.shaper.backlog() {
            0 => self.is_observing = self.will_observe,
            _ => self.shaper.flush(|_| true),
        }
    }

    /// Whether any real packet waits here.
    pub(crate) fn holds_packets(&self) -> bool {
        !self.is_observing && self.shaper.backlog() > 0
    }

    /// Leaves in `burst` the packets that go on at once. The lanes `uploads` came from subscribers.
    /// A packet from one subscriber to another meets both their circuits.
    #[inline]
    pub(crate) fn offer(
        &mut self,
        path: Path,
        burst: &mut Batch<Mbuf>,
        uploads: u64,
        onlookers: &mut Onlookers<'_>,
    ) {
        if uploads != 0 && !burst.handles.is_empty() {
            self.shape(Direction::Up, uploads, path, burst, onlookers);
        }
        let downloads = self.ports.downloads(path.to, &burst.handles);
        if downloads != 0 && !burst.handles.is_empty() {
            self.shape(Direction::Down, downloads, path, burst, onlookers);
        }
    }

    /// Gives the lanes `wanted` to their circuits.
    fn shape(
        &mut self,
        direction: Direction,
        wanted: u64,
        path: Path,
        burst: &mut Batch<Mbuf>,
        onlookers: &mut Onlookers<'_>,
    ) {
        let Self { shaper, finder, sides, ports, trash, .. } = self;
        let is_upload = direction == Direction::Up;
        let own_port = if is_upload { path.from } else { path.to };
        let chosen = finder.find(
            (&burst.handles, wanted),
            direction,
            |frame| ports.vlan_of(own_port, direction, Tags::of(frame)),
            |slot| shaper.prefetch(slot, direction),
        );
        if let Some(sampler) = &mut onlookers.sampler {
            let source = Source { port: path.from, uploads: if is_upload { wanted } else { 0 } };
            sampler.watch_focus(&finder.slots, chosen, &mut burst.handles, source, onlookers.now);
        }
        // A plan is charged as the subscriber's own port charges, both ways.
        let plan_link = sides[own_port].link;
        let side = &mut sides[path.to];
        // Under any other key, what it calls a flow is a host already.
        let (link, has_hosts) = (side.link, side.flow_key == FlowKey::default());
        if link.leaves_out_tags() || plan_link.leaves_out_tags() {
            measure_tags(burst);
        }
        let mut arrivals = Arrivals::new(&finder.slots, chosen, direction, &link);
        (arrivals.port, arrivals.plan_link) = (side.roots[direction as usize], &plan_link);
        arrivals.onward = Onward { to: path.to, is_upload }.pack();
        let host_of = |mbuf: &Mbuf| has_hosts.then(|| finder.hosts_of(mbuf));
        if self.is_observing {
            return shaper.observe(burst, &arrivals, onlookers.now, host_of);
        }
        shaper.enqueue(burst, &arrivals, onlookers.now, host_of, |wire, dropped| match dropped {
            Some((held, reason)) => trash.push(discard(held, reason, side, onlookers)),
            None => side.held += aqm::Volume { packets: 1, bytes: wire.into() },
        });
        free_all(trash);
    }

    /// Takes out of the shaper what is due, a burst at most. [`next_burst`](Self::next_burst) gives
    /// it. Returns how many packets that moved.
    #[inline]
    pub(crate) fn release(&mut self, onlookers: &mut Onlookers<'_>) -> usize {
        let Self { shaper, sides, released, trash, .. } = self;
        shaper.dequeue(onlookers.now, BURST, Mbuf::prefetch_head, |held, dropped| {
            let side = &mut sides[Onward::unpack(held.onward).to];
            side.held -= aqm::Volume { packets: 1, bytes: held.packet.wire_bytes() };
            match dropped {
                Some(reason) => trash.push(discard(held, reason, side, onlookers)),
                None => released.push(held),
            }
        });
        let moved = released.len() + trash.len();
        free_all(trash);
        moved
    }

    /// Fills the empty `burst` with released packets that leave by one port, and returns that.
    #[inline]
    pub(crate) fn next_burst(
        &mut self,
        burst: &mut Batch<Mbuf>,
        onlookers: &mut Onlookers<'_>,
    ) -> Option<PortId> {
        let word = self.released.first()?.onward;
        let Onward { to, is_upload } = Onward::unpack(word);
        for Held { mut packet, is_marked_here, .. } in
            self.released.extract_if(.., |held| held.onward == word)
        {
            if is_marked_here {
                mark_congestion(packet.handle.bytes_mut());
                self.sides[to].marks += 1;
            }
            let class = packet.traffic_class();
            burst.push(packet.handle, packet.flow, packet.len, class);
        }
        self.sides[to].waited += burst.handles.len() as u64;
        if is_upload {
            self.offer(Path { from: to, to }, burst, 0, onlookers);
        }
        Some(to)
    }

    /// Drops all that waits, and tells `count` the port of each.
    pub(crate) fn abandon(&mut self, now: Nanos, mut count: impl FnMut(PortId)) {
        self.shaper.flush(|_| true);
        let all = self.shaper.backlog();
        self.shaper.dequeue(now, all, |_| {}, |held, _| count(Onward::unpack(held.onward).to));
        self.sides.iter_mut().for_each(|side| side.held = aqm::Volume::default());
    }

    /// Adds this worker's share to each port's status.
    pub(crate) fn report(&self, ports: &mut [PortStatus]) {
        for (status, side) in ports.iter_mut().zip(&self.sides) {
            status.queued_packets = status.queued_packets.wrapping_add(side.held.packets);
            status.queued_bytes += side.held.bytes;
            status.waited_packets += side.waited;
            status.marks += side.marks;
            status.drops[crate::DropReason::UnknownAddress as usize] += side.unknown_drops;
            status.other_queue_drops.iter_mut().zip(side.drops).for_each(|(sum, own)| *sum += own);
        }
    }
}

/// Counts a packet that a circuit has dropped, and shows it to the probes.
#[inline]
fn discard(
    held: Held<Mbuf>,
    reason: aqm::DropReason,
    side: &mut Side,
    onlookers: &mut Onlookers<'_>,
) -> Mbuf {
    let is_unknown = held.circuit == Unknown::DROPPED;
    *if is_unknown { &mut side.unknown_drops } else { &mut side.drops[reason as usize] } += 1;
    if onlookers.probes.any() {
        let name =
            if is_unknown { crate::DropReason::UnknownAddress.name() } else { reason.name() };
        let (port, frame) = (Onward::unpack(held.onward).to.index(), held.packet.handle.bytes());
        onlookers.probes.show(
            |probe| probe.port == port,
            onlookers.now,
            1,
            |_| (frame, Some(name)),
        );
    }
    held.packet.handle
}
