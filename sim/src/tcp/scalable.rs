//! The window law of an L4S sender: DCTCP's cut in proportion to the marks (RFC 8257), with the
//! floor on the round trip that makes short paths no more aggressive (RFC 9331, section 4.3).

use aqm::Nanos;

/// The gain of the average share of marks.
const GAIN: f64 = 1.0 / 16.0;
/// A sender with a shorter round trip grows and cuts as if it had this one.
const MIN_ROUND: Nanos = Nanos::from_millis(25);

/// An L4S sender's answer to marks. Windows are in packets.
pub struct Scalable {
    /// The average share of packets that are marked.
    alpha: f64,
    /// This round's end, acknowledgements and marks.
    round_ends: Nanos,
    acknowledged: u32,
    marked: u32,
    last_cut: Option<Nanos>,
}

impl Default for Scalable {
    fn default() -> Self {
        Self { alpha: 1.0, round_ends: Nanos::ZERO, acknowledged: 0, marked: 0, last_cut: None }
    }
}

impl Scalable {
    /// The least window, in packets.
    pub const MIN_WINDOW: f64 = 2.0;

    /// Takes an acknowledgement. Returns the new window if it is cut.
    pub fn note(&mut self, window: f64, is_marked: bool, rtt: Nanos, now: Nanos) -> Option<f64> {
        let round = rtt.max(MIN_ROUND);
        (self.acknowledged, self.marked) =
            (self.acknowledged + 1, self.marked + u32::from(is_marked));
        if now >= self.round_ends {
            self.alpha +=
                GAIN * (f64::from(self.marked) / f64::from(self.acknowledged) - self.alpha);
            (self.round_ends, self.acknowledged, self.marked) = (now + round, 0, 0);
        }
        (is_marked && self.last_cut.is_none_or(|then| now - then >= round)).then(|| {
            self.last_cut = Some(now);
            (window * (1.0 - self.alpha / 2.0)).max(Self::MIN_WINDOW)
        })
    }

    /// The window after an acknowledgement without a mark.
    pub fn grow(window: f64, rtt: Nanos) -> f64 {
        window + (rtt.0 as f64 / MIN_ROUND.0 as f64).min(1.0).powi(2) / window
    }
}
