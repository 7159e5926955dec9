//! TCP connections, counted in whole packets. Packet 0 is the SYN.
//!
//! The network never reorders a flow, and never loses an acknowledgement. So both ends live in one
//! value: a packet meets the receiver at the time when its acknowledgement meets the sender, and the
//! receiver's record of holes serves as the sender's scoreboard.

mod classic;
mod cubic;
mod hystart;
mod modern;
mod receiver;
mod scalable;
mod timer;

pub use scalable::Scalable;

use aqm::Nanos;

use crate::{Flow, Kind, Tcp};
use classic::Classic;
use modern::Modern;
use receiver::Receiver;

/// The cap on every congestion window, in packets.
pub(crate) const LARGEST_WINDOW: u32 = 10_000_000;

/// A packet of a connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Segment {
    pub seq: u32,
    /// Counts transmissions, so that a packet and its retransmission differ.
    pub serial: u32,
    /// Set by the host, which must know a straggler from a socket's earlier connection.
    pub connection: u16,
    /// Congestion Window Reduced.
    pub cwr: bool,
    /// Congestion Experienced.
    pub ce: bool,
}

enum Sender {
    Classic(Classic),
    Modern(Modern),
}

/// A sender and its receiver. Each method adds the packets to send to `out`.
pub(crate) struct Connection {
    sender: Sender,
    receiver: Receiver,
    /// One past the last packet to send.
    end: u32,
}

impl Connection {
    /// `packets` is how many to send, or `None` to go on until stopped.
    pub fn new(flow: &Flow, settings: &Tcp, packets: Option<u32>) -> Self {
        let sender = match flow.kind {
            Kind::Cubic => Sender::Modern(Modern::new(settings, flow.l4s)),
            _ => Sender::Classic(Classic::new(flow.kind, settings)),
        };
        Self { sender, receiver: Receiver::default(), end: packets.map_or(u32::MAX, |n| n + 1) }
    }

    pub fn open(&mut self, now: Nanos, out: &mut Vec<Segment>) {
        match &mut self.sender {
            Sender::Classic(sender) => sender.open(now, out),
            Sender::Modern(sender) => sender.open(now, out),
        }
    }

    /// Sends no new data from now on.
    pub fn stop(&mut self) {
        self.end = match &self.sender {
            Sender::Classic(sender) => sender.sent(),
            Sender::Modern(sender) => sender.sent(),
        };
    }

    /// Delivers `segment`, and its acknowledgement. Returns whether the receiver lacked it.
    #[inline]
    pub fn deliver(&mut self, segment: Segment, now: Nanos, out: &mut Vec<Segment>) -> bool {
        let fresh = self.receiver.take(segment);
        let (receiver, end) = (&self.receiver, self.end);
        match &mut self.sender {
            Sender::Classic(sender) => sender.acknowledged(receiver, fresh, end, now, out),
            Sender::Modern(sender) => sender.acknowledged(receiver, segment, end, now, out),
        }
        fresh
    }

    /// When the retransmission timer expires, if it runs.
    #[inline]
    pub fn deadline(&self) -> Option<Nanos> {
        let timer = match &self.sender {
            Sender::Classic(sender) => &sender.timer,
            Sender::Modern(sender) => &sender.timer,
        };
        timer.deadline().filter(|_| !self.finished())
    }

    pub fn time_out(&mut self, now: Nanos, out: &mut Vec<Segment>) {
        match &mut self.sender {
            Sender::Classic(sender) => sender.time_out(&self.receiver, self.end, now, out),
            Sender::Modern(sender) => sender.time_out(&self.receiver, self.end, now, out),
        }
    }

    #[inline]
    pub fn finished(&self) -> bool {
        self.receiver.next() >= self.end
    }
}
