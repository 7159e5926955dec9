//! A worker's part of a port's egress stage, and its TX queue.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use aqm::{Burst, Ecn, Egress, Nanos, Packet, Rate, TokenBucket};
use hdrhistogram::Histogram;

use crate::dpdk::{BURST, Mbuf, TxQueue, free_all, push_within_capacity};
use crate::forward::measure_tags;
use crate::ids::PortId;
use crate::probe::{Probes, Subject};
use crate::sampler::Sampler;
use crate::status::{PortStatus, delay_histogram};
use crate::wire::ip::mark_congestion;
use crate::wire::label;

/// Linux's urgent frames may pass the queue at one part in this many of the port's rate.
const URGENT_SHARE: u64 = 100;
/// Enough for neighbours and keep-alives on the slowest link.
const MIN_URGENT_RATE: Rate = Rate(64_000);
const URGENT_BURST: Nanos = Nanos::from_millis(500);

/// Behind this many others, a buffer has left the nearest cache by the time that it is sent.
const COLD_BACKLOG: u64 = 256;

/// Keeps a port's flows in order as it goes from one owner to being split. The owner then holds
/// packets of every worker's flows, and the others wait until those have left.
#[derive(Clone, Copy, PartialEq)]
enum Handover {
    Done,
    /// The owner's. They have left once so many packets have been sent in all.
    Clearing(u64),
    Waiting,
}

pub(crate) struct TxStage {
    pub(crate) egress: Egress<Mbuf>,
    /// Whether packets stay in the queue for now.
    is_held: bool,
    handover: Handover,
    /// All the port's stages have the same.
    is_clearing: Arc<AtomicBool>,
    device: TxQueue,
    /// Packets that have left the queue, and that the device has not yet taken.
    due: Vec<Mbuf>,
    /// What is known of each packet of the last burst that left the queue.
    departed: Box<[Packet<()>; BURST]>,
    trash: Vec<Mbuf>,
    /// Totals of all that has left the queue, as captured.
    dequeued_packets: u64,
    dequeued_bytes: u64,
    /// Those that found the link free or went ahead, and are not in `delay_us`.
    bypassed_packets: u64,
    /// Those that were dropped after they had left the queue, since the link had stalled.
    stalled_packets: u64,
    delay_us: Histogram<u64>,
    last_burst: Nanos,
    random: fastrand::Rng,
    urgent: TokenBucket,
    pub(super) probes: Probes,
    /// Set, with its port, while flows are sampled.
    pub(crate) sampler: Option<(Sampler, PortId)>,
}

impl TxStage {
    pub(crate) fn new(egress: Egress<Mbuf>, device: TxQueue, is_clearing: Arc<AtomicBool>) -> Self {
        Self {
            egress,
            is_held: false,
            handover: Handover::Done,
            is_clearing,
            device,
            due: Vec::with_capacity(BURST),
            departed: Box::new([Packet::new((), 0, 0, Ecn::NotCapable); BURST]),
            trash: Vec::with_capacity(BURST),
            dequeued_packets: 0,
            dequeued_bytes: 0,
            bypassed_packets: 0,
            stalled_packets: 0,
            delay_us: delay_histogram(),
            last_burst: Nanos::ZERO,
            random: fastrand::Rng::with_seed(0),
            urgent: TokenBucket::default(),
            probes: Probes::new(),
            sampler: None,
        }
    }

    /// Sends, queues or drops all of `burst`, and then sends what is due.
    #[inline]
    pub(super) fn offer(&mut self, burst: &mut Burst<Mbuf>, now: Nanos) {
        self.last_burst = now;
        if self.egress.reads_labels() {
            let frames = burst.handles.iter().zip(&mut burst.labels);
            frames.for_each(|(mbuf, label)| *label = label::read(mbuf.bytes()));
        }
        if self.egress.link().leaves_out_tags() {
            measure_tags(burst);
        }
        let count = burst.handles.len();
        let may_bypass = self.due.is_empty() && self.may_send() && self.device.room() >= count;
        let probes = &mut self.probes;
        let watch = |burst: &Burst<Mbuf>| {
            if probes.any() {
                show_drops(probes, burst, now);
            }
        };
        if self.egress.offer(burst, now, may_bypass, watch) {
            let bytes = burst.lens[..count].iter().map(|&len| u32::from(len)).sum::<u32>();
            mem::swap(&mut self.due, &mut burst.handles);
            self.bypassed_packets += count as u64;
            self.note_due(0, bytes.into(), now);
        } else {
            free_all(&mut burst.handles);
        }
        self.free_dropped(now);
        // At once, so that several bursts in one turn do not look like a queue.
        self.transmit(now);
    }

