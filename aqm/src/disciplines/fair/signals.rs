//! Spaces the congestion signals to each flow.
//!
//! A sender slows once for all the signals of a round trip, and its debt outlives the overshoot
//! that caused it. So one signal is followed by a hold-off, and a flow that is repaying gets none.
//! A sender that needs few signals has a long sawtooth, and earns more depth to carry it through
//! the trough. Only a flow that goes on to several depths is policed.

use std::mem;

use super::control::Terms;
use super::sketch::{MAX_DEBT, Ticks};
use crate::{Link, Nanos};

/// Records count in units of 1.05 ms. Time then wraps after 69 s, which can grant one hold-off too
/// many or cost some trust. The debt is bounded either way.
const NANOS_SHIFT: u32 = 20;
const TICKS_SHIFT: u32 = 17;
/// There is a record for each so many bits a second.
const RATE_PER_RECORD: u64 = 300_000;
/// A policed flow's debt falls by its losses alone. It counts as repaying only once it has gone this
/// long without one, which a flood never does.
const QUIET: u32 = 20;
/// It must repay one unit of debt in this many of time.
const REPAYMENT: u32 = 16;
/// A flow has heeded a signal while its debt has grown by less than this since.
const STEADY: u32 = 100;
/// Trust grows by one a unit of time, and this much of it adds a whole depth.
const TRUST_SHIFT: u32 = 14;
/// A record keeps it in steps of this much, which leaves room for eight depths.
const TRUST_STEP: u32 = 2;
/// A signal costs this many times the packet's price, so trust grows below 1.6% of loss.
const SIGNAL_COST: u32 = 64;
/// The hold-off at the depth, and at the limit.
const MAX_HOLD_OFF: f32 = 160.0;
const MIN_HOLD_OFF: f32 = 10.0;
/// A long wait must last this long before it is signalled.
const INTERVAL: f32 = 100.0;
/// A lone flow whose wait takes longer than this to fall after a signal is on a long path.
const LATE_ANSWER: i16 = 110;
/// A flow that has had a signal may hold this many times a long wait.
const BACKLOG: u64 = 2;
/// The same for a lone flow on a long path, which would otherwise leave the link idle after each cut.
const LONG_PATH_BACKLOG: u64 = 3;
/// A slow start is signalled at once, when its wait is this many times a long one.
const SLOW_START_WAIT: u64 = 2;
/// The same for a flow that is alone. On a long path its bursts queue while the link is still partly
/// idle, and after so early a signal CUBIC would level off below the link's rate.
const LONE_SLOW_START_WAIT: u64 = 3;
/// The same for a flow that has had a signal. A sudden wait is then more likely a stall's doing.
const SIGNALLED_WAIT: u64 = 5;

/// On a fast link a flow's record is read once for each 8.4 ms that the flow is charged, which is
/// less than any hold-off. A read for every packet would slow a core to the link's rate.
pub(super) const REVIEW_PERIOD: Ticks = 1 << 20;

/// Whether a packet that moves its flow from `finish` to `next_finish` is one that reads the record.
#[inline(always)]
pub(super) fn is_review(finish: Ticks, next_finish: Ticks) -> bool {
    (finish ^ next_finish) >= REVIEW_PERIOD
}

/// A packet that leaves after a `long` wait.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    pub(super) waited: Nanos,
    pub(super) long: Nanos,
    /// What its flow still has waiting, in the link's time.
    pub(super) own: Nanos,
    /// Whether that is more than a new connection sends at once.
    pub(super) is_past_first_window: bool,
    /// Whether the queue holds next to nothing else.
    pub(super) is_alone: bool,
}

