//! One link: the router's egress stage, a wire, and its meters.

use std::collections::VecDeque;

use aqm::{DropReason, FlowFields, Nanos, Packet};

use super::meter::{Spans, millis, ratio};
use super::parts::Parts;
use crate::tcp::Segment;
use crate::{Link, Step};

/// What a simulated packet carries.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cargo {
    pub flow: u32,
    /// The TCP socket that sent it.
    pub socket: u32,
    /// Stands for both port numbers.
    pub ports: u32,
    pub segment: Segment,
    /// Microseconds spent in queues so far.
    pub waited: u32,
    /// Its place on its path.
    pub hop: u8,
}

/// A link's totals since the start.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub time: Nanos,
    pub arrivals: u64,
    pub drops: u64,
    pub overflows: u64,
    pub marks: u64,
    sent_packets: u64,
    sent_bytes: u64,
    /// The integral of the queue's length, in packet-nanoseconds.
    area: u128,
    waited: u128,
}

/// What happened at a link between two readings.
pub(super) struct Usage {
    pub utilisation: f64,
    pub queue_mean: f64,
    pub delay_mean_ms: f64,
    pub loss: f64,
    pub marking: f64,
}

pub(super) struct Port {
    pub egress: Parts,
    pub key: FlowFields,
    pub salt: u64,
    pub delay: Nanos,
    pub loss: f64,
    nanos_per_byte: f64,
    pub is_down: bool,
    /// No departure has an effect elsewhere sooner than this after it.
    pub lookahead: Nanos,
    pub wake_pending: bool,
    /// Packets on their way to another queue.
    pub wire: VecDeque<Packet<Cargo>>,
    /// When the last packet will have left. Two workers can send at once, and the device takes turns.
    wire_free: Nanos,
    last_arrival: Nanos,
    /// The time of the last arrival or departure.
    clock: Nanos,
    area: u128,
    waited: u128,
    /// The reading at the end of the warm-up. `delays` and `longest_queue` start there too.
    pub baseline: Reading,
    pub delays: Spans,
    pub longest_queue: u64,
}

impl Port {
    pub fn new(link: &Link, seed: u64) -> Self {
        Self {
            egress: Parts::new(link, seed),
            key: link.egress.flow_key().fields,
            salt: seed,
            delay: link.delay,
            loss: link.loss,
            nanos_per_byte: 1e9 / link.rate.bytes_per_sec(),
            is_down: false,
            lookahead: aqm::Observation::PERIOD,
            wake_pending: false,
            wire: VecDeque::new(),
            wire_free: Nanos::ZERO,
            last_arrival: Nanos::ZERO,
            clock: Nanos::ZERO,
            area: 0,
            waited: 0,
            baseline: Reading::default(),
            delays: Spans::new(),
            longest_queue: 0,
        }
    }

    /// Brings the queue's integral up to `now`.
    #[inline]
    pub fn pass_time(&mut self, now: Nanos) {
        self.area += u128::from(self.egress.backlog) * u128::from((now - self.clock).0);
        self.clock = now;
    }

    #[inline]
    pub fn enqueue(&mut self, part: usize, packet: Packet<Cargo>, now: Nanos) {
        self.pass_time(now);
        self.egress.enqueue(part, packet, now);
        self.longest_queue = self.longest_queue.max(self.egress.backlog);
    }

    #[inline]
    pub fn next_departure(&self) -> Option<Nanos> {
        self.egress.next_departure().filter(|_| !self.is_down).map(|time| time.max(self.clock))
    }

    /// Sends the packet that is due at `now`. Returns it, and when its last bit reaches the far end.
    #[inline]
    pub fn dequeue(&mut self, now: Nanos) -> Option<(Packet<Cargo>, Nanos)> {
        self.pass_time(now);
        let mut packet = self.egress.dequeue(now)?;
        let now = if self.egress.len() > 1 { now.max(self.wire_free) } else { now };
        let waited = packet.waited(now);
        self.waited += u128::from(waited.0);
        self.delays.record(waited);
        packet.handle.waited = packet.handle.waited.saturating_add((waited.0 / 1000) as u32);
        let sending = (f64::from(packet.wire_bytes() as u32) * self.nanos_per_byte) as i64;
        self.wire_free = now + Nanos(sending as u64);
        self.last_arrival = self.last_arrival.max(self.wire_free + self.delay);
        Some((packet, self.last_arrival))
    }

    pub fn step(&mut self, link: &Link, step: Step) {
        self.pass_time(step.at);
        self.is_down = step.rate.is_none();
        if let Some(rate) = step.rate {
            let slower = 1e9 / rate.bytes_per_sec() / self.nanos_per_byte;
            // The packet on the wire ends at the new rate.
            self.wire_free = step.at + Nanos(((self.wire_free - step.at).0 as f64 * slower) as u64);
            self.nanos_per_byte *= slower;
            self.egress.set_rate(link, rate, self.salt ^ step.at.0, step.at);
        }
    }

    pub fn reading(&self) -> Reading {
        let counters = self.egress.counters();
        Reading {
            time: self.clock,
            arrivals: counters.arrived.packets,
            drops: counters.all_dropped().packets,
            overflows: counters.dropped(DropReason::Overflow).packets,
            marks: counters.marks,
            sent_packets: counters.sent.packets,
            sent_bytes: counters.sent.bytes,
            area: self.area,
            waited: self.waited,
        }
    }

    pub fn usage_since(&self, link: &Link, then: &Reading) -> Usage {
        let now = self.reading();
        let elapsed = (now.time - then.time).0 as f64;
        let busy = ratio(
            (now.sent_bytes - then.sent_bytes) as f64 * 8e9,
            link.mean_rate(then.time, now.time),
        );
        let arrivals = (now.arrivals - then.arrivals) as f64;
        let sent = (now.sent_packets - then.sent_packets) as f64;
        Usage {
            // The last packet counts in full, though it may not have left yet.
            utilisation: ratio(busy, elapsed).min(1.0),
            queue_mean: ratio((now.area - then.area) as f64, elapsed),
            delay_mean_ms: millis(ratio((now.waited - then.waited) as f64, sent)),
            loss: ratio((now.drops - then.drops) as f64, arrivals),
            marking: ratio((now.marks - then.marks) as f64, arrivals),
        }
    }

    pub fn start_measuring(&mut self) {
        (self.baseline, self.delays, self.longest_queue) = (self.reading(), Spans::new(), 0);
    }
}
