//! Turns the queue's length into a fair rate, and into the debt that a flow may run up.
//!
//! Rates and depths move in octaves, so the same gains serve any link and any number of flows.

use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use crossbeam::utils::CachePadded;

use super::config::DEFAULT_TARGET;
use super::sketch::{MAX_DEBT, TICKS_PER_SECOND, Ticks};
use super::{Config, Law};
use crate::link::MTU;
use crate::queue::Queue;
use crate::{Link, Nanos, Volume};

pub(super) const FRAME: f64 = MTU as f64;

/// A slow link's target is this many frames, however long they take.
const TARGET_FRAMES: f64 = 3.0;
/// How much the target grows for a flow that has the link to itself. A lone TCP flow needs a
/// longer queue, or the link idles after each cut.
const LONE_TARGET: f64 = 1.5;
/// Past this many flows the default target falls as their square root, since their sawteeth average
/// out (Appenzeller and others, "Sizing Router Buffers").
const FEW_FLOWS: f64 = 32.0;
/// It falls no lower than this many seconds, or this many frames.
const MIN_TARGET: f64 = 200e-6;
const MIN_TARGET_FRAMES: f64 = 100.0;
/// Small packets are at the target when there are this many. More would push each other's buffers
/// out of the cache.
const TARGET_PACKETS: f64 = 1024.0;
/// A core slows as its queue leaves the cache, until it takes in no more than the link sends. The
/// queue then stops growing, and the excess is lost in the NIC, unseen. So this many packets for
/// each worker count as a full buffer, on a link that is fast and whose packets are small.
const CACHED_PACKETS: f64 = 512.0;
/// Those are links of more packets a second than this, of fewer bytes on average than this.
const FAST_PACKET_RATE: f64 = 2e6;
const SMALL_PACKET: f64 = 256.0;
/// A wait of this many targets is long.
const LONG_WAIT: f64 = 2.0;
/// The pressure of a full buffer.
const MAX_PRESSURE: f64 = 20.0;
/// Seconds over which pressure and idleness are averaged.
const MEMORY: f64 = 0.025;

/// Seconds of debt allowed at the target: what TCP's sawtooth needs on a long path.
const DEPTH: f64 = 1.0;
/// A slow flow may owe this many frames instead.
const DEPTH_FRAMES: f64 = 4.0;
/// Octaves of depth lost for each unit of pressure.
const DEPTH_GAIN: f64 = 0.6;
/// A flow is policed at this many depths. That moves less with pressure, so that a passing queue
/// does not bring it down on flows that respond.
const POLICED_DEPTHS: f64 = 2.5;
const USUAL_LIMIT: f64 = POLICED_DEPTHS * DEPTH;
const POLICED_GAIN: f64 = 0.2;
/// Octaves of depth gained for each unit of idleness, up to one octave.
const IDLE_DEPTH: f64 = 10.0;
/// Depth shrinks to no less than this share, which spares the bursts of flows below the fair rate.
const DEPTH_FLOOR: f64 = 0.1;

/// Octaves of rate lost for each unit of mean pressure.
const RATE_GAIN: f64 = 0.25;
/// The most of that pressure that counts. One slow start must not put every other flow in debt.
const MAX_RATE_ERROR: f64 = 1.5;
/// The octaves that the level may fall below an equal share, and where there are too many flows to count.
const LEVEL_MARGIN: f64 = 0.1;
const SHED_MARGIN: f64 = 2.0;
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
    /// That target, in bytes.
    pub(super) target: f64,
    /// Bytes a second.
    pub(super) fair_rate: f64,
    pub(super) price: Price,
    /// The debt that a flow may have and still be left alone.
    pub(super) depth: Ticks,
    /// The debt beyond which it is policed.
    pub(super) max_debt: Ticks,
    /// The same, but falling no faster than debt can be repaid.
    pub(super) lasting_max_debt: Ticks,
    /// Whether the fair rate is the link's whole rate.
    pub(super) is_free: bool,
    /// The chance that a burst is dropped whole, once the fair rate can go no lower.
    pub(super) shedding: f64,
}

