//! A port's egress stage and transmit queue, which one worker owns.

use aqm::{Ecn, Egress, Nanos, Packet, Rate};
use hdrhistogram::Histogram;

use crate::dpdk::{BURST, Mbuf, TxQueue, free_all, push_within_capacity};
use crate::probe::{Probes, Subject};
use crate::slow::Bucket;
use crate::status::{PortStatus, delay_histogram};
use crate::wire::ip::mark_congestion;
use crate::wire::label;

/// Linux's urgent frames may pass the queue at one part in this many of the port's rate.
const LANE_SHARE: u64 = 100;
/// Enough for neighbours and keep-alives on the slowest link.
const LEAST_LANE: Rate = Rate(64_000);

/// Behind this many others, a buffer has left the nearest cache by the time that it is sent.
const COLD_BACKLOG: u64 = 256;

pub(crate) struct Outlet {
    pub(crate) egress: Egress<Mbuf>,
    /// Whether packets stay in the queue for now.
    pub(crate) is_held: bool,
    device: TxQueue,
    /// Packets that have left the queue, and that the device has not yet taken.
    due: Vec<Mbuf>,
    /// What is known of each packet of the last burst that left the queue.
    facts: Box<[Packet<()>; BURST]>,
    /// Totals of all that has left the queue, as captured.
    dequeued_packets: u64,
    dequeued_bytes: u64,
    delay_us: Histogram<u64>,
    random: fastrand::Rng,
    lane: Bucket,
    pub(super) probes: Probes,
}

impl Outlet {
    pub(crate) fn new(egress: Egress<Mbuf>, device: TxQueue) -> Self {
        Self {
            egress,
            is_held: false,
            device,
            due: Vec::with_capacity(2 * BURST),
            facts: Box::new([Packet::new((), 0, 0, Ecn::NotCapable); BURST]),
            dequeued_packets: 0,
            dequeued_bytes: 0,
            delay_us: delay_histogram(),
            random: fastrand::Rng::with_seed(0),
            lane: Bucket::default(),
            probes: Probes::new(),
        }
    }

    #[inline]
    pub(super) fn enqueue(
        &mut self,
        packets: &mut Vec<Packet<Mbuf>>,
        now: Nanos,
        trash: &mut Vec<Mbuf>,
    ) {
        if self.egress.reads_labels() {
            packets.iter_mut().for_each(|packet| packet.label = label::read(packet.handle.bytes()));
        }
        self.egress.enqueue(packets, now);
        self.free_dropped(now, trash);
    }

    /// Sends a frame ahead of the queue, or gives it back if that lane is over its rate.
    pub(super) fn expedite(&mut self, mbuf: Mbuf, now: Nanos) -> Option<Mbuf> {
        let link = self.egress.link();
        let rate = Rate((link.rate().0 / LANE_SHARE).max(LEAST_LANE.0));
        let cost = rate.time_for(link.charge(mbuf.len() as u16).into());
        if self.due.len() == self.due.capacity() || !self.lane.take(cost, now) {
            return Some(mbuf);
        }
        self.dequeued_packets += 1;
        self.dequeued_bytes += mbuf.len() as u64;
        self.due.push(mbuf);
        self.show_sent(self.due.len() - 1, now);
        None
    }

    /// Shows the probes what is due, from index `first` on.
    #[inline]
    fn show_sent(&mut self, first: usize, now: Nanos) {
        if self.probes.any() {
            let sent = &self.due[first..];
            let fetch = |at: usize| (sent[at].bytes(), None);
            self.probes.show(|probe| probe.subject == Subject::Sent, now, sent.len(), fetch);
        }
    }

    #[inline]
    fn free_dropped(&mut self, now: Nanos, trash: &mut Vec<Mbuf>) {
        if self.probes.any() {
            let (count, peek) = self.egress.peek_dropped();
            self.probes.show(
                |probe| probe.subject != Subject::Sent,
                now,
                count,
                |at| {
                    let (mbuf, reason) = peek(at);
                    (mbuf.bytes(), Some(reason.name()))
                },
            );
        }
        for packet in self.egress.dropped() {
            if trash.len() == trash.capacity() {
                free_all(trash);
            }
            trash.push(packet.handle);
        }
        free_all(trash);
    }

    /// Sends one burst of what is due. Returns how many packets the device took.
    #[inline]
    pub(super) fn transmit(&mut self, now: Nanos, trash: &mut Vec<Mbuf>) -> usize {
        if self.due.is_empty() {
            if self.egress.next_departure().is_none_or(|departure| departure > now) || self.is_held
            {
                return 0;
            }
            let room = self.device.room();
            if room == 0 {
                return 0;
            }
            self.dequeue(now, room);
            self.free_dropped(now, trash);
        }
        let offered = self.due.len();
        self.device.send(&mut self.due);
        offered - self.due.len()
    }

    #[inline(never)]
    fn dequeue(&mut self, now: Nanos, room: usize) {
        // The loop only moves packets, since a call in it would cost every packet its registers.
        let facts = &mut *self.facts;
        self.due = self.egress.dequeue_fold(
            now,
            room,
            std::mem::take(&mut self.due),
            move |mut due, packet| {
                let mbuf;
                (mbuf, facts[due.len() % BURST]) = packet.split();
                push_within_capacity(&mut due, mbuf);
                due
            },
        );
        let facts = &self.facts[..self.due.len()];
        if facts.is_empty() {
            return;
        }
        if self.egress.backlog().packets > COLD_BACKLOG {
            self.due.iter().for_each(Mbuf::prefetch_head);
        }
        let (mut bytes, mut changes) = (0, 0);
        for packet in facts {
            bytes += u64::from(packet.len);
            changes |= packet.label | packet.ecn as u16 & Ecn::Marked as u16;
        }
        if changes != 0 {
            self.due.iter_mut().zip(facts).for_each(|(mbuf, packet)| write_headers(mbuf, packet));
        }
        // One packet at random stands for its burst. On a slow link, that is every packet.
        let wait = facts[self.random.usize(..facts.len())].waited(now);
        self.delay_us.saturating_record_n(wait.0 / 1000, facts.len() as u64);
        self.dequeued_packets += facts.len() as u64;
        self.dequeued_bytes += bytes;
        self.show_sent(0, now);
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
        let mut abandoned = self.due.len();
        self.dequeued_packets -= self.due.len() as u64;
        self.dequeued_bytes -= self.due.drain(..).map(|mbuf| mbuf.len() as u64).sum::<u64>();
        self.egress.flush(|_| abandoned += 1);
        abandoned
    }

    pub(super) fn report(&self, status: &mut PortStatus) {
        let (link, backlog) = (self.egress.link(), self.egress.backlog());
        let due = || self.due.iter().map(|mbuf| mbuf.len() as u16);
        status.tx_packets = self.dequeued_packets - self.due.len() as u64;
        status.tx_bytes = self.dequeued_bytes - due().map(u64::from).sum::<u64>();
        status.queued_packets = backlog.packets + self.due.len() as u64;
        status.queued_bytes =
            backlog.bytes + due().map(|len| u64::from(link.charge(len))).sum::<u64>();
        status.egress = *self.egress.counters();
        status.marks = status.egress.marks;
        status.link = *link;
        status.discipline = self.egress.discipline();
        status.parameters = self.egress.parameters();
        // It cannot fail or allocate: both have the same bounds.
        let _ = status.delay_us.set_to(&self.delay_us);
    }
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
