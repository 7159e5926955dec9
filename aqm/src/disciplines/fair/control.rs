//! Turns the queue's length into a fair rate, and into the debt that a flow may run up.

use super::Config;
use super::sketch::{MOST_DEBT, TICKS_PER_SECOND, Ticks};
use crate::queue::Queue;
use crate::{Link, Nanos};

pub(super) const FRAME: f64 = 1500.0;

const DEPTH: f64 = 0.5;
const DEPTH_FRAMES: f64 = 4.0;
const DEPTH_GAIN: f64 = 0.25;
const RATE_GAIN: f64 = 0.05;
const LEVEL_GAIN: f64 = 0.15;
const IDLE_WEIGHT: f64 = 20.0;
const KNEE: f64 = 4.0;
const ONSET: f64 = 0.4;
const LEAST_HAZARD: f64 = 0.05;
const HEADROOM: f64 = 1.0;
const TARGET_FRAMES: f64 = 3.0;
const IDLE_MEMORY: f64 = 0.1;

/// The fair rate goes no lower, in bytes a second. Below it, packets are dropped at random.
const LEAST_RATE: f64 = 750.0;
/// The pressure of a full buffer.
const MOST_PRESSURE: f64 = 20.0;

/// What one burst is judged by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    /// Bytes a second.
    pub(super) fair_rate: f64,
    /// A packet whose flow has more debt than this is dropped or marked. It is drawn at random.
    pub(super) signal: Ticks,
    /// With more debt than this, it is dropped even if it could be marked.
    pub(super) depth: Ticks,
    /// The share of bursts that may enter at all.
    pub(super) admitted: f64,
}

pub(super) struct Control {
    link_rate: f64,
    per_target_byte: f64,
    per_limit_byte: f64,
    per_limit_packet: f64,
    /// The integrator: log2 of the fair rate when the queue is at its target.
    level: f64,
    most_level: f64,
    /// The share of the recent past in which the link had nothing to send.
    idle: f64,
    /// The time of the last step, and the bytes sent by then.
    last: (Nanos, u64),
}

impl Control {
    pub(super) fn new(config: &Config, link: &Link) -> Self {
        let link_rate = link.rate.bytes_per_sec();
        let most_level = (link_rate.max(LEAST_RATE) * HEADROOM).log2();
        Self {
            link_rate,
            per_target_byte: 1.0 / link.rate.bytes_in(config.target).max(TARGET_FRAMES * FRAME),
            per_limit_byte: 1.0 / link.limit_bytes as f64,
            per_limit_packet: 1.0 / link.limit_packets as f64,
            level: most_level,
            most_level,
            idle: 0.0,
            last: (Nanos::ZERO, 0),
        }
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        self.level = (previous.level + self.most_level - previous.most_level).min(self.most_level);
        self.idle = previous.idle;
        self.last = previous.last;
    }

    /// The queue as a multiple of its target.
    #[inline]
    pub(super) fn pressure<H>(&self, queue: &Queue<H>) -> f64 {
        let (packets, bytes) =
            (queue.backlog.packets as i64 as f64, queue.backlog.bytes as i64 as f64);
        let fill = (packets * self.per_limit_packet).max(bytes * self.per_limit_byte);
        (bytes * self.per_target_byte).max(MOST_PRESSURE * fill * fill * fill).min(MOST_PRESSURE)
    }

    #[inline]
    pub(super) fn step<H>(&mut self, queue: &Queue<H>, pressure: f64) {
        let sent = queue.counters.sent.bytes;
        let (then, sent_then) = std::mem::replace(&mut self.last, (queue.now, sent));
        let elapsed = (queue.now - then).as_secs_f64();
        let unused = if queue.backlog.packets == 0 {
            elapsed - (sent - sent_then) as f64 / self.link_rate
        } else {
            0.0
        };
        self.idle = ((self.idle * IDLE_MEMORY + unused) / (IDLE_MEMORY + elapsed)).max(0.0);
        let error = pressure - 1.0 - IDLE_WEIGHT * self.idle;
        self.level -= LEVEL_GAIN * error * (1.0 + error.abs() / KNEE) * elapsed;
        self.level = self.level.clamp(0.0, self.most_level);
    }

    pub(super) fn terms(&self, pressure: f64, draw: u64) -> Terms {
        let rate = (self.level - RATE_GAIN * (pressure - 1.0)).exp2();
        let fair_rate = rate.max(LEAST_RATE);
        let frame = FRAME / fair_rate;
        let depth = DEPTH.max(DEPTH_FRAMES * frame) * (-DEPTH_GAIN * (pressure - 1.0)).exp2();
        let depth = (depth * TICKS_PER_SECOND).min(f64::from(MOST_DEBT));
        let octaves = (-(LEAST_HAZARD * frame).log2()).max(6.0);
        let luck = 64.0 - (draw as f64).log2();
        let signal = depth * (1.0 - (1.0 - ONSET) * (luck / octaves).min(1.0));
        Terms {
            fair_rate,
            signal: signal as Ticks,
            depth: depth as Ticks,
            admitted: rate / fair_rate,
        }
    }
}