impl Wait {
    /// The time waited, in a record's units.
    fn units(self) -> f32 {
        (self.waited.0 >> NANOS_SHIFT) as f32
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    /// The flow is within its own depth, or is slowing.
    Pass,
    /// It is over, and has had its signal.
    HoldOff,
    Signal,
    Police,
}

/// What came of a flow's last signal.
#[derive(Clone, Copy, Default, PartialEq)]
enum LastSignal {
    /// The flow's wait soon fell, or there has been no signal.
    #[default]
    Answered,
    /// Its wait took so long to fall that its path must be long.
    AnsweredLate,
    Unanswered,
    /// The flow was over the limit.
    Policed,
}

#[derive(Clone, Copy, Default)]
struct Record {
    tag: u16,
    /// Of the last signal, and the debt then. That is zero if there has been none.
    time: u16,
    debt: u16,
    trust: u16,
    /// When a packet of the flow last left after a long wait, and since when each has.
    waited_at: u16,
    waiting_since: u16,
    /// The signals for its waiting since then.
    count: u8,
    last_signal: LastSignal,
    /// When a packet of the flow last arrived over the depth.
    seen_at: u16,
}

/// The last signal to each flow. A flow that loses its record to another starts afresh.
pub(super) struct Signals(Box<[Record]>);

impl Signals {
    pub(super) fn new(link: &Link) -> Self {
        let records = (link.rate.0 / RATE_PER_RECORD).clamp(1 << 12, 1 << 15).next_power_of_two();
        // Not zeroes, which would leave the page faults to the first packets.
        Self(vec![Record { tag: 1, ..Record::default() }; records as usize].into())
    }

    /// Keeps the records of `previous`, unless this has room for more.
    pub(super) fn inherit(&mut self, previous: &mut Self) {
        if previous.0.len() >= self.0.len() {
            mem::swap(self, previous);
        }
    }

    /// A flow's slot, its record if that is there, and a new record of this time.
    #[inline(always)]
    fn find(&mut self, flow: u32, now: Nanos) -> (&mut Record, Option<Record>, Record) {
        let slot = &mut self.0[flow as usize & (self.0.len() - 1)];
        let (tag, time) = ((flow >> 16) as u16, (now.0 >> NANOS_SHIFT) as u16);
        let own = (slot.tag == tag).then_some(*slot);
        (
            slot,
            own,
            Record {
                tag,
                time,
                waited_at: time ^ 1 << 15,
                seen_at: time ^ 1 << 15,
                ..Record::default()
            },
        )
    }

    /// Judges an arrival whose flow has more `debt` than the depth. A flow at the fair rate is judged
    /// once in each `period`.
    #[inline]
    pub(super) fn on_debt(
        &mut self,
        flow: u32,
        debt: Ticks,
        cost: Ticks,
        period: Ticks,
        terms: &Terms,
        now: Nanos,
    ) -> Verdict {
        let (slot, own, new) = self.find(flow, now);
        let mut record = own.unwrap_or(new);
        // A flow that sends slowly has the debt of others, with which it shares both its cells.
        let gap = u32::from(new.time.wrapping_sub(mem::replace(&mut record.seen_at, new.time)));
        let is_slow = gap > 1 + 2 * (period >> TICKS_SHIFT);
        *slot = record;
        let age = u32::from(new.time.wrapping_sub(record.time));
        let trust =
            (TRUST_STEP * u32::from(record.trust) + age).min(TRUST_STEP * u32::from(u16::MAX));
        let earned =
            ((u64::from(terms.depth) * u64::from(trust)) >> TRUST_SHIFT).min(MAX_DEBT.into());
        // A passing queue must not bring the limit down on a flow that has heeded its last signal.
        let is_policed = record.last_signal == LastSignal::Policed;
        let is_steady = record.debt > 0 && debt >> TICKS_SHIFT < u32::from(record.debt) + STEADY;
        let max_debt =
            if is_steady && !is_policed { terms.lasting_max_debt } else { terms.max_debt };
        let [depth, limit] =
            [terms.depth, max_debt].map(|base| (base + earned as Ticks).min(MAX_DEBT));
        // With this packet's cost, or each pass could leave a higher debt to be measured from.
        let is_repaying = ((debt + cost) >> TICKS_SHIFT) + age / REPAYMENT < record.debt.into();
        let is_quiet = !is_policed || age > QUIET;
        if debt <= depth || (is_repaying && is_quiet) || (is_slow && debt <= limit) {
            return Verdict::Pass;
        }
        // The nearer the limit, the shorter the hold-off: a short round trip needs more signals.
        let room = limit.saturating_sub(debt) as f32 / (limit - depth).max(1) as f32;
        let hold_off = MIN_HOLD_OFF + (MAX_HOLD_OFF - MIN_HOLD_OFF) * room * room;
        if debt <= limit && record.debt > 0 && (age as f32) < hold_off {
            return Verdict::HoldOff;
        }
        let trust = trust.saturating_sub((cost / ((1 << TICKS_SHIFT) / SIGNAL_COST)).max(1));
        let trust = (trust / TRUST_STEP) as u16;
        let (verdict, last_signal) = match debt > limit {
            true => (Verdict::Police, LastSignal::Policed),
            false => (Verdict::Signal, LastSignal::Unanswered),
        };
        let debt = (debt >> TICKS_SHIFT) as u16;
        *slot = Record { time: new.time, debt, trust, last_signal, ..record };
        verdict
    }

