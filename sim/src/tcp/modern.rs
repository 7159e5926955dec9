//! A sender of today: CUBIC, with loss detection by order of sending and proportional rate reduction.
//!
//! On a path that never reorders, RACK (RFC 8985) comes to this: a packet is lost once a later
//! transmission has arrived. That finds a lost retransmission too, with no timeout.

use std::collections::VecDeque;
use std::mem;

use aqm::Nanos;

use super::cubic::Cubic;
use super::hystart::HyStart;
use super::receiver::Receiver;
use super::scalable::Scalable;
use super::timer::Timer;
use super::{LARGEST_WINDOW, Segment};
use crate::Tcp;

/// The counts of proportional rate reduction (RFC 6937).
struct Reduction {
    flight: u32,
    delivered: u32,
}

pub(super) struct Modern {
    pub timer: Timer,
    window: f64,
    threshold: f64,
    cap: f64,
    cubic: Cubic,
    /// Set for an L4S sender, which uses CUBIC only for its cut after a loss.
    scalable: Option<Box<Scalable>>,
    /// Only in the first slow start.
    hystart: Option<Box<HyStart>>,
    /// The packets in the network and when they left, oldest first.
    flight: VecDeque<(u32, Nanos)>,
    /// The serial number of the next transmission.
    serial: u32,
    /// One past the highest packet ever sent.
    high: u32,
    lost: VecDeque<u32>,
    /// `serial` at the last cut. Signals about earlier transmissions belong to the same congestion.
    cut_at: u32,
    /// The transmission whose arrival starts the next round trip.
    round_ends: u32,
    reduction: Option<Reduction>,
    announce_cut: bool,
}

impl Modern {
    pub fn new(settings: &Tcp, is_l4s: bool) -> Self {
        let cap = f64::from(settings.window.unwrap_or(LARGEST_WINDOW));
        Self {
            timer: Timer::new(),
            window: f64::from(settings.initial_window).min(cap),
            threshold: f64::INFINITY,
            cap,
            cubic: Cubic::default(),
            scalable: is_l4s.then(Box::default),
            hystart: Some(Box::default()),
            flight: VecDeque::new(),
            serial: 0,
            high: 0,
            lost: VecDeque::new(),
            cut_at: 0,
            round_ends: 0,
            reduction: None,
            announce_cut: false,
        }
    }

    pub fn sent(&self) -> u32 {
        self.high
    }

    pub fn open(&mut self, now: Nanos, out: &mut Vec<Segment>) {
        self.timer.restart(now);
        self.send(1, &Receiver::default(), 1, now, out);
    }

    #[inline]
    pub fn acknowledged(
        &mut self,
        receiver: &Receiver,
        segment: Segment,
        end: u32,
        now: Nanos,
        out: &mut Vec<Segment>,
    ) {
        let flight = self.flight.len() as u32;
        // A timeout has already written off anything older than the flight.
        let Some(skipped) = segment.serial.checked_sub(self.serial - flight) else { return };
        if skipped > 0 {
            self.lost.extend(self.flight.drain(..skipped as usize).map(|(seq, _)| seq));
        }
        let Some((_, sent)) = self.flight.pop_front() else { return };
        let new_round = segment.serial >= self.round_ends;
        if new_round {
            self.round_ends = self.serial;
            self.timer.sample(now - sent);
            self.timer.end_backoff();
        }
        self.timer.restart(now);

        let after_cut = segment.serial >= self.cut_at;
        if (skipped > 0 && segment.serial > self.cut_at)
            || (receiver.echo && after_cut && self.scalable.is_none())
        {
            self.cut();
            self.window = self.threshold.min(self.cap);
            self.reduction = Some(Reduction { flight, delivered: 0 });
        } else if after_cut && self.reduction.take().is_none() && segment.seq > 0 {
            let (window, rtt) = (self.window, self.timer.smoothed_rtt());
            match self.scalable.as_mut().and_then(|law| law.note(window, segment.ce, rtt, now)) {
                Some(cut) => (self.window, self.threshold, self.hystart) = (cut, cut, None),
                None if segment.ce && self.scalable.is_some() => {}
                None => self.grow(now - sent, new_round, now),
            }
        }
        let quota = self.quota();
        self.send(quota, receiver, end, now, out);
    }

    #[inline]
    fn grow(&mut self, rtt: Nanos, new_round: bool, now: Nanos) {
        if self.window >= self.threshold && self.scalable.is_some() {
            self.window = Scalable::grow(self.window, self.timer.smoothed_rtt());
        } else if self.window >= self.threshold {
            self.window = self.cubic.grow(self.window, now, self.timer.smoothed_rtt());
        } else {
            match self.hystart.as_mut().map_or(Some(1.0), |start| start.growth(rtt, new_round)) {
                Some(growth) => self.window += growth,
                None => (self.threshold, self.hystart) = (self.window, None),
            }
        }
        self.window = self.window.min(self.cap);
    }

    fn cut(&mut self) {
        self.threshold = self.cubic.cut(self.window);
        (self.cut_at, self.hystart, self.announce_cut) = (self.serial, None, true);
    }

    /// How many packets this acknowledgement releases.
    #[inline]
    fn quota(&mut self) -> u32 {
        let room = (self.window as u32).saturating_sub(self.flight.len() as u32);
        let Some(reduction) = &mut self.reduction else {
            // No faster than slow start, so that a window that heavy loss emptied refills without a burst.
            return if self.cut_at == 0 { room } else { room.min(2) };
        };
        reduction.delivered += 1;
        if self.flight.len() as f64 <= self.window {
            return room.min(2);
        }
        let due = f64::from(reduction.delivered) * self.window / f64::from(reduction.flight);
        (due.ceil() as u32).saturating_sub(self.serial - self.cut_at)
    }

    pub fn time_out(&mut self, receiver: &Receiver, end: u32, now: Nanos, out: &mut Vec<Segment>) {
        // A repeated timeout, or one during a reduction, is the same congestion.
        if self.reduction.take().is_none() && self.window > 1.0 && receiver.next() > 0 {
            self.cut();
        }
        self.cubic.forget();
        (self.window, self.cut_at) = (1.0, self.serial);
        self.lost.extend(self.flight.drain(..).map(|(seq, _)| seq));
        self.timer.back_off();
        self.timer.restart(now);
        self.send(1, receiver, end, now, out);
    }

    #[inline]
    fn send(&mut self, quota: u32, peer: &Receiver, end: u32, now: Nanos, out: &mut Vec<Segment>) {
        for _ in 0..quota {
            // A timeout may have written off packets that then arrived. The first one goes again
            // anyway, or nothing would be left in flight to restart the clock.
            while self.lost.len() > 1 && peer.has(self.lost[0]) {
                self.lost.pop_front();
            }
            let seq = match self.lost.pop_front() {
                Some(seq) => seq,
                None if self.high < end => self.high,
                None => return,
            };
            self.high = self.high.max(seq + 1);
            let cwr = mem::take(&mut self.announce_cut);
            out.push(Segment { seq, serial: self.serial, cwr, ..Segment::default() });
            self.flight.push_back((seq, now));
            self.serial += 1;
        }
    }
}
