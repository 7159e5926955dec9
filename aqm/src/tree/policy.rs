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
const SHORT_RESPONSE: Nanos = Nanos::from_millis(45);
/// Its target grows by one part in so many of any time beyond that.
const RESPONSE_PER_TARGET: u16 = 4;
/// It grows by no more than this at once, since a slow start's queue takes long to drain on any path.
const MAX_TARGET_STEP: Nanos = Nanos::from_millis(12);
/// TCP needs a few packets in flight, so a slow circuit's target is the time of this many.
const MIN_TARGET_PACKETS: f32 = 4.0;
/// A flow's only packet has waited for other flows and not for its own. So it may wait for so many
/// targets, or frames.
const LONE_PACKET_TARGETS: u64 = 3;
const LONE_PACKET_FRAMES: u64 = 2;
/// A slow start doubles its backlog in each round trip, so a wait this far over the target is
/// signalled at once.
const SLOW_START_EXCESS: Nanos = Nanos::from_millis(40);
/// The packets that a new TCP connection sends at once (RFC 6928), and a few more.
const FIRST_WINDOW: u16 = 12;
/// Only a wide window leaves this many packets waiting. It would take long to regain a needless
/// cut, so its signals come no closer together.
const WIDE_BACKLOG: u16 = 32;
/// A flow that has ignored this many signals is policed.
const MAX_SIGNALS: u8 = 6;
/// Longest queueing delay allowed to a flow that is not yet policed, beyond its target.
const MAX_EXCESS: Nanos = Nanos::from_millis(250);
/// A policed flow may hold so many targets.
const POLICED_TARGETS: f32 = 1.5;
/// It is policed until it has been under the target for this long. BBR dips under in every cycle.
const PROBATION: Nanos = Nanos::from_millis(500);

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

/// What the policy remembers of one flow. Its times are in coarse ticks.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowState {
    /// When it was last signalled, or its wait last crossed the target.
    since: u16,
    /// The most packets that it may hold. Zero is no limit.
    packet_limit: u16,
    phase: Phase,
    /// The signals that it has not answered. Time under the target forgives them.
    signals: u8,
    /// How long it took to answer its last signal, until its circuit has drained. Otherwise zero.
    response: u8,
    /// What its long path adds to the target.
    extra_target: u8,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    /// None of its packets has waited and left yet.
    #[default]
    New,
    UnderTarget,
    OverTarget,
    /// It has not been under the target since its last signal.
    Signalled,
    Policed,
}

/// A packet that leaves a circuit.
#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub(super) waited: Nanos,
    pub(super) bytes: u16,
    /// The packets of its flow that still wait.
    pub(super) behind: u16,
    /// Whether nothing of its circuit waits any more.
    pub(super) is_last: bool,
}

#[inline(always)]
fn coarse(time: Nanos) -> u16 {
    (time.0 >> COARSE_SHIFT) as u16
}

impl FlowState {
    #[inline(always)]
    pub(super) fn is_policed(&self) -> bool {
        self.phase == Phase::Policed
    }

    /// Whether a flow that holds so many `packets` may hold no more.
    #[inline(always)]
    pub(super) fn is_full(&self, packets: u16) -> bool {
        packets > self.packet_limit.wrapping_sub(1).min(u16::MAX - 1)
    }

