//! When a flow that waits in a circuit is signalled, and how much it may hold.
//!
//! As in CoDel (RFC 8289), a flow whose wait stays over the target for an interval is signalled, and
//! then ever more often. Unlike there, a flow on a long path gets a longer target, and one that
//! ignores its signals is policed as its packets arrive.

use crate::invalid::within;
use crate::link::FULL_FRAME;
use crate::packet::L4S_WAIT;
use crate::{Invalid, Nanos};

/// A flow's own times are in *coarse ticks* of about a millisecond, which wrap after a minute.
const COARSE_SHIFT: u32 = 20;
/// How long a wait must stay over the target before the first signal.
const INTERVAL: Nanos = Nanos::from_millis(100);
/// The time to the second signal, beside the flow's wait. A sender takes a round trip to hear of a
/// loss and another to slow down, and a second cut would leave a long path idle for seconds.
const SPACING: Nanos = Nanos::from_millis(150);
/// A flow that answers a signal within this time has a short path, and gets no longer target.
const SHORT_RESPONSE: Nanos = Nanos::from_millis(60);
/// Its target grows by one part in so many of any time beyond that.
const RESPONSE_PER_TARGET: u16 = 4;
/// A slow start doubles its backlog in each round trip, so a wait this far over the target is
/// signalled at once.
const SLOW_START_EXCESS: Nanos = Nanos::from_millis(40);
/// The packets that a new TCP connection sends at once (RFC 6928), and a few more.
const FIRST_WINDOW: u16 = 12;
/// A flow that has ignored this many signals in a row is policed.
const MAX_SIGNALS: u8 = 6;
/// Longest queueing delay allowed to a flow that is not yet policed, beyond its target.
const MAX_EXCESS: Nanos = Nanos::from_millis(250);
/// A policed flow may hold so many targets, and this many packets at least.
const POLICED_TARGETS: u64 = 2;
const MIN_POLICED_PACKETS: u16 = 3;

/// How long flows may wait behind their own packets in a circuit.
///
/// ```
/// use aqm::{FlowPolicy, Nanos};
/// let policy = FlowPolicy::new(Some(Nanos::from_millis(10)), None).unwrap();
/// assert!(policy.max_target >= policy.target);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowPolicy {
    /// The wait that a flow may keep up.
    pub target: Nanos,
    /// The most that the target grows to, for a flow whose path is so long that its circuit would
    /// idle after each signal.
    pub max_target: Nanos,
}

impl Default for FlowPolicy {
    fn default() -> Self {
        Self { target: Nanos::from_millis(5), max_target: Nanos::from_millis(40) }
    }
}

/// What the policy remembers of one flow.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowState {
    /// When it is next to be signalled, while its wait is over the target.
    signal_at: u16,
    /// When its last run of signals began, until its circuit has drained. Otherwise zero.
    signalled_at: u16,
    /// The most packets that it may hold. Zero is no limit.
    packet_limit: u16,
    /// Zero while its wait is under the target, and then one more than the signals since.
    stage: u8,
    /// What its long path adds to the target.
    extra_target: u8,
}

/// A packet that leaves a circuit.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub(super) waited: Nanos,
    /// The packets of its flow that still wait.
    pub(super) behind: u16,
    /// Whether nothing of its circuit waits on this worker any more.
    pub(super) is_last: bool,
}

#[inline(always)]
fn coarse(time: Nanos) -> u16 {
    (time.0 >> COARSE_SHIFT) as u16
}

impl FlowState {
    #[inline(always)]
    pub(super) fn is_policed(&self) -> bool {
        self.stage > MAX_SIGNALS
    }

    /// Whether a flow that holds so many `packets` may hold no more.
    #[inline(always)]
    pub(super) fn is_full(&self, packets: u16) -> bool {
        packets > self.packet_limit.wrapping_sub(1).min(u16::MAX - 1)
    }

    pub(super) fn has_history(&self) -> bool {
        self.extra_target > 0 || self.signalled_at != 0
    }

    #[inline(always)]
    fn extra_target(&self) -> Nanos {
        Nanos(u64::from(self.extra_target) << COARSE_SHIFT)
    }
}

