//! The senders of the papers' day: Reno (RFC 5681), NewReno (RFC 6582), and SACK as in Fall and
//! Floyd's "Simulation-based Comparisons of Tahoe, Reno, and SACK TCP".
//!
//! All have limited transmit (RFC 3042) and ECN (RFC 3168). Where the RFCs leave a choice, they make
//! the one that ns-2 makes by default, since the papers' figures come from there.

use std::mem;

use aqm::Nanos;

use super::receiver::Receiver;
use super::timer::Timer;
use super::{LARGEST_WINDOW, Segment};
use crate::{Kind, Tcp};

const DUPLICATES_FOR_LOSS: u32 = 3;

/// Why the window was last cut.
#[derive(Clone, Copy, PartialEq)]
enum Cut {
    Loss,
    Mark,
    Timeout,
}

pub(super) struct Classic {
    kind: Kind,
    pub timer: Timer,
    window: f64,
    threshold: f32,
    cap: f32,
    increase: f32,
    decrease: f32,
    initial_window: u16,
    /// The first packet that is not acknowledged.
    unacked: u32,
    /// The next to send, which a timeout moves back.
    next: u32,
    /// One past the highest ever sent.
    high: u32,
    /// `high` at the last cut. Signals about earlier packets belong to the same congestion.
    recover: u32,
    last_cut: Option<Cut>,
    duplicates: u32,
    recovering: bool,
    /// In recovery, Reno's and NewReno's count of packets that have left the network.
    inflation: u32,
    /// In recovery, SACK's count of packets that are still in it.
    pipe: i32,
    /// SACK has retransmitted every hole below this.
    repaired: u32,
    /// Whether NewReno has had a partial acknowledgement in this recovery.
    had_partial: bool,
    /// Whether marks have come with the window already at one packet.
    marked_at_one: bool,
    announce_cut: bool,
    /// The packet being timed, and when it left.
    timed: Option<(u32, Nanos)>,
}

impl Classic {
    pub fn new(kind: Kind, settings: &Tcp) -> Self {
        Self {
            kind: if kind == Kind::Aimd { Kind::Sack } else { kind },
            timer: Timer::new(),
            window: 1.0,
            threshold: f32::INFINITY,
            cap: settings.window.unwrap_or(LARGEST_WINDOW) as f32,
            increase: settings.increase as f32,
            decrease: settings.decrease as f32,
            initial_window: settings.initial_window as u16,
            unacked: 0,
            next: 0,
            high: 0,
            recover: 0,
            last_cut: None,
            duplicates: 0,
            recovering: false,
            inflation: 0,
            pipe: 0,
            repaired: 0,
            had_partial: false,
            marked_at_one: false,
            announce_cut: false,
            timed: None,
        }
    }

    pub fn sent(&self) -> u32 {
        self.high
    }

    pub fn open(&mut self, now: Nanos, out: &mut Vec<Segment>) {
        self.send_next(now, out);
    }

    #[inline]
    pub fn acknowledged(
        &mut self,
        receiver: &Receiver,
        fresh: bool,
        end: u32,
        now: Nanos,
        out: &mut Vec<Segment>,
    ) {
        let ack = receiver.next();
        if receiver.echo && (ack > self.recover || self.last_cut == Some(Cut::Timeout)) {
            self.heed_mark();
        }
        if self.recovering {
            self.acknowledged_in_recovery(receiver, now, out);
        } else if ack > self.unacked {
            self.advance(receiver, true, now);
        } else if fresh || self.kind != Kind::Sack {
            self.duplicates += 1;
            if self.duplicates == DUPLICATES_FOR_LOSS {
                return self.fast_retransmit(now, out);
            }
            let allowed = self.unacked + self.window as u32 + self.duplicates;
            if self.duplicates < DUPLICATES_FOR_LOSS && self.next < allowed.min(end) {
                self.send_next(now, out);
            }
        }
        self.fill_window(receiver, end, now, out);
    }

    fn acknowledged_in_recovery(
        &mut self,
        receiver: &Receiver,
        now: Nanos,
        out: &mut Vec<Segment>,
    ) {
        let ack = receiver.next();
        self.pipe -= 1;
        if ack == self.unacked {
            self.inflation += 1;
        } else if ack >= self.recover || self.kind == Kind::Reno {
            self.recovering = false;
            self.advance(receiver, self.kind != Kind::Sack, now);
            if self.kind == Kind::Sack {
                // Its blocks tell a new loss from an echo of the old one, so it needs no guard.
                self.recover = 0;
            }
        } else if self.kind == Kind::Sack {
            // The lost packet has left the pipe, as well as its retransmission.
            self.pipe -= 1;
            self.unacked = ack;
            self.timer.restart(now);
            self.timer.end_backoff();
        } else {
            self.partial_acknowledgement(ack, now, out);
        }
    }

