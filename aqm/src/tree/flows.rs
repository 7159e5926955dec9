//! A record for each flow of a circuit that has a backlog, and the signals that it is due.

use pages::Pages;

use crate::Nanos;
use crate::packet::tick;

// Spans are in ticks of about a microsecond, or in units of 1,024 of them.
const UNIT_SHIFT: u32 = 10;
/// The wait that a flow may keep up, in units. It follows the depth of the flow's sawtooth: a long
/// path needs a longer queue, or the circuit idles after each cut.
const MIN_TARGET: u8 = 5;
const FIRST_TARGET: u8 = 20;
const MAX_TARGET: u8 = 40;
/// A wait must last this long for a signal. Later ones start this far apart, and come ever faster.
const INTERVAL: u32 = 100 << UNIT_SHIFT;
const SPACING: f32 = (150 << UNIT_SHIFT) as f32;
/// The second comes this many waits later still. A sender takes one round trip to hear of a loss and
/// another to slow down, and a second cut would leave a long path idle for many seconds.
const GRACE_WAITS: u32 = 3;
/// A slow start doubles its backlog in each round trip, so a wait this long is signalled at once.
const SLOW_START_WAIT: u32 = 60 << UNIT_SHIFT;
/// What a new TCP connection sends at once, and a little more.
const FIRST_WINDOW: u16 = 12;
/// A flow that has ignored this many signals is policed as it arrives.
const MAX_SIGNALS: u8 = 6;
/// The longest wait that a flow may build, if it has not. In nanoseconds.
const MAX_WAIT: f32 = 250e6;
/// A flow's own backlog is long from this many packets. Where they wait for longer than
/// [`INTERVAL`] it is long from one, since TCP's least window keeps up no more than that.
const LONG_BACKLOG: u16 = 2;

#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    /// The end of its last packet, in the circuit's virtual time.
    pub(super) finish: u64,
    /// The circuit's index, plus one.
    owner: u32,
    flow: u32,
    /// When its last packet came.
    pub(super) seen: u32,
    /// When it is next to be signalled, while its wait is long.
    signal_at: u32,
    pub(super) packets: u16,
    /// The class in which its circuit's census has it, if it does.
    pub(super) counted_as: Option<Class>,
    /// Zero while its wait is short, and then one more than the signals since.
    stage: u8,
    target: u8,
    /// Its shortest wait since the last run of signals began. `None` before the first.
    trough: Option<u8>,
}

/// A place in a [`Census`](super::part::Census), plus one.
pub(super) type Class = std::num::NonZeroU8;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Set([Record; 2]);

/// A flow keeps its record for as long as it has a packet waiting, and after that until it is needed.
pub(super) struct Records {
    sets: Pages<Set>,
    shift: u32,
}

impl Records {
    pub(super) fn new(packets: usize) -> Self {
        let sets = packets.next_power_of_two().max(2);
        Self { sets: Pages::filled(sets, |_| Set::default()), shift: 64 - sets.ilog2() }
    }

    #[inline]
    fn set_of(&self, circuit: u32, flow: u32) -> usize {
        let key = u64::from(circuit) << 32 | u64::from(flow);
        (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    #[inline]
    pub(super) fn prefetch_flow(&self, circuit: u32, flow: u32) {
        pages::prefetch_far(&self.sets[self.set_of(circuit, flow)]);
    }

    #[inline]
    pub(super) fn prefetch(&self, record: u32) {
        self.sets.get(record as usize / 2).inspect(|&set| pages::prefetch_far(set));
    }

    #[inline]
    pub(super) fn get(&mut self, record: u32) -> Option<&mut Record> {
        Some(&mut self.sets.get_mut(record as usize / 2)?.0[record as usize % 2])
    }

    #[inline]
    pub(super) fn find(&self, circuit: u32, flow: u32) -> Option<u32> {
        let set = self.set_of(circuit, flow);
        let is_own = |record: &Record| record.owner == circuit + 1 && record.flow == flow;
        self.sets[set].0.iter().position(is_own).map(|way| (2 * set + way) as u32)
    }

    /// Gives a flow the record that has been idle for longest, if either is.
    pub(super) fn claim(&mut self, circuit: u32, flow: u32, now: Nanos) -> Option<u32> {
        let (set, now) = (self.set_of(circuit, flow), tick(now));
        let idle =
            self.sets[set].0.iter_mut().enumerate().filter(|(_, record)| record.packets == 0);
        let age = |record: &Record| (record.owner == 0, now.wrapping_sub(record.seen));
        let (way, record) = idle.max_by_key(|(_, record)| age(record))?;
        *record = Record {
            owner: circuit + 1,
            flow,
            seen: now,
            target: FIRST_TARGET,
            ..Record::default()
        };
        Some((2 * set + way) as u32)
    }
}

#[inline]
fn long_backlog(wait: u32) -> u16 {
    if wait > INTERVAL { 1 } else { LONG_BACKLOG }
}

impl Record {
    pub(super) fn is_policed(&self) -> bool {
        self.stage > MAX_SIGNALS
    }

    /// Whether an arrival that would `wait` so many nanoseconds is one too many.
    #[inline]
    pub(super) fn is_full(&self, wait: f32) -> bool {
        if self.is_policed() {
            wait > 2e6 * f32::from(self.target)
                && self.packets > long_backlog((wait / 1024.0) as u32)
        } else {
            wait > MAX_WAIT && self.packets >= FIRST_WINDOW || self.packets == u16::MAX
        }
    }

    #[inline]
    pub(super) fn note_arrival(&mut self) {
        if self.packets == 0 {
            (self.trough, self.stage) = (self.trough.map(|_| 0), 0);
        }
        self.packets += 1;
    }

    /// Whether to signal with a packet that has `waited`, and is no longer counted here.
    #[inline]
    pub(super) fn on_departure(&mut self, waited: Nanos, now: Nanos) -> bool {
        let (waited, now) = (tick(waited), tick(now));
        let units = (waited >> UNIT_SHIFT).min(u8::MAX.into()) as u8;
        self.trough = self.trough.map(|trough| trough.min(units));
        // With little behind it, a packet has waited for other flows and not for its own.
        if units < self.target || self.packets < long_backlog(waited) {
            self.stage = 0;
            return false;
        }
        if self.stage == 0 {
            (self.stage, self.signal_at) = (1, now.wrapping_add(INTERVAL));
        }
        let is_slow_start =
            self.stage == 1 && waited > SLOW_START_WAIT && self.packets > FIRST_WINDOW;
        if now.wrapping_sub(self.signal_at).cast_signed() < 0 && !is_slow_start {
            return false;
        }
        if self.stage == 1 || self.is_policed() {
            self.fit_target();
        }
        let grace =
            if self.stage == 1 { GRACE_WAITS * u32::from(units.min(MAX_TARGET)) } else { 0 };
        let spacing = (SPACING / f32::from(self.stage).sqrt()) as u32 + (grace << UNIT_SHIFT);
        self.signal_at = now.wrapping_add(spacing);
        // A policed flow loses packets as they arrive. One that it lost here would cost it a turn.
        let is_signal = !self.is_policed();
        self.stage += u8::from(is_signal);
        is_signal
    }

    /// A queue that ran dry after the last cut was too short. What never drained was too much.
    fn fit_target(&mut self) {
        self.target = match self.trough.replace(u8::MAX) {
            None => self.target,
            Some(0) => (self.target + self.target / 2).min(MAX_TARGET),
            Some(trough) => self.target.saturating_sub(trough / 2).max(MIN_TARGET),
        };
    }
}