pub(super) struct Control {
    link_rate: f64,
    /// Seconds.
    target: f64,
    follows_flows: bool,
    law: Law,
    per_limit_byte: f64,
    per_limit_packet: f64,
    /// The share of the workers' caches that a packet takes, or zero where that does not matter.
    per_cached_packet: f64,
    /// No flow is due less than an equal share, so the level stops a little below that. However
    /// long the queue has stood, it is then never far from its place.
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
    /// The seconds that a flood owes by now, less the usual limit. Like a flood's debt, this follows
    /// the limit by a second a second, so no dip lets every flood's next packets in at once.
    flood_debt: f64,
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
    flood_debt: AtomicCell<f64>,
}

impl Shared {
    #[inline]
    fn load(&self) -> State {
        let (level, idle) = (self.level.load(), self.idle.load());
        let flood_debt = self.flood_debt.load();
        State { level, mean_pressure: self.mean_pressure.load(), idle, flood_debt }
    }

    #[inline]
    fn store(&self, state: State) {
        self.level.store(state.level);
        self.mean_pressure.store(state.mean_pressure);
        self.idle.store(state.idle);
        self.flood_debt.store(state.flood_debt);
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
            target: config.target.unwrap_or(DEFAULT_TARGET).as_secs_f64(),
            follows_flows: config.target.is_none(),
            law: Law::default(),
            per_limit_byte: 1.0 / link.limit_bytes as f64,
            per_limit_packet: 1.0 / link.limit_packets as f64,
            per_cached_packet: 0.0,
            min_level: -1.0,
            reaction_time: link.reaction_time(),
            shared: Arc::default(),
            terms: terms_at(Shared::default().load(), 0.0, 0.0, link_rate),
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
        self.terms = terms_at(self.shared.load(), previous.terms.pressure, 0.0, self.link_rate);
        self.follow(&previous.law);
    }

    pub(super) fn follow(&mut self, law: &Law) {
        let equal_share = law.capacity / law.flows.max(1.0);
        // Flows that live on timeouts are silent for too long to be counted.
        let is_shed = equal_share * self.link_rate < 4.0 * MIN_RATE;
        (self.law, self.min_level) =
            (*law, equal_share.log2() - if is_shed { SHED_MARGIN } else { LEVEL_MARGIN });
        let is_cache_bound = self.follows_flows
            && law.sent > FAST_PACKET_RATE.max(self.link_rate * law.capacity / SMALL_PACKET);
        self.per_cached_packet =
            if is_cache_bound { 1.0 / (CACHED_PACKETS * law.parts) } else { 0.0 };
    }

    /// The queue's target in bytes, and in packets.
    #[inline]
    fn target(&self) -> (f64, f64) {
        let capacity = self.link_rate * self.law.capacity;
        let share = (self.terms.fair_rate / capacity).min(1.0);
        let mut bytes = self.target * capacity * (1.0 + LONE_TARGET * share);
        // Light flows are many, and average nothing out.
        let flows = self.law.flows.min(1.0 / share);
        if self.follows_flows && flows > FEW_FLOWS {
            let least = (MIN_TARGET * capacity).max(MIN_TARGET_FRAMES * FRAME);
            bytes = bytes.min((bytes * (FEW_FLOWS / flows).sqrt()).max(least));
        }
        let bytes = bytes.max(TARGET_FRAMES * FRAME);
        (
            bytes,
            if self.follows_flows { (bytes / FRAME).max(TARGET_PACKETS) } else { f64::INFINITY },
        )
    }

    /// The seconds that a packet waits in a queue at its target.
    pub(super) fn target_wait(&self) -> f64 {
        let (bytes, packets) = self.target();
        (bytes / (self.link_rate * self.law.capacity)).min(packets / self.law.sent)
    }

    /// A flow whose own backlog keeps it waiting longer than this is signalled, whatever its debt.
    #[inline]
    pub(super) fn long_wait(&self) -> Nanos {
        Nanos::from_secs_f64(LONG_WAIT * self.target)
    }