    /// Sends a frame ahead of the queue, or gives it back if such frames are over their rate.
    pub(super) fn expedite(&mut self, mbuf: Mbuf, now: Nanos) -> Option<Mbuf> {
        let link = self.egress.link();
        let rate = Rate(link.rate().0 / URGENT_SHARE).max(MIN_URGENT_RATE);
        let cost = rate.time_for(link.charge(mbuf.len() as u16).into());
        if self.urgent.take(cost, URGENT_BURST, now) {
            self.send_ahead(mbuf, now)
        } else {
            Some(mbuf)
        }
    }

    /// Sends a frame ahead of the queue, or gives it back if a whole burst waits for the device.
    pub(super) fn send_ahead(&mut self, mbuf: Mbuf, now: Nanos) -> Option<Mbuf> {
        if self.due.len() == self.due.capacity() {
            return Some(mbuf);
        }
        let bytes = mbuf.len() as u64;
        self.due.push(mbuf);
        self.bypassed_packets += 1;
        self.note_due(self.due.len() - 1, bytes, now);
        None
    }

    /// Counts what is due from index `first` on, and shows it to the probes.
    #[inline]
    fn note_due(&mut self, first: usize, bytes: u64, now: Nanos) {
        if let Some((sampler, port)) = &mut self.sampler {
            sampler.see_off(&mut self.due[first..], *port, now);
        }
        let sent = &self.due[first..];
        self.dequeued_packets += sent.len() as u64;
        self.dequeued_bytes += bytes;
        if self.probes.any() {
            let fetch = |at: usize| (sent[at].bytes(), None);
            self.probes.show(|probe| probe.subject == Subject::Sent, now, sent.len(), fetch);
        }
    }

    /// Frees what the discipline has dropped from its backlog.
    #[inline]
    fn free_dropped(&mut self, now: Nanos) {
        let (count, peek) = self.egress.peek_dropped();
        if count == 0 {
            return;
        }
        let fetch = |at| {
            let (mbuf, reason) = peek(at);
            (mbuf.bytes(), Some(reason.name()))
        };
        self.probes.show(|probe| probe.subject != Subject::Sent, now, count, fetch);
        drop(peek);
        for packet in self.egress.dropped() {
            if self.trash.len() == self.trash.capacity() {
                free_all(&mut self.trash);
            }
            self.trash.push(packet.handle);
        }
        free_all(&mut self.trash);
    }

    /// Whether packets may leave the queue. Call it only while nothing is due.
    #[inline]
    fn may_send(&mut self) -> bool {
        (self.handover == Handover::Done || self.advance_handover()) && !self.is_held
    }

    #[cold]
    fn advance_handover(&mut self) -> bool {
        if let Handover::Clearing(until) = self.handover {
            if self.egress.counters().sent.packets >= until || self.egress.backlog().packets == 0 {
                self.end_handover();
            }
        } else if !self.is_clearing.load(Acquire) {
            self.handover = Handover::Done;
        }
        self.handover != Handover::Waiting
    }

    /// Sends nothing until the port's owner has [cleared](Self::start_clearing) its queue.
    pub(crate) fn wait_for_owner(&mut self) {
        self.is_clearing.store(true, Release);
        self.handover = Handover::Waiting;
    }

    /// Lets the port's other stages send once all that waits here now has left.
    pub(crate) fn start_clearing(&mut self) {
        let (sent, backlog) = (self.egress.counters().sent, self.egress.backlog());
        self.handover = Handover::Clearing(sent.packets + backlog.packets);
    }

    pub(crate) fn end_handover(&mut self) {
        self.is_clearing.store(false, Release);
        self.handover = Handover::Done;
    }

    /// Sends one burst of what is due. Returns how many packets the device took.
    #[inline]
    pub(super) fn transmit(&mut self, now: Nanos) -> usize {
        if self.is_held {
            return self.note_blocked(now);
        }
        if self.due.is_empty() {
            if !self.may_send() || self.egress.next_departure().is_none_or(|due| due > now) {
                return 0;
            }
            let room = self.device.room();
            if room == 0 {
                return 0;
            }
            self.dequeue(now, room);
            self.free_dropped(now);
        }
        let offered = self.due.len();
        self.device.send(&mut self.due);
        if offered > 0 && self.due.len() == offered {
            return self.note_blocked(now);
        }
        self.egress.note_progress();
        offered - self.due.len()
    }

    /// Returns that nothing was sent.
    #[cold]
    fn note_blocked(&mut self, now: Nanos) -> usize {
        if self.egress.note_blocked(now) {
            // A device that has stopped is offered one packet, which shows when it goes again.
            self.stalled_packets += self.drop_due(usize::from(!self.is_held));
            self.free_dropped(now);
        }
        0
    }

    /// Drops all but `kept` of the packets that are due, and returns how many that was.
    fn drop_due(&mut self, kept: usize) -> u64 {
        let dropped = self.due.drain(kept.min(self.due.len())..);
        let count = dropped.len() as u64;
        self.dequeued_packets -= count;
        self.dequeued_bytes -= dropped.map(|mbuf| mbuf.len() as u64).sum::<u64>();
        count
    }

