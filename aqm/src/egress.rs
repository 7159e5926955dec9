//! The egress stage: discipline, queue and shaper behind one type.

use std::mem;

use crate::discipline::Discipline;
use crate::disciplines::{AnyDiscipline, AnyLaw};
use crate::interval::{Interval, PERIOD};
use crate::packet::tick;
use crate::queue::Queue;
use crate::shaper::Shaper;
use crate::{
    Counters, DisciplineName, DropReason, EgressConfig, Invalid, Link, Medium, Nanos, Packet,
    Parameters, Volume,
};

/// One port's queue. It has one owner, who passes in a time that never goes back.
///
/// ```
/// use aqm::{Ecn, Egress, EgressConfig, Medium, Nanos, Packet, Rate};
///
/// let medium = Medium::Ideal(Rate(8_000_000));
/// let mut egress = Egress::new(&EgressConfig::default(), medium, 1, Nanos::ZERO).unwrap();
/// let mut burst = vec![Packet::new('a', 7, 1000, Ecn::NotCapable), Packet::new('b', 7, 1000, Ecn::NotCapable)];
/// egress.enqueue(&mut burst, Nanos::ZERO);
///
/// let mut sent = Vec::new();
/// egress.dequeue(Nanos::ZERO, 64, |packet| sent.push(packet.handle));
/// assert_eq!(sent, ['a']);
/// assert_eq!(egress.next_departure(), Some(Nanos::from_millis(1)));
/// ```
pub struct Egress<H> {
    queue: Queue<H>,
    shaper: Shaper,
    discipline: AnyDiscipline<H>,
    /// The start of the current interval, and the counters then.
    observed: (Nanos, Counters),
}

impl<H> Egress<H> {
    /// Takes all the memory that the stage will ever need.
    pub fn new(
        config: &EgressConfig,
        medium: Medium,
        seed: u64,
        now: Nanos,
    ) -> Result<Self, Invalid> {
        Self::with_buffers(config, medium, usize::MAX, seed, now)
    }

    /// As [`new`](Self::new), for a caller that has `buffers` for no more packets than that. The
    /// discipline works to the lower limit too.
    pub fn with_buffers(
        config: &EgressConfig,
        medium: Medium,
        buffers: usize,
        seed: u64,
        now: Nanos,
    ) -> Result<Self, Invalid> {
        config.check(medium)?;
        let mut link = config.link(medium);
        link.limit_packets = link.limit_packets.min(buffers as u64);
        let discipline = AnyDiscipline::new(config, &link, seed);
        Ok(Self {
            queue: Queue::new(link, discipline.slots(&link), now),
            shaper: Shaper::new(&link, now),
            discipline,
            observed: (now, Counters::default()),
        })
    }

    /// Whether to fill in each packet's `label` from its header before offering it.
    #[inline]
    pub fn reads_labels(&self) -> bool {
        self.discipline.reads_labels()
    }

    /// Queues or drops every packet of `burst`, leaving it empty. Empty [`dropped`](Self::dropped) afterwards.
    #[inline]
    pub fn enqueue(&mut self, burst: &mut Vec<Packet<H>>, now: Nanos) {
        self.queue.now = now;
        if self.queue.backlog.packets == 0 {
            self.shaper.wake(now);
        }
        let (link, arrived) = (self.queue.link, tick(now));
        let mut bytes = 0;
        for packet in burst.iter_mut() {
            packet.wire = link.charge(packet.len);
            packet.arrived = arrived;
            bytes += packet.wire_bytes();
        }
        self.queue.counters.arrived += Volume { packets: burst.len() as u64, bytes };
        self.discipline.enqueue(burst.drain(..), &mut self.queue);
    }

    /// Passes `send` the packets that are due, `most` at most. Some disciplines drop here too.
    #[inline]
    pub fn dequeue(&mut self, now: Nanos, most: usize, mut send: impl FnMut(Packet<H>)) {
        self.dequeue_fold(now, most, (), |(), packet| send(packet));
    }

    /// As [`dequeue`](Self::dequeue), with the caller's `state` passed by value, so that it can stay in registers.
    #[inline]
    pub fn dequeue_fold<S>(
        &mut self,
        now: Nanos,
        most: usize,
        state: S,
        send: impl FnMut(S, Packet<H>) -> S,
    ) -> S {
        if self.queue.backlog.packets == 0 {
            return state;
        }
        let Some(bytes) = self.shaper.allowance(now) else {
            return state;
        };
        self.queue.now = now;
        let most = Volume { packets: most as u64, bytes };
        let (sent, state) = self.discipline.serve(&mut self.queue, most, state, send);
        self.shaper.charge(sent.bytes);
        self.queue.counters.sent += sent;
        state
    }

