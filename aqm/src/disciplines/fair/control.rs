//! Turns the queue's length into a fair rate, and into the debt that a flow may run up.
//!
//! Rates and depths move in octaves, so the same gains serve any link and any number of flows.

use std::mem;

use super::Config;
use super::sketch::{MOST_DEBT, TICKS_PER_SECOND, Ticks};
use crate::queue::Queue;
use crate::{Link, Nanos};

/// The bytes of a full frame, near enough.
pub(super) const FRAME: f64 = 1500.0;

/// A slow link's target is this many frames, however long they take.
const TARGET_FRAMES: f64 = 3.0;
/// How much the target grows for a flow that has the link to itself. Nothing fills its troughs.
const LONE_TARGET: f64 = 1.5;
/// The pressure of a full buffer.
const MOST_PRESSURE: f64 = 20.0;
/// Seconds over which pressure and idleness are averaged.
const MEMORY: f64 = 0.025;

/// Seconds of debt allowed at the target: what TCP's sawtooth needs on a long path.
const DEPTH: f64 = 1.25;
/// A slow flow may owe this many frames instead.
const DEPTH_FRAMES: f64 = 4.0;
/// Octaves of depth lost for each unit of pressure.
const DEPTH_GAIN: f64 = 0.75;
/// Octaves of depth gained for each unit of idleness, up to one octave.
const IDLE_DEPTH: f64 = 10.0;
/// Depth shrinks to no less than this share, which spares the bursts of flows below the fair rate.
const DEPTH_FLOOR: f64 = 0.1;

/// Octaves of rate lost for each unit of mean pressure.
const RATE_GAIN: f64 = 0.25;
/// Octaves a second that the level moves for each unit of error.
const LEVEL_GAIN: f64 = 0.2;
/// The error at which that gain has doubled.
const KNEE: f64 = 4.0;
/// The pressure that idleness offsets: a link that runs dry keeps a longer queue.
const IDLE_WEIGHT: f64 = 12.0;
/// Octaves a second that the level rises on a link that is wholly idle.
const IDLE_RISE: f64 = 16.0;
/// Seconds. A longer gap on a busy link is a stall, which must not fling the level away.
const LONGEST_STEP: f64 = 0.25;
/// Bytes a second. Any lower, and a frame would cost more than the sketch can count.
const LEAST_RATE: f64 = 750.0;

/// What a byte costs at the fair rate, in fixed-point ticks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Price(u64);

impl Price {
    const FRACTION_BITS: u32 = 24;

    #[inline(always)]
    pub(super) fn of(self, bytes: u16) -> Ticks {
        ((self.0 * u64::from(bytes)) >> Self::FRACTION_BITS).min(MOST_DEBT.into()) as Ticks
    }
}

/// What one batch is judged by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    /// The queue as a multiple of its target.
    pub(super) pressure: f64,
    /// Bytes a second.
    pub(super) fair_rate: f64,
    pub(super) price: Price,
    /// The debt that a flow may have and still be left alone.
    pub(super) depth: Ticks,
    /// The chance that a batch is dropped whole, once the fair rate can go no lower.
    pub(super) shedding: f64,
}

pub(super) struct Control {
    link_rate: f64,
    /// Seconds.
    target: f64,
    per_limit_byte: f64,
    per_limit_packet: f64,
    /// The level of the link's whole rate.
    most_level: f64,
    state: State,
}

#[derive(Clone, Copy)]
struct State {
    /// The integrator: log2 of the fair rate while the queue is at its target.
    level: f64,
    fair_rate: f64,
    mean_pressure: f64,
    /// The share of the recent past in which the link had nothing to send.
    idle: f64,
    /// The bytes sent by the last step.
    sent: u64,
}

/// Through i64, which converts in one instruction.
#[inline]
fn float(count: u64) -> f64 {
    count as i64 as f64
}