    /// The share of the limit that is taken.
    #[inline]
    pub(super) fn fill<H>(&self, queue: &Queue<H>) -> f64 {
        let Volume { packets, bytes } = queue.backlog;
        (float(packets) * self.per_limit_packet).max(float(bytes) * self.per_limit_byte)
    }

    /// The queue as a multiple of its target. Where the buffer is too small for that target, in
    /// packets or in bytes, it is at its target when 37% full.
    #[inline]
    fn pressure<H>(&self, queue: &Queue<H>) -> f64 {
        let (bytes, packets) = self.target();
        let fill = self.fill(queue).max(float(queue.backlog.packets) * self.per_cached_packet);
        let delay =
            (float(queue.backlog.bytes) / bytes).max(float(queue.backlog.packets) / packets);
        delay.max(MAX_PRESSURE * fill * fill * fill).min(MAX_PRESSURE)
    }

    /// The terms for a burst that arrives now.
    #[inline]
    pub(super) fn update<H>(&mut self, queue: &Queue<H>) -> Terms {
        if queue.now >= self.expires {
            self.expires = queue.now + self.reaction_time;
            let pressure = self.pressure(queue);
            self.terms =
                terms_at(self.step(queue, pressure), pressure, self.target().0, self.link_rate);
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
        let limit = state.limit(state.rate(self.link_rate), pressure) - USUAL_LIMIT;
        state.flood_debt = limit.clamp(state.flood_debt - elapsed, state.flood_debt + elapsed);
        self.shared.store(state);
        state
    }
}

impl State {
    /// The fair rate in bytes a second, before it is held to [`MIN_RATE`].
    #[inline]
    fn rate(&self, link_rate: f64) -> f64 {
        // The mean, or a flood would buy its place whenever the queue dipped and the price with it.
        let octaves = self.level - RATE_GAIN * (self.mean_pressure - 1.0).min(MAX_RATE_ERROR);
        link_rate.max(MIN_RATE) * f64::from((octaves as f32).exp2())
    }

    /// The seconds of debt that a flow may have at the fair `rate`, by a loop of this `gain`.
    #[inline]
    fn depth(&self, rate: f64, gain: f64, pressure: f64) -> f64 {
        let octaves = (IDLE_DEPTH * self.idle).min(1.0) - gain * (pressure - 1.0);
        let usual = DEPTH.max(DEPTH_FRAMES * FRAME / rate.max(MIN_RATE));
        usual * f64::from((octaves as f32).exp2()).max(DEPTH_FLOOR)
    }

    /// The seconds of debt at which it is to be policed.
    #[inline]
    fn limit(&self, rate: f64, pressure: f64) -> f64 {
        let most = f64::from(MAX_DEBT) / TICKS_PER_SECOND;
        (POLICED_DEPTHS * self.depth(rate, POLICED_GAIN, pressure)).min(most)
    }
}

#[inline]
fn terms_at(state: State, pressure: f64, target: f64, link_rate: f64) -> Terms {
    let rate = state.rate(link_rate);
    let fair_rate = rate.max(MIN_RATE);
    let ticks_per_byte = TICKS_PER_SECOND / fair_rate;
    let lasting_limit = USUAL_LIMIT + state.flood_debt;
    let limit = state.limit(rate, pressure).min(lasting_limit);
    let [depth, max_debt, lasting_max_debt] =
        [state.depth(rate, DEPTH_GAIN, pressure), limit, lasting_limit]
            .map(|seconds| (seconds * TICKS_PER_SECOND) as Ticks);
    Terms {
        pressure,
        target,
        fair_rate,
        price: Price((ticks_per_byte * f64::from(1 << Price::FRACTION_BITS)) as i64 as u64),
        depth: depth.min(max_debt),
        max_debt,
        lasting_max_debt,
        is_free: rate >= link_rate.max(MIN_RATE),
        shedding: if pressure > 1.0 { 1.0 - rate * (1.0 / MIN_RATE) } else { 0.0 },
    }
}
