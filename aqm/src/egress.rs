//! The egress stage: discipline, queue and shaper behind one type.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use crate::discipline::Discipline;
use crate::disciplines::AnyDiscipline;
use crate::interval::Interval;
use crate::others::{Others, Traffic};
use crate::queue::Queue;
use crate::shaper::{LinkClock, Shaper, SharedShaper, SingleShaper};
use crate::{
    Burst, Counters, DisciplineName, DropReason, EgressConfig, Invalid, Link, Medium, Nanos,
    Observation, Packet, Parameters, Tuning, Volume,
};

/// One port's queue, or one worker's part of it. It has one owner, who passes in a time that never
/// goes back.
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
    /// What arrived here in a second of the last interval.
    arrivals: Traffic,
    last_burst: Nanos,
    /// Lent to [`enqueue`](Self::enqueue).
    burst: Option<Box<Burst<H>>>,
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
        let link = checked_link(config, medium, buffers)?;
        Ok(Self::build(config, link, Shaper::Single(SingleShaper::new(&link, now)), seed, now))
    }

    /// The `parts` of a port that is split over as many workers. They share one rate, one limit and
    /// one fairness, and each takes its own flows.
    ///
    /// They can hold [somewhat more](Link::max_held) than `buffers`. Observe them
    /// [together](Observation::merge), and reconfigure each with a part of one fresh split.
    pub fn split(
        config: &EgressConfig,
        medium: Medium,
        buffers: usize,
        parts: usize,
        seed: u64,
        now: Nanos,
    ) -> Result<Vec<Self>, Invalid> {
        let link = checked_link(config, medium, buffers)?;
        if let Some(reason) = config.needs_one_owner() {
            let cause = format!("the port cannot be split: {reason}");
            return Err(Invalid::value(cause, "give it one owner"));
        }
        let (clock, mut all) = (Arc::<LinkClock>::default(), Vec::<Self>::new());
        for index in 0..parts as u64 {
            let shaper = Box::new(SharedShaper::new(clock.clone(), &link, parts, now));
            let mut part =
                Self::build(config, link, Shaper::Shared(shaper), seed ^ index << 32, now);
            if let Some(first) = all.first() {
                part.discipline.join(&first.discipline);
            }
            all.push(part);
        }
        Ok(all)
    }

    fn build(config: &EgressConfig, link: Link, shaper: Shaper, seed: u64, now: Nanos) -> Self {
        let discipline = AnyDiscipline::new(config, &link, seed);
        Self {
            queue: Queue::new(link, discipline.slots(&link), now),
            shaper,
            discipline,
            observed: (now, Counters::default()),
            arrivals: Traffic::default(),
            last_burst: now,
            burst: Some(Box::default()),
        }
    }

    /// Whether to fill in each packet's `label` from its header before offering it.
    #[inline]
    pub fn reads_labels(&self) -> bool {
        self.discipline.reads_labels()
    }

    /// Queues or drops every packet of `packets`, leaving it empty. Empty [`dropped`](Self::dropped) afterwards.
    #[inline]
    pub fn enqueue(&mut self, packets: &mut Vec<Packet<H>>, now: Nanos) {
        let (mut burst, mut packets) = (self.burst.take().unwrap_or_default(), packets.drain(..));
        while packets.len() > 0 {
            for packet in packets.by_ref().take(Burst::<H>::CAPACITY) {
                burst.labels[burst.handles.len()] = packet.label;
                burst.push(packet.handle, packet.flow, packet.len, packet.ecn.field());
            }
            let was_empty = self.judge(&mut burst, now);
            let admitted = burst.all() & !burst.dropped();
            burst.remove_dropped(&mut self.queue.dropped);
            self.store(&mut burst, admitted, was_empty);
        }
        self.burst = Some(burst);
    }

    /// The fast way in. It judges `burst`, shows it to `watch` with its [verdicts](Burst::drops),
    /// and queues what may enter. The handles that it leaves in `burst` were dropped, in no order.
    ///
    /// If `may_bypass`, and the link is free for all of the burst as it is, nothing is queued.
    /// It then returns true, and the handles count as sent. Empty [`dropped`](Self::dropped) too.
    #[inline]
    pub fn offer(
        &mut self,
        burst: &mut Burst<H>,
        now: Nanos,
        may_bypass: bool,
        watch: impl FnOnce(&Burst<H>),
    ) -> bool {
        if burst.handles.is_empty() {
            return false;
        }
        let was_empty = self.judge(burst, now);
        watch(burst);
        let admitted = burst.all() & !burst.dropped();
        let is_whole = admitted == burst.all() && !burst.is_altered;
        let has_bypassed = may_bypass && was_empty && is_whole && self.bypass(burst);
        if !has_bypassed {
            burst.gather(admitted);
            self.store(burst, admitted, was_empty);
        }
        if burst.is_altered || self.reads_labels() {
            burst.labels.fill(0);
        }
        has_bypassed
    }

    /// Returns whether this part's queue was empty.
    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, now: Nanos) -> bool {
        let was_empty = self.queue.backlog.packets == 0;
        burst.charge(&self.queue.link);
        self.queue.counters.arrived += burst.volume(burst.all());
        self.queue.others.gap = now - mem::replace(&mut self.last_burst, now);
        self.with_others(now, |discipline, queue| discipline.judge(burst, queue));
        was_empty
    }

    /// Lets `work` see the backlog of the whole port.
    #[inline]
    fn with_others<T>(
        &mut self,
        now: Nanos,
        work: impl FnOnce(&mut AnyDiscipline<H>, &mut Queue<H>) -> T,
    ) -> T {
        self.queue.now = now;
        self.shaper.show_others(&mut self.queue);
        let result = work(&mut self.discipline, &mut self.queue);
        self.queue.backlog -= mem::take(&mut self.queue.others.backlog);
        result
    }

    #[inline]
    fn bypass(&mut self, burst: &Burst<H>) -> bool {
        if !self.discipline.may_bypass(&self.queue) {
            return false;
        }
        self.shaper.admit(&self.queue, true);
        let before_last = self.queue.backlog.bytes - u64::from(burst.wires[burst.len() - 1]);
        let is_free = self.shaper.allowance(&self.queue, burst.len()) >= Some(before_last);
        if is_free {
            let sent = mem::take(&mut self.queue.backlog);
            self.shaper.charge(sent.bytes, 0, self.queue.now);
            self.queue.counters.sent += sent;
        }
        is_free
    }

    #[inline]
    fn store(&mut self, burst: &mut Burst<H>, admitted: u64, was_empty: bool) {
        if admitted != 0 {
            self.discipline.store(burst, admitted, &mut self.queue);
        }
        self.shaper.admit(&self.queue, was_empty);
        self.shaper.publish(&self.queue);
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
        self.queue.now = now;
        let Some(bytes) = self.shaper.allowance(&self.queue, most) else {
            return state;
        };
        let (most, urgent) = (Volume { packets: most as u64, bytes }, self.queue.urgent);
        let (sent, state) = self.discipline.serve(&mut self.queue, most, state, send);
        self.shaper.charge(sent.bytes, urgent - self.queue.urgent, now);
        self.shaper.publish(&self.queue);
        self.queue.counters.sent += sent;
        state
    }

    /// The handles that are about so many `places` from leaving, for the caller to prefetch.
    #[inline]
    pub fn upcoming(&self, places: Range<usize>) -> impl Iterator<Item = &H> {
        self.queue.fifo.peek(places).map(|packet| &packet.handle)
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
        (self.queue.backlog.packets > 0).then(|| self.shaper.next_departure(&self.queue))
    }

    /// Ends a control interval. Call it every [`Observation::PERIOD`].
    pub fn observe(&mut self, now: Nanos) -> Observation {
        let (start, before) = mem::replace(&mut self.observed, (now, self.queue.counters));
        let (elapsed, counters) = ((now - start).max(Nanos(1)), self.queue.counters.since(&before));
        let interval = Interval { link: self.queue.link, elapsed, counters };
        let law = self.with_others(now, |discipline, queue| discipline.observe(queue));
        self.arrivals = Traffic::rate_in(&interval);
        Observation { interval, law, arrivals: self.arrivals, busiest: counters.arrived.packets }
    }

    /// Takes the parameters that the control law gave.
    pub fn tune(&mut self, tuning: &Tuning) {
        if self.is_split() {
            self.queue.others.rate = tuning.arrivals.less(self.arrivals);
        }
        self.discipline.tune(&tuning.law, &self.queue);
    }

    /// Gives an unused stage the `packets` that other parts of its port have [flushed](Self::flush).
    /// [`reconfigure`](Self::reconfigure) then puts them behind the port's own, of which there
    /// must be no more than `own`.
    pub fn adopt(&mut self, packets: Vec<Packet<H>>, own: usize) {
        let slots = self.capacity().max(own) + packets.len();
        self.queue = Queue::new(self.queue.link, slots, self.queue.now);
        packets.iter().for_each(|packet| self.queue.backlog += Volume::of(packet));
        self.queue.fifo.extend(packets.into_iter());
    }

    /// Takes on the settings of the unused stage `fresh`, and leaves the old ones there to be freed.
    ///
    /// Queued packets stay, even above a lower limit. So do the counters and, if the discipline
    /// is the same, what it has learnt.
    pub fn reconfigure(&mut self, fresh: &mut Self, now: Nanos) {
        self.queue.now = now;
        self.discipline.surrender(&mut self.queue);
        if fresh.capacity() > self.capacity() {
            fresh.queue.fifo.prepend(&mut self.queue.fifo);
            mem::swap(&mut self.queue.fifo, &mut fresh.queue.fifo);
            fresh.queue.dropped.append(&mut self.queue.dropped);
            mem::swap(&mut self.queue.dropped, &mut fresh.queue.dropped);
        }
        while let Some(adopted) = fresh.queue.fifo.pop() {
            self.queue.fifo.push(adopted);
        }
        self.queue.backlog += mem::take(&mut fresh.queue.backlog);
        self.queue.link = fresh.queue.link;
        fresh.shaper.follow(&mut self.shaper, &self.queue);
        mem::swap(&mut self.shaper, &mut fresh.shaper);
        if !self.is_split() {
            self.queue.others = Others::default();
        }
        mem::swap(&mut self.discipline, &mut fresh.discipline);
        self.with_others(now, |discipline, queue| discipline.inherit(&mut fresh.discipline, queue));
    }

    /// Takes out every queued packet, unshaped and uncounted, as when the port closes.
    pub fn flush(&mut self, mut take: impl FnMut(Packet<H>)) {
        self.discipline.surrender(&mut self.queue);
        while let Some(packet) = self.queue.pop() {
            take(packet);
        }
        self.shaper.publish(&self.queue);
    }

    /// Whether it is one part of a split port.
    pub fn is_split(&self) -> bool {
        matches!(self.shaper, Shaper::Shared(_))
    }

    /// The most packets that it can hold, under these settings or any that it has had.
    pub fn capacity(&self) -> usize {
        self.queue.fifo.capacity()
    }

    /// The link, with its defaults filled in.
    pub fn link(&self) -> &Link {
        &self.queue.link
    }

    /// What waits now, in this part.
    #[inline]
    pub fn backlog(&self) -> Volume {
        self.queue.backlog
    }

    /// This part's totals since the start.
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

fn checked_link(config: &EgressConfig, medium: Medium, buffers: usize) -> Result<Link, Invalid> {
    config.check(medium)?;
    let link = config.link(medium);
    Ok(Link { limit_packets: link.limit_packets.min(buffers as u64), ..link })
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