    /// Sets whether packets stay in the queue.
    pub(crate) fn hold(&mut self, is_held: bool) {
        if mem::replace(&mut self.is_held, is_held) && !is_held {
            self.egress.note_progress();
        }
    }

    #[inline(never)]
    fn dequeue(&mut self, now: Nanos, room: usize) {
        // The loop only moves packets, since a call in it would cost every packet its registers.
        let departed = &mut *self.departed;
        let take = move |mut due: Vec<Mbuf>, packet: Packet<Mbuf>| {
            let mbuf;
            (mbuf, departed[due.len() % BURST]) = packet.split();
            push_within_capacity(&mut due, mbuf);
            due
        };
        self.due = self.egress.dequeue_fold(now, room, mem::take(&mut self.due), take);
        let departed = &self.departed[..self.due.len()];
        if departed.is_empty() {
            return;
        }
        if self.egress.backlog().packets > COLD_BACKLOG {
            let next = BURST - departed.len()..BURST;
            self.egress.upcoming(next).for_each(Mbuf::prefetch_head);
        }
        let (mut bytes, mut changes) = (0, 0);
        for packet in departed {
            bytes += u64::from(packet.len);
            changes |= packet.label | u16::from(packet.ecn == Ecn::Marked);
        }
        if changes != 0 {
            self.due
                .iter_mut()
                .zip(departed)
                .for_each(|(mbuf, packet)| write_headers(mbuf, packet));
        }
        // One packet at random stands for its burst. On a slow link, that is every packet.
        let wait = departed[self.random.usize(..departed.len())].waited(now);
        self.delay_us.saturating_record_n(wait.0 / 1000, departed.len() as u64);
        self.note_due(0, bytes, now);
    }

    /// Whether the device has taken all that has left the queue.
    pub(crate) fn has_nothing_due(&self) -> bool {
        self.due.is_empty()
    }

    /// A bond sends its LACP frames only when it is given a burst, so this gives it an empty one.
    pub(crate) fn send_lacp(&mut self) {
        self.device.send(&mut Vec::new());
    }

    /// When there is next something to send, which may have passed.
    pub(super) fn next_departure(&self) -> Option<Nanos> {
        if self.due.is_empty() { self.egress.next_departure() } else { Some(Nanos::ZERO) }
    }

    /// Drops everything that waits. Returns how many packets that was.
    pub(super) fn abandon(&mut self) -> usize {
        let mut abandoned = self.drop_due(0) as usize;
        self.egress.flush(|_| abandoned += 1);
        abandoned
    }

    /// Adds this part to `status`. One that `is_in_use` also describes the queue.
    pub(super) fn report(&self, status: &mut PortStatus, is_in_use: bool) {
        let (link, backlog) = (self.egress.link(), self.egress.backlog());
        let due = || self.due.iter().map(|mbuf| mbuf.len() as u16);
        status.tx_packets += self.dequeued_packets - self.due.len() as u64;
        status.tx_bytes += self.dequeued_bytes - due().map(u64::from).sum::<u64>();
        let queued = backlog.packets + self.due.len() as u64;
        status.queued_packets = status.queued_packets.wrapping_add(queued);
        status.queued_bytes +=
            backlog.bytes + due().map(|len| u64::from(link.charge(len))).sum::<u64>();
        let counters = self.egress.counters();
        status.egress = status.egress.and(counters);
        status.other_queue_drops[aqm::DropReason::Stalled as usize] += self.stalled_packets;
        status.marks += counters.marks;
        // It cannot fail or allocate: both have the same bounds.
        let _ = status.delay_us.add(&self.delay_us);
        if self.bypassed_packets > 0 {
            status.delay_us.saturating_record_n(0, self.bypassed_packets);
        }
        status.workers += usize::from(is_in_use);
        // The part that traffic reached last has the freshest parameters.
        if is_in_use && self.last_burst >= status.last_burst {
            (status.link, status.last_burst) = (*link, self.last_burst);
            status.discipline = self.egress.discipline();
            status.parameters = self.egress.parameters();
        }
    }
}

#[cold]
fn show_drops(probes: &mut Probes, burst: &Burst<Mbuf>, now: Nanos) {
    let drops: arrayvec::ArrayVec<_, BURST> = burst.drops().collect();
    let fetch = |at: usize| (burst.handles[drops[at].0].bytes(), Some(drops[at].1.name()));
    probes.show(|probe| probe.subject != Subject::Sent, now, drops.len(), fetch);
}

/// Puts what the discipline decided into the packet.
#[inline]
fn write_headers(mbuf: &mut Mbuf, packet: &Packet<()>) {
    if packet.ecn == Ecn::Marked {
        mark_congestion(mbuf.bytes_mut());
    }
    if packet.label != 0 {
        label::write(mbuf.bytes_mut(), packet.label);
    }
}
