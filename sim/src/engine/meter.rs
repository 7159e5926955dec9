//! Counters and histograms.

use aqm::Nanos;
use hdrhistogram::Histogram;

use crate::Delay;

/// `part / whole`, or zero if there is no whole.
pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

pub(super) fn millis(nanos: f64) -> f64 {
    nanos / 1e6
}

/// One flow's totals since the warm-up.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowMeter {
    pub goodput_bytes: u64,
    /// Nanoseconds in queues, summed over `arrived`.
    pub waited: f64,
    pub arrived: u32,
    pub lost: u32,
    pub marks: u32,
    pub timeouts: u32,
}

/// One group's totals since the warm-up.
#[derive(Clone)]
pub(super) struct GroupMeter {
    pub delays: Spans,
    pub transfers_started: u64,
    pub completions: Spans,
}

impl GroupMeter {
    pub fn new() -> Self {
        Self { delays: Spans::new(), transfers_started: 0, completions: Spans::new() }
    }
}

/// Spans of time: their exact mean, and their quantiles to within 1% or a microsecond.
#[derive(Clone)]
pub(super) struct Spans {
    micros: Histogram<u64>,
    total: f64,
}

impl Spans {
    pub fn new() -> Self {
        Self { micros: Histogram::new(2).expect("two digits are allowed"), total: 0.0 }
    }

    #[inline]
    pub fn record(&mut self, span: Nanos) {
        self.total += span.0 as i64 as f64;
        self.micros.record(span.0 / 1000).expect("the histogram grows to fit");
    }

    pub fn count(&self) -> u64 {
        self.micros.len()
    }

    pub fn summary(&self) -> Delay {
        let quantile = |quantile| self.micros.value_at_quantile(quantile) as f64 / 1e3;
        Delay {
            delay_mean_ms: millis(ratio(self.total, self.count() as f64)),
            delay_p50_ms: quantile(0.5),
            delay_p99_ms: quantile(0.99),
            delay_max_ms: quantile(1.0),
        }
    }
}
