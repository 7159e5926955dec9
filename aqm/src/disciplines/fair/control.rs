//! Turns the queue's length into a fair rate, and into the debt that a flow may run up.
//!
//! Rates and depths move in octaves, so the same gains serve any link and any number of flows.

use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use crossbeam::utils::CachePadded;

use super::Config;
use super::sketch::{MAX_DEBT, TICKS_PER_SECOND, Ticks};
use crate::link::MTU;
use crate::queue::Queue;
use crate::{Link, Nanos};

pub(super) const FRAME: f64 = MTU as f64;

/// A slow link's target is this many frames, however long they take.
const TARGET_FRAMES: f64 = 3.0;
/// How much the target grows for a flow that has the link to itself. A lone TCP flow needs a
/// longer queue, or the link idles after each cut.
const LONE_TARGET: f64 = 1.5;
/// The pressure of a full buffer.
const MAX_PRESSURE: f64 = 20.0;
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
const MIN_RATE: f64 = 750.0;

/// What a byte costs at the fair rate, in fixed-point ticks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Price(u64);

impl Price {
    const FRACTION_BITS: u32 = 24;

    #[inline(always)]
    pub(super) fn of(self, bytes: u16) -> Ticks {
        ((self.0 * u64::from(bytes)) >> Self::FRACTION_BITS).min(MAX_DEBT.into()) as Ticks
    }
}

/// What a burst is judged by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    /// The queue as a multiple of its target.
    pub(super) pressure: f64,
    /// Bytes a second.
    pub(super) fair_rate: f64,
    pub(super) price: Price,
    /// The debt that a flow may have and still be left alone.
    pub(super) depth: Ticks,
    /// The chance that a burst is dropped whole, once the fair rate can go no lower.
    pub(super) shedding: f64,
}

pub(super) struct Control {
    link_rate: f64,
    /// Seconds.
    target: f64,
    per_limit_byte: f64,
    per_limit_packet: f64,
    /// The level of one byte a second.
    min_level: f64,
    reaction_time: Nanos,
    /// All parts of a split port have the same.
    shared: Arc<CachePadded<Shared>>,
    /// The terms in force, and when they are to be worked out again.
    terms: Terms,
    expires: Nanos,
}

#[derive(Clone, Copy)]
struct State {
    /// The integrator: log2 of the fair rate over the link's, while the queue is at its target.
    level: f64,
    mean_pressure: f64,
    /// The share of the recent past in which the link had nothing to send.
    idle: f64,
}

/// Whichever worker comes first moves the state on, so all have one fair rate. Its words need not
/// be read together, since a step changes each very little.
#[derive(Default)]
struct Shared {
    /// The time of the last step, and the bytes that had been sent by then.
    stepped: AtomicCell<u64>,
    sent: AtomicCell<u64>,
    level: AtomicCell<f64>,
    mean_pressure: AtomicCell<f64>,
    idle: AtomicCell<f64>,
}

impl Shared {
    #[inline]
    fn load(&self) -> State {
        let (level, idle) = (self.level.load(), self.idle.load());
        State { level, mean_pressure: self.mean_pressure.load(), idle }
    }

    #[inline]
    fn store(&self, state: State) {
        self.level.store(state.level);
        self.mean_pressure.store(state.mean_pressure);
        self.idle.store(state.idle);
    }
}

/// Through i64, which converts in one instruction.
#[inline]
fn float(count: u64) -> f64 {
    count as i64 as f64
}

impl Control {
    pub(super) fn new(config: &Config, link: &Link) -> Self {
        let link_rate = link.rate.bytes_per_sec();
        Self {
            link_rate,
            target: config.target.as_secs_f64(),
            per_limit_byte: 1.0 / link.limit_bytes as f64,
            per_limit_packet: 1.0 / link.limit_packets as f64,
            min_level: -link_rate.max(MIN_RATE).log2(),
            reaction_time: link.reaction_time(),
            shared: Arc::default(),
            terms: terms_at(Shared::default().load(), 0.0, link_rate),
            expires: Nanos::ZERO,
        }
    }

    pub(super) fn join(&mut self, first: &Self) {
        self.shared = first.shared.clone();
    }