    /// NewReno's Impatient variant, which times out rather than mend many holes one by one.
    fn partial_acknowledgement(&mut self, ack: u32, now: Nanos, out: &mut Vec<Segment>) {
        if !mem::replace(&mut self.had_partial, true) {
            self.timer.restart(now);
        }
        let covered = ack - self.unacked;
        let excess = covered.saturating_sub(self.inflation);
        self.window = (self.window - f64::from(excess)).max(1.0);
        self.inflation = self.inflation.saturating_sub(covered) + 1;
        self.unacked = ack;
        self.next = self.next.max(ack);
        self.transmit(ack, now, out);
    }

    /// Takes an acknowledgement of new data.
    #[inline]
    fn advance(&mut self, receiver: &Receiver, grow: bool, now: Nanos) {
        let handshake = self.unacked == 0;
        self.unacked = receiver.next();
        self.next = self.next.max(self.unacked);
        (self.duplicates, self.inflation) = (0, 0);
        self.marked_at_one &= receiver.echo;
        if let Some((_, sent)) = self.timed.take_if(|(seq, _)| *seq < receiver.next()) {
            self.timer.sample(now - sent);
            if !self.marked_at_one {
                self.timer.end_backoff();
            }
        }
        // A window below one packet waits for the timer.
        if self.unacked < self.high || self.window < 1.0 {
            self.timer.restart(now);
        } else {
            self.timer.stop();
        }
        if handshake {
            self.window = if self.last_cut.is_none() { self.initial_window.into() } else { 1.0 };
        } else if grow && !receiver.echo {
            let slow_start = self.window < self.threshold.into();
            self.window +=
                if slow_start { 1.0 } else { f64::from(self.increase) / self.window.max(1.0) };
        }
        self.window = self.window.min(self.cap.into());
    }

    fn fast_retransmit(&mut self, now: Nanos, out: &mut Vec<Segment>) {
        if self.unacked > self.recover {
            self.cut(Cut::Loss);
        } else if self.last_cut == Some(Cut::Mark) {
            self.last_cut = Some(Cut::Loss);
        } else {
            return;
        }
        (self.recovering, self.had_partial, self.timed) = (true, false, None);
        self.inflation = DUPLICATES_FOR_LOSS;
        self.pipe = (self.high - self.unacked) as i32 - DUPLICATES_FOR_LOSS as i32;
        self.repaired = self.unacked + 1;
        self.timer.restart(now);
        self.transmit(self.unacked, now, out);
    }

    fn heed_mark(&mut self) {
        let at_one = self.window <= 1.0;
        if at_one && self.marked_at_one {
            self.timer.back_off();
        }
        self.marked_at_one = at_one;
        self.cut(Cut::Mark);
    }

    fn cut(&mut self, cause: Cut) {
        // Slow start overshoots by a factor of two, whatever the sender's own decrease.
        let slow_start = self.window < self.threshold.into();
        self.window *= if slow_start { 0.5 } else { self.decrease.into() };
        self.threshold = (self.window as f32).floor().max(2.0);
        (self.recover, self.last_cut, self.announce_cut) = (self.high, Some(cause), true);
    }

    pub fn time_out(&mut self, receiver: &Receiver, end: u32, now: Nanos, out: &mut Vec<Segment>) {
        if self.unacked < self.high {
            if self.last_cut != Some(Cut::Mark) {
                self.cut(Cut::Timeout);
            }
            self.timer.back_off();
        }
        (self.recover, self.last_cut, self.announce_cut) = (self.high, Some(Cut::Timeout), true);
        (self.window, self.next) = (1.0, self.unacked);
        (self.recovering, self.duplicates, self.inflation, self.timed) = (false, 0, 0, None);
        self.timer.restart(now);
        self.fill_window(receiver, end, now, out);
    }

    #[inline]
    fn fill_window(&mut self, receiver: &Receiver, end: u32, now: Nanos, out: &mut Vec<Segment>) {
        if self.recovering && self.kind == Kind::Sack {
            return self.fill_pipe(receiver, end, now, out);
        }
        let mut allowed = end.min(self.unacked + self.window as u32 + self.inflation);
        if self.recovering && self.kind == Kind::NewReno {
            allowed = allowed.min(self.next + 2);
        }
        while self.next < allowed {
            self.send_next(now, out);
        }
    }

    fn fill_pipe(&mut self, receiver: &Receiver, end: u32, now: Nanos, out: &mut Vec<Segment>) {
        while self.pipe < self.window as i32 {
            if receiver.seek_hole(&mut self.repaired) {
                self.transmit(self.repaired, now, out);
                self.repaired += 1;
            } else if self.next < end {
                self.send_next(now, out);
            } else {
                break;
            }
            self.pipe += 1;
        }
    }

    #[inline]
    fn send_next(&mut self, now: Nanos, out: &mut Vec<Segment>) {
        self.transmit(self.next, now, out);
        self.next += 1;
    }

    #[inline]
    fn transmit(&mut self, seq: u32, now: Nanos, out: &mut Vec<Segment>) {
        if self.unacked == self.high {
            self.timer.restart(now);
        }
        if seq == self.high {
            self.high += 1;
            self.timed.get_or_insert((seq, now));
        }
        out.push(Segment { seq, cwr: mem::take(&mut self.announce_cut), ..Segment::default() });
    }
}
