//! Follows one TCP connection through the router, and finds its round trips and where it loses.
//!
//! A round trip runs from a packet's *departure* to its answer's arrival, so the router's own
//! queue is no part of it.

use aqm::Nanos;
use arrayvec::ArrayVec;
use dataplane::Tcp;

/// A gap that is filled sooner than this was reordering. In microseconds, as all times here.
const REORDERING: u32 = 500;
/// What has had no answer for this long never will.
const LONGEST_ROUND_TRIP: u32 = 5_000_000;

/// What a packet shows of the side of the router that it came from, or goes to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Finding {
    pub(super) round_trip_us: Option<u32>,
    pub(super) has_data: bool,
    /// Whether it arrived for a second time, for whatever cause.
    pub(super) is_retransmit: bool,
    /// Whether its first copy was lost on that side.
    pub(super) was_lost_there: bool,
}

/// The bytes of one direction that have passed one point.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// The end of the highest.
    next: Option<u32>,
    /// How many below that have not passed, and since when the latest of them has not.
    missing: u32,
    missing_since: u32,
}

#[derive(PartialEq)]
enum Passage {
    First,
    /// Its first copy never got this far.
    FillsGap,
    Again,
}

fn is_before(one: u32, other: u32) -> bool {
    one.wrapping_sub(other).cast_signed() < 0
}

impl Progress {
    /// A count of the missing bytes stands in for a list of gaps. It can take one retransmission
    /// for another, and the totals are right all the same.
    fn note(&mut self, start: u32, len: u32, now: u32) -> Passage {
        let (next, end) = (self.next.unwrap_or(start), start.wrapping_add(len));
        self.next = Some(if is_before(next, end) { end } else { next });
        if !is_before(start, next) {
            if start != next {
                (self.missing, self.missing_since) =
                    (self.missing.saturating_add(start.wrapping_sub(next)), now);
            }
            Passage::First
        } else if self.missing > 0 {
            self.missing = self.missing.saturating_sub(len);
            if now.wrapping_sub(self.missing_since) < REORDERING && self.missing == 0 {
                Passage::First
            } else {
                Passage::FillsGap
            }
        } else if len == 1 {
            // A keep-alive.
            Passage::First
        } else {
            Passage::Again
        }
    }
}

/// One direction of a connection.
#[derive(Clone, Default)]
struct Half {
    arrived: Progress,
    departed: Progress,
    /// The ends of some segments that have left, and when they did.
    timed: ArrayVec<(u32, u32), 4>,
    /// The timestamp of a bare ACK that has left, when it did, and whether its peer is sending.
    timed_ack: Option<(u32, u32, bool)>,
    last_timestamp: u32,
    /// Whether its last segment with data had more behind it.
    has_more: bool,
}

#[derive(Clone, Default)]
pub(super) struct Connection([Half; 2]);

fn micros(time: Nanos) -> u32 {
    (time.0 / 1000) as u32
}

impl Connection {
    /// Notes a segment of the direction `half` that has come.
    pub(super) fn arrive(&mut self, half: usize, tcp: &Tcp, time: Nanos) -> Finding {
        if tcp.is_syn && tcp.acknowledged.is_none() {
            *self = Self::default();
        }
        let (now, has_data) = (micros(time), tcp.payload > 0);
        let passage =
            has_data.then(|| self.0[half].arrived.note(tcp.sequence, tcp.payload.into(), now));
        if has_data {
            self.0[half].has_more = !tcp.is_push;
        }
        let other = &mut self.0[1 - half];
        let mut sent = None;
        if let Some(ack) = tcp.acknowledged {
            // An ACK for more than the segment has waited for the rest.
            sent = other.timed.iter().find(|(end, _)| *end == ack).map(|&(_, then)| then);
            other.timed.retain(|(end, _)| is_before(ack, *end));
        }
        if let (Some((stamp, then, is_sending)), Some([_, echo])) =
            (other.timed_ack, tcp.timestamps)
        {
            // A sender that had nothing to send would add its own pause, and so would a timeout.
            let is_prompt = is_sending && passage == Some(Passage::First);
            sent = sent.or((echo == stamp && is_prompt).then_some(then));
            other.timed_ack =
                is_before(echo, stamp).then_some((stamp, then, is_sending || has_data));
        }
        Finding {
            round_trip_us: sent
                .map(|then| now.wrapping_sub(then))
                .filter(|&it| it < LONGEST_ROUND_TRIP),
            has_data,
            is_retransmit: passage.as_ref().is_some_and(|it| *it != Passage::First),
            was_lost_there: passage == Some(Passage::FillsGap),
        }
    }

