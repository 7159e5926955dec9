//! When a flow that waits in a circuit is signalled, and how much it may hold.
//!
//! As in CoDel (RFC 8289), a flow whose wait stays over the target for an interval is signalled, and
//! then ever more often. Unlike there, a flow on a long path gets a longer target, and one that
//! ignores its signals is policed as its packets arrive.

use crate::invalid::within;
use crate::link::FULL_FRAME;
use crate::packet::{INITIAL_WINDOW, L4S_WAIT};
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
/// The packets that a new connection may hold, with its handshake's.
const FIRST_WINDOW: u16 = INITIAL_WINDOW + 2;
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
    /// When it was last signalled or policed, or its wait last crossed the target.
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

    /// Lets it hold no more than these `packets`, which makes a flood cheap to drop. A departure
    /// lifts that again, though only slowly for a policed flow.
    #[inline(always)]
    pub(super) fn hold_to(&mut self, packets: u16) {
        self.packet_limit = packets;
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
        flow.packet_limit = 0;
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
            self.lower_limit(packet, target_ns, now);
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
        (self.phase, self.since) = (Phase::UnderTarget, now);
    }

    #[inline(always)]
    fn police(&mut self, packet: Departure, target_ns: f32, now: u16) {
        if nanos(packet.waited) >= target_ns {
            // An older packet has little behind it because of the limit, which would then fall to one.
            if coarse(packet.waited) < now.wrapping_sub(self.since) {
                self.lower_limit(packet, target_ns, now);
            }
        } else if now.wrapping_sub(self.since) < coarse(PROBATION) {
            // One short wait says little of its rate, so the limit rises slowly.
            self.packet_limit = self.packet_limit.max(packet.behind.saturating_add(2));
        } else {
            *self = Self { phase: Phase::UnderTarget, ..Self::default() };
        }
    }

    #[inline(always)]
    fn lower_limit(&mut self, packet: Departure, target_ns: f32, now: u16) {
        let limit = packets_in(POLICED_TARGETS * target_ns, packet);
        (self.packet_limit, self.since) = (self.packet_limit.min(limit), now);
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

#[cfg(test)]
mod tests {
    use super::*;

    /// 12 Mbit/s, at which a packet takes a millisecond.
    const PRICE: f32 = 1e6 / 1500.0;

    #[derive(Default)]
    struct Flow {
        policy: FlowPolicy,
        state: FlowState,
        now_ms: u64,
    }

    impl Flow {
        /// Sends a packet each millisecond, and returns how long after the start each signal came.
        fn wait(&mut self, wait_ms: u16, for_ms: u64) -> Vec<u64> {
            let (waited, is_last) = (Nanos::from_millis(wait_ms.into()), wait_ms == 0);
            let packet = Departure { waited, bytes: 1500, behind: wait_ms, is_last };
            let is_signal = |_: &u64| {
                self.now_ms += 1;
                let now = Nanos::from_millis(self.now_ms);
                self.policy.on_departure(&mut self.state, packet, PRICE, now)
            };
            (0..for_ms).filter(is_signal).collect()
        }

        /// Goes over its target until it is signalled, and drains a round trip later.
        fn saw(&mut self, rtt_ms: u64) -> u16 {
            let wait_ms = 8 + u16::from(self.state.extra_target);
            while self.wait(wait_ms, 1).is_empty() {}
            assert_eq!(self.wait(wait_ms, rtt_ms + u64::from(wait_ms)), []);
            self.wait(0, 1000);
            self.state.extra_target.into()
        }
    }

    #[test]
    fn only_a_wait_that_stays_over_the_target_is_signalled() {
        let mut flow = Flow::default();
        assert_eq!(flow.wait(4, 5000), []);
        for _ in 0..10 {
            assert_eq!([flow.wait(20, 90), flow.wait(2, 10)], [[], []]);
        }
        assert!(matches!(flow.wait(6, 200)[..], [98..=101]));
    }

    #[test]
    fn a_flow_that_was_refused_may_hold_more_once_a_packet_has_left() {
        for wait_ms in [2, 20] {
            let mut flow = Flow::default();
            flow.wait(wait_ms, 10);
            flow.state.hold_to(3);
            assert!(flow.state.is_full(3));
            flow.wait(wait_ms, 1);
            assert!(!flow.state.is_full(3));
        }
    }

    #[test]
    fn the_operators_target_counts() {
        let policy = FlowPolicy::new(Some(Nanos::from_millis(30)), None).unwrap();
        let mut flow = Flow { policy, ..Flow::default() };
        assert_eq!([flow.wait(29, 1000).len(), flow.wait(31, 200).len()], [0, 1]);
    }

    #[test]
    fn a_slow_start_is_signalled_at_once() {
        assert_eq!(Flow::default().wait(50, 200), [0]);
    }

    #[test]
    fn the_dip_that_a_drop_makes_is_no_answer() {
        let mut flow = Flow::default();
        assert_eq!(flow.wait(6, 110).len(), 1);
        assert_eq!([flow.wait(4, 5), flow.wait(6, 130)], [[], []]);
    }

    #[test]
    fn a_flow_that_ignores_signals_is_policed_until_it_stays_under_the_target() {
        let mut flow = Flow::default();
        let signals = flow.wait(20, 2000);
        let gaps: Vec<_> = signals.windows(2).map(|pair| pair[1] - pair[0]).collect();
        assert!(signals.len() == MAX_SIGNALS.into() && gaps.is_sorted_by(|a, b| a > b));
        assert!(flow.state.is_policed() && flow.state.is_full(8) && !flow.state.is_full(7));
        flow.wait(2, 400);
        assert!(flow.state.is_policed());
        flow.wait(2, 200);
        assert!(!flow.state.is_policed() && !flow.state.is_full(1000));
    }

    #[test]
    fn only_a_long_path_gets_a_longer_target_and_loses_it_once_that_is_needless() {
        let settled = |policy, rtt_ms| {
            let mut flow = Flow { policy, ..Flow::default() };
            [(); 5].map(|_| flow.saw(rtt_ms))[4]
        };
        let targets = [10, 30, 100, 140].map(|rtt_ms| settled(FlowPolicy::default(), rtt_ms));
        assert!(matches!(targets, [0, 0, 12..=18, 22..=28]), "{targets:?}");
        let capped = FlowPolicy::new(None, Some(Nanos::from_millis(10))).unwrap();
        assert_eq!(settled(capped, 140), 4);

        let mut flow = Flow::default();
        assert!(flow.saw(100) > 10);
        for _ in 0..5 {
            while flow.wait(30, 1).is_empty() {}
            flow.wait(1, 1000);
        }
        assert_eq!(flow.state.extra_target, 0);
    }

    #[test]
    fn a_bad_target_is_refused_by_its_key() {
        let key = |target: Option<u64>, max: Option<u64>| {
            let policy =
                FlowPolicy::new(target.map(Nanos::from_millis), max.map(Nanos::from_millis));
            policy.err().map(|invalid| invalid.key.to_string())
        };
        assert_eq!([key(None, Some(2)), key(Some(100), None)], [None, None]);
        assert_eq!(key(Some(0), None).unwrap(), "target");
        assert_eq!(key(Some(20), Some(10)).unwrap(), "max_target");
    }
}