impl Control {
    pub(super) fn new(config: &Config, link: &Link) -> Self {
        let link_rate = link.rate.bytes_per_sec();
        let fair_rate = link_rate.max(LEAST_RATE);
        let level = fair_rate.log2();
        Self {
            link_rate,
            target: config.target.as_secs_f64(),
            per_limit_byte: 1.0 / link.limit_bytes as f64,
            per_limit_packet: 1.0 / link.limit_packets as f64,
            most_level: level,
            state: State { level, fair_rate, mean_pressure: 0.0, idle: 0.0, sent: 0 },
        }
    }

    /// The same flows share a new rate in the same proportion.
    pub(super) fn inherit(&mut self, previous: &Self) {
        self.state = previous.state;
        self.state.level += self.most_level - previous.most_level;
    }

    /// The queue as a multiple of its target. Where the buffer is too small for that target, in
    /// packets or in bytes, it is at its target when 37% full.
    #[inline]
    fn pressure<H>(&self, queue: &Queue<H>) -> f64 {
        let bytes = float(queue.backlog.bytes);
        let rate = self.link_rate + LONE_TARGET * self.state.fair_rate.min(self.link_rate);
        let delay = bytes / (self.target * rate).max(TARGET_FRAMES * FRAME);
        let fill =
            (float(queue.backlog.packets) * self.per_limit_packet).max(bytes * self.per_limit_byte);
        delay.max(MOST_PRESSURE * fill * fill * fill).min(MOST_PRESSURE)
    }

    /// Moves on by `elapsed`, to the arrival of a batch.
    #[inline]
    pub(super) fn step<H>(&mut self, queue: &Queue<H>, elapsed: Nanos) -> Terms {
        let pressure = self.pressure(queue);
        let state = &mut self.state;
        let sent = queue.counters.sent.bytes;
        let busy = float(sent.wrapping_sub(mem::replace(&mut state.sent, sent))) / self.link_rate;
        let elapsed = elapsed.as_secs_f64();
        // A device that is slower than `rate` leaves time unused too, but never an empty queue.
        let (elapsed, unused) = match queue.backlog.packets {
            0 => (elapsed, elapsed - busy),
            _ => (elapsed.min(LONGEST_STEP), 0.0),
        };
        let weight = 1.0 / (MEMORY + elapsed);
        state.idle = ((state.idle * MEMORY + unused) * weight).max(0.0);
        state.mean_pressure = (state.mean_pressure * MEMORY + pressure * elapsed) * weight;

        let error = pressure - 1.0 - IDLE_WEIGHT * state.idle;
        let fall = LEVEL_GAIN * error * (1.0 + error.max(0.0) * (1.0 / KNEE));
        let rise = IDLE_RISE * state.idle * state.idle;
        state.level = (state.level + (rise - fall) * elapsed).max(0.0).min(self.most_level);

        let terms = self.terms_at(pressure);
        self.state.fair_rate = terms.fair_rate;
        terms
    }

    pub(super) fn terms<H>(&self, queue: &Queue<H>) -> Terms {
        self.terms_at(self.pressure(queue))
    }

    #[inline]
    fn terms_at(&self, pressure: f64) -> Terms {
        let State { level, mean_pressure, idle, .. } = self.state;
        // The mean, or a flood would buy its place whenever the queue dipped and the price with it.
        let rate = f64::from(((level - RATE_GAIN * (mean_pressure - 1.0)) as f32).exp2());
        let fair_rate = rate.max(LEAST_RATE);
        let ticks_per_byte = TICKS_PER_SECOND / fair_rate;
        let octaves = (IDLE_DEPTH * idle).min(1.0) - DEPTH_GAIN * (pressure - 1.0);
        let depth = (DEPTH * TICKS_PER_SECOND).max(DEPTH_FRAMES * FRAME * ticks_per_byte)
            * f64::from((octaves as f32).exp2()).max(DEPTH_FLOOR);
        Terms {
            pressure,
            fair_rate,
            price: Price((ticks_per_byte * f64::from(1 << Price::FRACTION_BITS)) as i64 as u64),
            depth: (depth as Ticks).min(MOST_DEBT),
            shedding: if pressure > 1.0 { 1.0 - rate * (1.0 / LEAST_RATE) } else { 0.0 },
        }
    }
}