    /// Notes one that leaves. It is timed if `is_chosen` and there is room.
    pub(super) fn depart(
        &mut self,
        half: usize,
        tcp: &Tcp,
        time: Nanos,
        is_chosen: bool,
    ) -> Finding {
        let is_peer_sending = self.0[1 - half].has_more;
        let (own, now, has_data) = (&mut self.0[half], micros(time), tcp.payload > 0);
        let len = u32::from(tcp.payload) + u32::from(tcp.is_syn);
        let is_old = own.departed.next.is_some_and(|next| is_before(tcp.sequence, next));
        let passage = has_data.then(|| own.departed.note(tcp.sequence, tcp.payload.into(), now));
        if len > 0 && (is_old || tcp.is_syn && !own.timed.is_empty()) {
            // An ACK could now be for either copy, or have waited for this one (Karn's rule).
            own.timed.clear();
        } else if len > 0 && (is_chosen || tcp.is_syn) {
            let _ = own.timed.try_push((tcp.sequence.wrapping_add(len), now));
        }
        if let Some([stamp, _]) = tcp.timestamps
            && std::mem::replace(&mut own.last_timestamp, stamp) != stamp
            && len == 0
        {
            own.timed_ack = own.timed_ack.or(Some((stamp, now, is_peer_sending)));
        }
        Finding { has_data, was_lost_there: passage == Some(Passage::Again), ..Finding::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment(number: u32, payload: u16, ack: u32, stamps: [u32; 2]) -> Tcp {
        let at = |number: u32| (number * 1000).wrapping_sub(2500);
        let mut tcp = Tcp::default();
        (tcp.sequence, tcp.payload, tcp.acknowledged, tcp.timestamps) =
            (at(number), payload, Some(at(ack)), Some(stamps));
        tcp
    }

    #[test]
    fn a_loss_is_placed_before_the_router_in_it_or_beyond_it() {
        // Segment 1 is lost before the router, 3 in it, and 4 beyond it.
        let (mut connection, mut found) = (Connection::default(), Vec::new());
        for (step, number) in (0..).zip([0, 2, 3, 4, 5, 1, 3, 4, 6]) {
            let (tcp, time) = (segment(number, 1000, 0, [1, 1]), Nanos::from_millis(step));
            let arrival = connection.arrive(0, &tcp, time);
            let is_beyond = step != 2 && connection.depart(0, &tcp, time, true).was_lost_there;
            found.extend(arrival.is_retransmit.then_some((
                number,
                arrival.was_lost_there,
                is_beyond,
            )));
        }
        assert_eq!(found, [(1, true, false), (3, false, false), (4, false, true)]);
    }

    #[test]
    fn each_side_is_timed_without_the_wait_in_the_router_or_a_senders_pause() {
        let (mut connection, at) = (Connection::default(), Nanos::from_millis);
        let mut pass = |half, tcp: Tcp, came, left| {
            let finding = connection.arrive(half, &tcp, at(came));
            connection.depart(half, &tcp, at(left), true);
            finding.round_trip_us
        };
        assert_eq!(pass(0, segment(0, 1000, 0, [1, 0]), 0, 30), None);
        assert_eq!(pass(1, segment(0, 0, 1, [7, 1]), 40, 45), Some(10_000));
        assert_eq!(pass(0, segment(1, 1000, 0, [2, 0]), 50, 60), None);
        let mut last = segment(2, 1000, 0, [3, 7]);
        last.is_push = true;
        assert_eq!(pass(0, last, 125, 130), Some(80_000));
        assert_eq!(pass(1, segment(0, 0, 3, [8, 3]), 140, 140), Some(10_000));
        assert_eq!(pass(0, segment(3, 1000, 0, [4, 8]), 3000, 3000), None);
        // A window of one segment, with more to send.
        pass(1, segment(0, 0, 4, [9, 4]), 3010, 3010);
        assert_eq!(pass(0, segment(4, 1000, 0, [5, 9]), 3090, 3090), Some(80_000));
    }
}
