//! Serves packets in the order of start-time fair queuing, with no queue per flow.
//!
//! Virtual time counts the bytes that a flow would have sent had it always had a packet waiting.
//! A packet's *start tag* is where its flow's last one ends on that scale, or the present if that
//! is later. It joins the FIFO of the *round* that holds its tag, and the rounds are served in turn
//! (Sharma and others, "Approximating Fair Queueing on Reconfigurable Switches").

use std::mem;

use crate::chains::Chains;
use crate::{Link, Packet};

const ROUNDS: usize = 4096;
/// A round is at least 2 to this power bytes long.
const MIN_ROUND_BITS: u32 = 9;
/// Only flows with a packet waiting need a cell.
const CELLS: usize = 4096;
/// A queue of more packets than this moves too fast for its order to matter.
const MAX_SLOTS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
struct Ends {
    /// Of the packets that joined the calendar.
    queued: u64,
    /// Of those too that overtook it.
    all: u64,
}

pub(super) struct Calendar<H> {
    rounds: Chains<H>,
    /// A bit for each round that has a packet.
    occupied: [u64; ROUNDS / 64],
    /// Where each flow's last packet ends, as a count-min sketch. Cells only rise, so a collision
    /// can delay a packet, but never moves it ahead of an earlier one of its flow.
    ends: Box<[Ends; CELLS]>,
    /// The start of the round in service, and the latest end of any packet.
    now: u64,
    latest_end: u64,
    /// The length of a round, and the length that the link asks for once the calendar is empty.
    round_bits: u32,
    wanted_bits: u32,
    len: usize,
}

#[inline(always)]
fn cells(flow: u32) -> [usize; 2] {
    [flow as usize % CELLS, (flow >> 16) as usize % CELLS]
}

impl<H> Calendar<H> {
    pub(super) fn new(link: &Link) -> Self {
        let limit = link.rate.bytes_in(link.limit_time()) as u64;
        let round_bits = (limit / ROUNDS as u64).next_power_of_two().ilog2().max(MIN_ROUND_BITS);
        Self {
            rounds: Chains::new(ROUNDS, link.slots().min(MAX_SLOTS)),
            occupied: [0; _],
            // Not zeroes, which would leave the page faults to the first packets.
            ends: vec![Ends { queued: 1, all: 1 }; CELLS].try_into().expect("the length is CELLS"),
            now: 1 << round_bits,
            latest_end: 1 << round_bits,
            round_bits,
            wanted_bits: round_bits,
            len: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.rounds.capacity()
    }

    /// About the bytes that `flow` has waiting here. If it is zero, the flow has none.
    #[inline]
    pub(super) fn backlog_of(&self, flow: u32) -> u64 {
        let [one, other] = cells(flow);
        self.ends[one].queued.min(self.ends[other].queued).saturating_sub(self.now)
    }

    /// The bytes that `flow` would have waiting, had none of its packets overtaken the calendar.
    #[inline]
    pub(super) fn lead_of(&self, flow: u32) -> u64 {
        let [one, other] = cells(flow);
        self.ends[one].all.min(self.ends[other].all).saturating_sub(self.now)
    }

    /// Returns the start tag of the next `bytes` of `flow`.
    #[inline]
    fn advance(&mut self, flow: u32, bytes: u64, is_queued: bool) -> u64 {
        let start = self.now + self.lead_of(flow).min((ROUNDS as u64 - 1) << self.round_bits);
        let end = start + bytes.max(1);
        for cell in cells(flow) {
            let Ends { queued, all } = &mut self.ends[cell];
            (*queued, *all) = (if is_queued { end.max(*queued) } else { *queued }, end.max(*all));
        }
        self.latest_end = self.latest_end.max(end);
        start
    }

    /// Charges a flow for `bytes` that overtake what waits here.
    #[inline]
    pub(super) fn overtake(&mut self, flow: u32, bytes: u64) {
        if self.len > 0 {
            self.advance(flow, bytes, false);
        }
    }

    /// There must be room. The packet counts as `bytes`, which may be more than its size.
    #[inline]
    pub(super) fn push(&mut self, packet: Packet<H>, bytes: u64) {
        let start = self.advance(packet.flow, bytes, true);
        let round = (start >> self.round_bits) as usize % ROUNDS;
        self.rounds.push(round, packet);
        self.occupied[round / 64] |= 1 << (round % 64);
        self.len += 1;
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Packet<H>> {
        self.len = self.len.checked_sub(1)?;
        let round = loop {
            let round = (self.now >> self.round_bits) as usize % ROUNDS;
            let ahead = self.occupied[round / 64] >> (round % 64);
            if ahead & 1 == 1 {
                break round;
            }
            let empty = (ahead.trailing_zeros() as usize).min(64 - round % 64);
            self.now += (empty as u64) << self.round_bits;
        };
        let packet = self.rounds.pop(round);
        if self.rounds.packets(round) == 0 {
            self.occupied[round / 64] &= !(1 << (round % 64));
        }
        if self.len == 0 {
            self.round_bits = self.wanted_bits;
            self.now = self.latest_end.next_multiple_of(1 << self.round_bits);
        }
        packet
    }

    /// Takes the packets of `previous` in their order, if this is unused.
    pub(super) fn take_over(&mut self, previous: &mut Self) {
        if previous.len > 0 {
            self.rounds.take_over(&mut previous.rounds);
            mem::swap(&mut self.ends, &mut previous.ends);
            (self.now, self.latest_end) = (previous.now, previous.latest_end);
            (self.occupied, self.round_bits) = (previous.occupied, previous.round_bits);
            self.len = mem::take(&mut previous.len);
        }
    }
}
