//! CUBIC's window law (RFC 9438).

use aqm::Nanos;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// The increase that matches Reno's mean rate, given `BETA` (section 4.3).
const RENO_FRIENDLY: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

#[derive(Default)]
pub(super) struct Cubic {
    /// W_max: where the curve levels off.
    plateau: f64,
    /// cwnd_prior.
    before_cut: f64,
    /// When the curve reaches the plateau, in seconds. `None` until congestion avoidance starts.
    plateau_at: Option<f64>,
    /// W_est.
    reno_window: f64,
}

impl Cubic {
    /// The window after one acknowledgement in congestion avoidance.
    #[inline]
    pub fn grow(&mut self, window: f64, now: Nanos, rtt: Nanos) -> f64 {
        let now = now.as_secs_f64();
        let plateau_at = *self.plateau_at.get_or_insert_with(|| {
            self.plateau = self.plateau.max(window);
            self.reno_window = window;
            now + ((self.plateau - window) / C).cbrt()
        });
        let curve = |time: f64| C * (time - plateau_at).powi(3) + self.plateau;
        let increase = if self.reno_window < self.before_cut { RENO_FRIENDLY } else { 1.0 };
        self.reno_window += increase / window;
        if curve(now) < self.reno_window {
            return window.max(self.reno_window);
        }
        let target = curve(now + rtt.as_secs_f64()).clamp(window, 1.5 * window);
        window + (target - window) / window
    }

    /// The slow-start threshold after congestion, with fast convergence (sections 4.6 and 4.7).
    pub fn cut(&mut self, window: f64) -> f64 {
        self.plateau = if window < self.plateau { window * (1.0 + BETA) / 2.0 } else { window };
        (self.before_cut, self.plateau_at) = (window, None);
        (window * BETA).max(2.0)
    }

    /// After a timeout, the curve starts from wherever slow start ends (section 4.8).
    pub fn forget(&mut self) {
        (self.plateau, self.plateau_at) = (0.0, None);
    }
}