    /// Takes the packets dropped since the last call.
    #[inline]
    pub fn dropped(&mut self) -> impl ExactSizeIterator<Item = Packet<H>> + '_ {
        self.queue.dropped.drain(..)
    }

    /// How many packets [`dropped`](Self::dropped) would give, and a way to see each with its reason.
    pub fn peek_dropped<'a>(&'a self) -> (usize, impl Fn(usize) -> (&'a H, DropReason)) {
        let dropped = &self.queue.dropped;
        (dropped.len(), |at| (&dropped[at].handle, DropReason::ALL[dropped[at].arrived as usize]))
    }

    /// When the next packet is due, which may have passed. `None` if nothing waits.
    #[inline]
    pub fn next_departure(&self) -> Option<Nanos> {
        (self.queue.backlog.packets > 0).then(|| self.shaper.free_at())
    }

    /// Ends a control interval. Call it every [`Observation::PERIOD`].
    pub fn observe(&mut self, now: Nanos) -> Observation {
        self.queue.now = now;
        let (start, before) = mem::replace(&mut self.observed, (now, self.queue.counters));
        let elapsed = (now - start).max(Nanos(1));
        Observation {
            interval: Interval {
                link: self.queue.link,
                elapsed,
                counters: self.queue.counters.since(&before),
            },
            law: self.discipline.observe(&self.queue),
        }
    }

    /// Takes the parameters that the control law gave.
    pub fn tune(&mut self, tuning: &Tuning) {
        self.discipline.tune(&tuning.0, &self.queue);
    }

    /// Takes on the settings of the unused stage `fresh`, and leaves the old ones there to be freed.
    ///
    /// Queued packets stay, even above a lower limit. So do the counters and, if the discipline
    /// is the same, what it has learnt.
    pub fn reconfigure(&mut self, fresh: &mut Self, now: Nanos) {
        self.queue.now = now;
        self.discipline.surrender(&mut self.queue);
        if fresh.queue.fifo.capacity() > self.queue.fifo.capacity() {
            while let Some(packet) = self.queue.fifo.pop() {
                fresh.queue.fifo.push(packet);
            }
            mem::swap(&mut self.queue.fifo, &mut fresh.queue.fifo);
            fresh.queue.dropped.append(&mut self.queue.dropped);
            mem::swap(&mut self.queue.dropped, &mut fresh.queue.dropped);
        }
        self.queue.link = fresh.queue.link;
        fresh.shaper.follow(&self.shaper);
        mem::swap(&mut self.shaper, &mut fresh.shaper);
        mem::swap(&mut self.discipline, &mut fresh.discipline);
        self.discipline.inherit(&mut fresh.discipline, &self.queue);
    }

    /// Takes out every queued packet, unshaped and uncounted, as when the port closes.
    pub fn flush(&mut self, mut take: impl FnMut(Packet<H>)) {
        self.discipline.surrender(&mut self.queue);
        while let Some(packet) = self.queue.pop() {
            take(packet);
        }
    }

    /// The link, with its defaults filled in.
    pub fn link(&self) -> &Link {
        &self.queue.link
    }

    /// What waits now.
    #[inline]
    pub fn backlog(&self) -> Volume {
        self.queue.backlog
    }

    /// Totals since the start.
    pub fn counters(&self) -> &Counters {
        &self.queue.counters
    }

    /// The discipline that runs.
    pub fn discipline(&self) -> DisciplineName {
        self.discipline.name()
    }

    /// Its live parameters.
    pub fn parameters(&self) -> Parameters {
        self.discipline.parameters(&self.queue)
    }
}

/// Sends up to `most.packets`, each starting within `most.bytes`. Returns what was sent.
#[inline]
pub(crate) fn serve<H, S>(
    discipline: &mut impl Discipline<H>,
    queue: &mut Queue<H>,
    most: Volume,
    mut state: S,
    mut send: impl FnMut(S, Packet<H>) -> S,
) -> (Volume, S) {
    if discipline.sends_fifo_as_it_is(queue) {
        let (sent, state) = queue.fifo.pop_many(most, state, send);
        queue.backlog -= sent;
        return (sent, state);
    }
    let mut sent = Volume::default();
    while sent.packets < most.packets && sent.bytes <= most.bytes {
        let Some(packet) = discipline.dequeue(queue) else {
            break;
        };
        sent += Volume::of(&packet);
        state = send(state, packet);
    }
    (sent, state)
}

/// What one control interval showed. It is a plain value, to be carried to the control thread.
///
/// ```
/// use aqm::{Egress, EgressConfig, Medium, Nanos, Observation, Rate};
///
/// let medium = Medium::Ideal(Rate(8_000_000));
/// let mut egress = Egress::<()>::new(&EgressConfig::default(), medium, 1, Nanos::ZERO).unwrap();
/// let tuning: aqm::Tuning = egress.observe(Observation::PERIOD).adapt();
/// egress.tune(&tuning);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    interval: Interval,
    law: AnyLaw,
}

impl Observation {
    /// How often to observe.
    pub const PERIOD: Nanos = PERIOD;

    /// Applies the discipline's control law.
    pub fn adapt(&self) -> Tuning {
        Tuning(self.law.adapt(&self.interval))
    }
}

/// New parameters on their way back to [`Egress::tune`]. See [`Observation`].
#[derive(Clone, Copy, Debug)]
pub struct Tuning(AnyLaw);