    /// Whether to signal with a packet that has waited long behind its own flow. Signals come ever
    /// faster while that lasts, as CoDel's do.
    pub(super) fn on_wait(&mut self, flow: u32, wait: Wait, now: Nanos) -> bool {
        let (slot, found, new) = self.find(flow, now);
        *slot = found.unwrap_or(new);
        slot.note_wait(wait, new.time);
        let is_due = slot.is_due(wait, new.time);
        if is_due {
            (slot.time, slot.debt) = (new.time, slot.debt.max(1));
            slot.count = slot.count.saturating_add(1);
            if slot.last_signal != LastSignal::Policed {
                slot.last_signal = LastSignal::Unanswered;
            }
        }
        is_due
    }
}

impl Record {
    /// Notes a long wait at `time`, which starts a new run of them if the last has ended.
    fn note_wait(&mut self, wait: Wait, time: u16) {
        if f32::from(time.wrapping_sub(self.waited_at)) > 2.0 + wait.units() / 2.0 {
            (self.waiting_since, self.count) = (time, 0);
            if self.last_signal == LastSignal::Unanswered {
                // Signed, since a signal for debt can come after the last long wait.
                let answer = self.waited_at.wrapping_sub(self.time).cast_signed();
                self.last_signal = match answer > LATE_ANSWER {
                    true => LastSignal::AnsweredLate,
                    false => LastSignal::Answered,
                };
            }
        }
        self.waited_at = time;
    }

    /// Whether a `wait` that has been noted is to be signalled.
    fn is_due(&self, wait: Wait, time: u16) -> bool {
        let Wait { waited, long, own, is_past_first_window, is_alone } = wait;
        let since = |then: u16| f32::from(time.wrapping_sub(then));
        // A slow start doubles its backlog in each round trip, and cannot be given the interval.
        let patience = match (self.debt, is_alone) {
            (0, false) => SLOW_START_WAIT,
            (0, true) => LONE_SLOW_START_WAIT,
            _ => SIGNALLED_WAIT,
        };
        let is_slow_start = is_past_first_window && waited.0 > patience * long.0;
        let persists = is_slow_start || since(self.waiting_since) >= INTERVAL;
        let is_long_path = is_alone && self.last_signal == LastSignal::AnsweredLate;
        let is_deep = own.0 > long.0 * if is_long_path { LONG_PATH_BACKLOG } else { BACKLOG };
        if self.debt == 0 {
            return is_slow_start || persists && (is_deep || !is_alone);
        }
        // A lone flow whose queue has shrunk since this packet came is answering the last signal.
        let is_draining = is_alone && own.0 < waited.0 - waited.0 / 8;
        // One cut too many would leave a lone flow's link idle for seconds.
        let hold_off = if is_alone && !is_deep { 2.0 * MAX_HOLD_OFF } else { MAX_HOLD_OFF };
        // A sender hears of a loss a round trip later, and this wait is part of that.
        let spacing = wait.units() + hold_off / f32::from(self.count.max(1)).sqrt();
        // Once a flow has had a signal its debt governs it, and a long path may send in bursts.
        persists && (is_deep || self.count > 0) && !is_draining && since(self.time) >= spacing
    }
}