    /// How much it would lose if it were forgotten.
    pub(super) fn worth(&self) -> u8 {
        let has_history = self.extra_target > 0 || self.signals > 0 || self.response > 0;
        u8::from(self.phase != Phase::New) + u8::from(has_history)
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

    /// Whether an L4S packet is marked. A byte of its circuit takes `price` nanoseconds.
    #[inline(always)]
    pub(super) fn marks_l4s(packet: Departure, price: f32) -> bool {
        let frames_ns = (LONE_PACKET_FRAMES * FULL_FRAME) as f32 * price;
        packet.behind > 0 && packet.waited > L4S_WAIT && nanos(packet.waited) > frames_ns
    }

    /// Whether to signal with a packet that leaves. A byte of its circuit takes `price` nanoseconds.
    #[inline(always)]
    pub(super) fn on_departure(
        &self,
        flow: &mut FlowState,
        packet: Departure,
        price: f32,
        now: Nanos,
    ) -> bool {
        let mut least_bytes = MIN_TARGET_PACKETS * f32::from(packet.bytes);
        let mut target = self.max_target.min(self.target + flow.extra_target());
        if packet.behind == 0 {
            least_bytes = least_bytes.max((LONE_PACKET_FRAMES * FULL_FRAME) as f32);
            target = target.max(Nanos(LONE_PACKET_TARGETS * self.target.0));
        }
        let (target_ns, now) = (nanos(target).max(least_bytes * price), coarse(now));
        if flow.is_policed() && !packet.is_last {
            // It loses packets as they arrive. One that it lost here would cost it a turn.
            flow.police(packet, target_ns, now);
            return false;
        }
        if nanos(packet.waited) >= target_ns && !packet.is_last {
            return flow.on_long_wait(packet, target_ns, now);
        }
        // A drop itself shortens the wait a little, which is no answer.
        let answered_ns = 0.75 * target_ns - f32::from(packet.bytes) * price;
        if flow.phase == Phase::Signalled && !packet.is_last && nanos(packet.waited) > answered_ns {
            return false;
        }
        if flow.phase != Phase::UnderTarget {
            flow.on_short_wait(now);
        }
        if packet.is_last && flow.response > 0 {
            self.fit_target(flow);
        }
        false
    }

    /// Sets the target of a flow whose answer to a signal has drained its circuit.
    #[cold]
    fn fit_target(&self, flow: &mut FlowState) {
        let response = u16::from(std::mem::take(&mut flow.response));
        let path = response.saturating_sub(flow.extra_target.into());
        let extra = path.saturating_sub(coarse(SHORT_RESPONSE)) / RESPONSE_PER_TARGET;
        let most = u16::from(flow.extra_target) + coarse(MAX_TARGET_STEP);
        flow.extra_target = extra.min(most).min(coarse(self.max_target - self.target)) as u8;
    }
}

impl FlowState {
    /// Whether to signal with a packet that has waited for longer than `target_ns`.
    fn on_long_wait(&mut self, packet: Departure, target_ns: f32, now: u16) -> bool {
        self.packet_limit = packets_in(target_ns + nanos(MAX_EXCESS), packet).max(FIRST_WINDOW);
        if matches!(self.phase, Phase::New | Phase::UnderTarget) {
            let intervals = now.wrapping_sub(self.since) / coarse(INTERVAL);
            self.signals = self.signals.unbounded_shr(intervals.into());
            (self.phase, self.since) = (Phase::OverTarget, now);
        }
        let (elapsed, excess_ns) = (now.wrapping_sub(self.since), nanos(packet.waited) - target_ns);
        let is_slow_start = self.signals == 0
            && excess_ns > nanos(SLOW_START_EXCESS)
            && packet.behind > FIRST_WINDOW;
        if elapsed < self.spacing(packet) && !is_slow_start {
            return false;
        }
        if self.phase == Phase::Signalled {
            self.add_response(elapsed);
        } else if std::mem::take(&mut self.response) > 0 {
            // The circuit never drained after the last signal, so it needs no longer queue.
            self.extra_target /= 2;
        }
        (self.signals, self.since) = (self.signals + 1, now);
        self.phase = Phase::Signalled;
        if self.signals >= MAX_SIGNALS {
            (self.phase, self.response, self.extra_target) = (Phase::Policed, 0, 0);
        }
        true
    }

    /// The coarse ticks from its last signal to its next.
    fn spacing(&self, packet: Departure) -> u16 {
        let path = RESPONSE_PER_TARGET * u16::from(self.extra_target);
        match self.signals {
            0 => coarse(INTERVAL),
            _ if packet.behind > WIDE_BACKLOG => coarse(SPACING + INTERVAL) + path,
            1 => coarse(SPACING + packet.waited.min(INTERVAL)) + path,
            signals => (f32::from(coarse(SPACING)) / f32::from(signals).sqrt()) as u16,
        }
    }

    /// Its wait has fallen under the target.
    fn on_short_wait(&mut self, now: u16) {
        if matches!(self.phase, Phase::Signalled | Phase::Policed) {
            self.add_response(now.wrapping_sub(self.since));
            self.signals -= 1;
        }
        (self.phase, self.since, self.packet_limit) = (Phase::UnderTarget, now, 0);
    }

    #[inline(always)]
    fn police(&mut self, packet: Departure, target_ns: f32, now: u16) {
        if nanos(packet.waited) >= target_ns {
            let limit = packets_in(POLICED_TARGETS * target_ns, packet);
            (self.packet_limit, self.since) = (self.packet_limit.min(limit), now);
        } else if now.wrapping_sub(self.since) < coarse(PROBATION) {
            // One short wait says little of its rate, so the limit rises slowly.
            self.packet_limit = self.packet_limit.max(packet.behind.saturating_add(2));
        } else {
            *self = Self { phase: Phase::UnderTarget, ..Self::default() };
        }
    }

    fn add_response(&mut self, ticks: u16) {
        self.response = self.response.saturating_add(ticks.min(u8::MAX.into()) as u8);
    }
}

#[inline(always)]
fn nanos(time: Nanos) -> f32 {
    // Through i64, which converts in one instruction.
    time.0 as i64 as f32
}

/// The packets that a flow sends in `span_ns`. By Little's law, it sends those that wait in one wait.
#[inline(always)]
fn packets_in(span_ns: f32, packet: Departure) -> u16 {
    ((f32::from(packet.behind) + 1.0) * span_ns / nanos(packet.waited) + 1.0) as u16
}
