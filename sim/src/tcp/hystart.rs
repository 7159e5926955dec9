//! HyStart++ (RFC 9406): leaves the first slow start when the round trip grows.

use aqm::Nanos;

const SAMPLES: u32 = 8;
const CAUTIOUS_ROUNDS: u32 = 5;
const CAUTIOUS_GROWTH: f64 = 0.25;

#[derive(Default)]
pub(super) struct HyStart {
    /// The least RTT in the previous round, and in this one.
    previous: Option<Nanos>,
    current: Option<Nanos>,
    samples: u32,
    /// In Conservative Slow Start: the RTT that began it, and the rounds since.
    cautious: Option<(Nanos, u32)>,
}

impl HyStart {
    /// How much one acknowledgement adds to the window, or `None` once slow start should end.
    pub fn growth(&mut self, rtt: Nanos, new_round: bool) -> Option<f64> {
        if new_round {
            (self.previous, self.samples) = (self.current.take(), 0);
            self.cautious = self.cautious.map(|(baseline, rounds)| (baseline, rounds + 1));
        }
        let least = self.current.map_or(rtt, |least| least.min(rtt));
        self.current = Some(least);
        self.samples += 1;
        if let Some(previous) = self.previous.filter(|_| self.samples >= SAMPLES) {
            let rise = Nanos(previous.0 / 8).clamp(Nanos::from_millis(4), Nanos::from_millis(16));
            self.cautious = match self.cautious {
                None => (least >= previous + rise).then_some((least, 0)),
                cautious => cautious.filter(|&(baseline, _)| least >= baseline),
            };
        }
        match self.cautious {
            None => Some(1.0),
            Some((_, rounds)) => (rounds < CAUTIOUS_ROUNDS).then_some(CAUTIOUS_GROWTH),
        }
    }
}