    /// The same flows share a new rate in the same proportion.
    pub(super) fn inherit(&mut self, previous: &Self) {
        self.shared.store(previous.shared.load());
        self.shared.sent.store(previous.shared.sent.load());
        self.shared.stepped.fetch_max(previous.shared.stepped.load());
        self.terms = terms_at(self.shared.load(), previous.terms.pressure, self.link_rate);
    }

    /// The queue as a multiple of its target. Where the buffer is too small for that target, in
    /// packets or in bytes, it is at its target when 37% full.
    #[inline]
    fn pressure<H>(&self, queue: &Queue<H>) -> f64 {
        let bytes = float(queue.backlog.bytes);
        let rate = self.link_rate + LONE_TARGET * self.terms.fair_rate.min(self.link_rate);
        let delay = bytes / (self.target * rate).max(TARGET_FRAMES * FRAME);
        let fill =
            (float(queue.backlog.packets) * self.per_limit_packet).max(bytes * self.per_limit_byte);
        delay.max(MAX_PRESSURE * fill * fill * fill).min(MAX_PRESSURE)
    }

    /// The terms for a burst that arrives now.
    #[inline]
    pub(super) fn update<H>(&mut self, queue: &Queue<H>) -> Terms {
        if queue.now >= self.expires {
            self.expires = queue.now + self.reaction_time;
            let pressure = self.pressure(queue);
            self.terms = terms_at(self.step(queue, pressure), pressure, self.link_rate);
        }
        self.terms
    }

    /// The terms as of the last burst.
    pub(super) fn terms(&self) -> Terms {
        self.terms
    }

    fn step<H>(&self, queue: &Queue<H>, pressure: f64) -> State {
        let (stepped, mut state) = (self.shared.stepped.load(), self.shared.load());
        let elapsed = queue.now - Nanos(stepped);
        if elapsed < self.reaction_time
            || self.shared.stepped.compare_exchange(stepped, queue.now.0).is_err()
        {
            return state;
        }
        let elapsed = elapsed.as_secs_f64();
        let busy = float(queue.port_sent.wrapping_sub(self.shared.sent.load())) / self.link_rate;
        self.shared.sent.store(queue.port_sent);
        // A device that is slower than `rate` leaves time unused too, but never an empty queue.
        let (elapsed, unused) = match queue.backlog.packets {
            0 => (elapsed, elapsed - busy.max(0.0)),
            _ => (elapsed.min(LONGEST_STEP), 0.0),
        };
        let weight = 1.0 / (MEMORY + elapsed);
        state.idle = ((state.idle * MEMORY + unused) * weight).max(0.0);
        state.mean_pressure = (state.mean_pressure * MEMORY + pressure * elapsed) * weight;

        let error = pressure - 1.0 - IDLE_WEIGHT * state.idle;
        let fall = LEVEL_GAIN * error * (1.0 + error.max(0.0) * (1.0 / KNEE));
        let rise = IDLE_RISE * state.idle * state.idle;
        state.level = (state.level + (rise - fall) * elapsed).clamp(self.min_level, 0.0);
        self.shared.store(state);
        state
    }
}

#[inline]
fn terms_at(state: State, pressure: f64, link_rate: f64) -> Terms {
    let State { level, mean_pressure, idle } = state;
    // The mean, or a flood would buy its place whenever the queue dipped and the price with it.
    let share = ((level - RATE_GAIN * (mean_pressure - 1.0)) as f32).exp2();
    let rate = link_rate.max(MIN_RATE) * f64::from(share);
    let fair_rate = rate.max(MIN_RATE);
    let ticks_per_byte = TICKS_PER_SECOND / fair_rate;
    let octaves = (IDLE_DEPTH * idle).min(1.0) - DEPTH_GAIN * (pressure - 1.0);
    let depth = (DEPTH * TICKS_PER_SECOND).max(DEPTH_FRAMES * FRAME * ticks_per_byte)
        * f64::from((octaves as f32).exp2()).max(DEPTH_FLOOR);
    Terms {
        pressure,
        fair_rate,
        price: Price((ticks_per_byte * f64::from(1 << Price::FRACTION_BITS)) as i64 as u64),
        depth: (depth as Ticks).min(MAX_DEBT),
        shedding: if pressure > 1.0 { 1.0 - rate * (1.0 / MIN_RATE) } else { 0.0 },
    }
}