impl FlowPolicy {
    /// Checks the two keys. Each has a default, and `max_target`'s is never under `target`.
    pub fn new(target: Option<Nanos>, max_target: Option<Nanos>) -> Result<Self, Invalid> {
        const LONGEST: Nanos = Nanos::from_millis(200);
        let usual = Self::default();
        let target = target.unwrap_or(usual.target.min(max_target.unwrap_or(LONGEST)));
        let max_target = max_target.unwrap_or(usual.max_target.max(target));
        let shortest = Nanos::from_millis(1);
        within("max_target", max_target.min(LONGEST), shortest..=LONGEST)?;
        within("target", target, shortest..=LONGEST)?;
        within("max_target", max_target, target..=LONGEST)?;
        Ok(Self { target, max_target })
    }

    /// Whether an arrival that would wait `wait_ns` at least is one too many for a flow that holds
    /// so many `packets`.
    #[inline(always)]
    pub(super) fn refuses(&self, wait_ns: f32, packets: u32) -> bool {
        wait_ns > (self.target + MAX_EXCESS).0 as f32 && packets >= FIRST_WINDOW.into()
    }

    /// Whether an L4S packet that has `waited` is marked, while a byte takes `price` nanoseconds.
    #[inline(always)]
    pub(super) fn marks_l4s(waited: Nanos, price: f32) -> bool {
        waited > L4S_WAIT && waited.0 as f32 > (2 * FULL_FRAME) as f32 * price
    }

    /// Whether to signal with a packet that leaves.
    #[inline(always)]
    pub(super) fn on_departure(&self, flow: &mut FlowState, packet: Departure, now: Nanos) -> bool {
        let target = self.max_target.min(self.target + flow.extra_target());
        // With nothing behind it, a packet has waited for other flows and not for its own.
        if packet.waited < target || packet.behind == 0 {
            if packet.is_last && flow.signalled_at != 0 {
                self.fit_target(flow, now);
            }
            // A policed flow dips under the target whenever its rate rises a little.
            if !flow.is_policed() || packet.waited.0 < target.0 / 2 || packet.behind == 0 {
                (flow.stage, flow.packet_limit) = (0, 0);
                return false;
            }
        }
        if flow.is_policed() {
            let limit = packets_in(Nanos(POLICED_TARGETS * target.0), packet);
            flow.packet_limit = limit.max(MIN_POLICED_PACKETS);
            // It loses packets as they arrive. One that it lost here would cost it a turn.
            return false;
        }
        Self::on_long_wait(flow, packet, target, now)
    }

    fn on_long_wait(flow: &mut FlowState, packet: Departure, target: Nanos, now: Nanos) -> bool {
        let now = coarse(now);
        flow.packet_limit = packets_in(target + MAX_EXCESS, packet).max(FIRST_WINDOW);
        if flow.stage == 0 {
            (flow.stage, flow.signal_at) = (1, now.wrapping_add(coarse(INTERVAL)));
        }
        let is_slow_start = flow.stage == 1
            && packet.waited > target + SLOW_START_EXCESS
            && packet.behind > FIRST_WINDOW;
        if now.wrapping_sub(flow.signal_at).cast_signed() < 0 && !is_slow_start {
            return false;
        }
        let mut spacing = (f32::from(coarse(SPACING)) / f32::from(flow.stage).sqrt()) as u16;
        if flow.stage == 1 {
            // The circuit never drained after the last signal, so it needs no longer queue.
            if flow.signalled_at != 0 {
                flow.extra_target /= 2;
            }
            flow.signalled_at = now.max(1);
            spacing += coarse(packet.waited.min(INTERVAL))
                + RESPONSE_PER_TARGET * u16::from(flow.extra_target);
        }
        (flow.stage, flow.signal_at) = (flow.stage + 1, now.wrapping_add(spacing));
        true
    }

    /// Sets a flow's target from how long its circuit took to drain after a signal.
    #[cold]
    fn fit_target(&self, flow: &mut FlowState, now: Nanos) {
        let response = coarse(now).wrapping_sub(std::mem::take(&mut flow.signalled_at));
        let extra = response.saturating_sub(coarse(SHORT_RESPONSE)) / RESPONSE_PER_TARGET;
        let most = coarse(self.max_target - self.target).min(u8::MAX.into());
        // A drain that comes far later is the end of a transfer, and no answer.
        if extra <= 4 * most {
            flow.extra_target = extra.min(most) as u8;
        }
    }
}

/// The packets that a flow sends in `span`. By Little's law, it sends those that wait in one wait.
#[inline(always)]
fn packets_in(span: Nanos, packet: Departure) -> u16 {
    (f32::from(packet.behind) * span.0 as f32 / packet.waited.0 as f32).ceil() as u16
}
