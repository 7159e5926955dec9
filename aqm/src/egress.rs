//! The egress stage: discipline, queue and shaper behind one type.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use crate::adaptation::Step;
use crate::diffserv::Diffserv;
use crate::disciplines::AnyLaw;
use crate::interval::Interval;
use crate::others::{Others, Traffic};
use crate::outage::Outage;
use crate::queue::Queue;
use crate::scheduler::Scheduler;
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
    scheduler: Scheduler<H>,
    /// The start of the current interval, and the counters then.
    observed: (Nanos, Counters),
    /// What arrived here in a second of the last interval.
    arrivals: Traffic,
    last_burst: Nanos,
    outage: Outage,
    /// Set when the rate has been cut: the share of the backlog that takes as long as all of it did.
    cut: Option<f64>,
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
            if let Some(Self { scheduler: Scheduler::One(first), .. }) = all.first()
                && let Scheduler::One(discipline) = &mut part.scheduler
            {
                discipline.join(first);
            }
            all.push(part);
        }
        Ok(all)
    }

    /// The stage of one class. Its port's shaper says when to [`take_next`](Self::take_next).
    pub(crate) fn unshaped(config: &EgressConfig, link: Link, seed: u64, now: Nanos) -> Self {
        let config = EgressConfig { diffserv: Diffserv::Off, ..config.clone() };
        Self::build(&config, link, Shaper::Single(SingleShaper::new(&link, now)), seed, now)
    }

    pub(crate) fn take_next(&mut self, now: Nanos) -> Option<Packet<H>> {
        let Scheduler::One(discipline) = &mut self.scheduler else { return None };
        self.queue.now = now;
        let one = Volume { packets: 1, bytes: 0 };
        let (sent, packet) = discipline.serve(&mut self.queue, one, None, |_, packet| Some(packet));
        self.queue.counters.sent += sent;
        packet
    }

    fn build(config: &EgressConfig, link: Link, shaper: Shaper, seed: u64, now: Nanos) -> Self {
        let scheduler = Scheduler::new(config, &link, seed, now);
        Self {
            queue: Queue::new(link, scheduler.slots(&link), now),
            shaper,
            scheduler,
            observed: (now, Counters::default()),
            arrivals: Traffic::default(),
            last_burst: now,
            outage: Outage::default(),
            cut: None,
            burst: Some(Box::default()),
        }
    }

    /// Whether to fill in each packet's `label` from its header before offering it.
    #[inline]
    pub fn reads_labels(&self) -> bool {
        self.scheduler.reads_labels()
    }

    /// Queues or drops every packet of `packets`, leaving it empty. Empty [`dropped`](Self::dropped) afterwards.
    #[inline]
    pub fn enqueue(&mut self, packets: &mut Vec<Packet<H>>, now: Nanos) {
        let (mut burst, mut packets) = (self.burst.take().unwrap_or_default(), packets.drain(..));
        while packets.len() > 0 {
            for packet in packets.by_ref().take(Burst::<H>::CAPACITY) {
                burst.labels[burst.handles.len()] = packet.label;
                let class = packet.traffic_class();
                burst.push(packet.handle, packet.flow, packet.len, class);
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
        if let Some(share) = self.cut.take() {
            self.trim(share, now);
        }
        let was_empty = self.queue.backlog.packets == 0;
        burst.charge(&self.queue.link);
        self.queue.counters.arrived += burst.volume(burst.all());
        self.queue.others.gap = now - mem::replace(&mut self.last_burst, now);
        if self.outage.is_on {
            // To the discipline the link is idle, so nothing in it winds up.
            self.queue.refuse(burst, burst.all(), DropReason::Stalled);
        } else {
            self.with_others(now, |scheduler, queue| scheduler.judge(burst, queue));
        }
        was_empty
    }

    /// Keeps the newest `share` of a backlog that a lower rate has put over the limit. The rest
    /// would shut every arrival out for as long as it took to send.
    #[cold]
    fn trim(&mut self, share: f64, now: Nanos) {
        let is_over =
            |_: &mut _, queue: &mut Queue<H>| queue.backlog.bytes > queue.link.limit_bytes;
        if self.with_others(now, is_over) {
            self.drop_oldest(
                (self.queue.backlog.bytes as f64 * share) as u64,
                DropReason::Overflow,
            );
        }
    }

    fn drop_oldest(&mut self, kept_bytes: u64, reason: DropReason) {
        self.scheduler.surrender(&mut self.queue);
        while self.queue.backlog.bytes >= kept_bytes
            && let Some(packet) = self.queue.pop()
        {
            self.queue.discard(packet, reason);
        }
        self.shaper.release(&self.queue);
    }

    /// Says that the link takes nothing now, though it may have been offered a packet: it is down,
    /// or its device is full. Once it has been so for as long as the limit, the backlog is dropped,
    /// and so is every arrival until [`note_progress`](Self::note_progress). Returns whether that is so.
    #[inline]
    pub fn note_blocked(&mut self, now: Nanos) -> bool {
        if self.outage.note_blocked(&self.queue.link, now) {
            self.drop_oldest(0, DropReason::Stalled);
        }
        self.outage.is_on
    }

    /// Says that the link takes packets.
    #[inline]
    pub fn note_progress(&mut self) {
        self.outage = Outage::default();
    }

    /// Lets `work` see the backlog of the whole port.
    #[inline]
    fn with_others<T>(
        &mut self,
        now: Nanos,
        work: impl FnOnce(&mut Scheduler<H>, &mut Queue<H>) -> T,
    ) -> T {
        self.queue.now = now;
        self.shaper.show_others(&mut self.queue);
        let result = work(&mut self.scheduler, &mut self.queue);
        self.queue.backlog -= mem::take(&mut self.queue.others.backlog);
        result
    }

    #[inline]
    fn bypass(&mut self, burst: &Burst<H>) -> bool {
        if !self.scheduler.may_bypass(&self.queue) {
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
            self.scheduler.store(burst, admitted, &mut self.queue);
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
        let (sent, state) = self.scheduler.serve(&mut self.queue, most, state, send);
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
        Observation(match &mut self.scheduler {
            Scheduler::One(_) => [self.step(now), None, None, None],
            Scheduler::Classes(classes) => {
                classes.all.each_mut().map(|class| class.stage.step(now))
            }
        })
    }

    fn step(&mut self, now: Nanos) -> Option<Step> {
        let (start, before) = mem::replace(&mut self.observed, (now, self.queue.counters));
        let elapsed = (now - start).max(Nanos(1));
        let counters = self.queue.counters.since(&before).without_outages();
        let interval = Interval { link: self.queue.link, elapsed, counters };
        let law = self.with_others(now, |scheduler, queue| match scheduler {
            Scheduler::One(discipline) => Some(discipline.observe(queue)),
            Scheduler::Classes(_) => None,
        })?;
        self.arrivals = Traffic::rate_in(&interval);
        Some(Step { interval, law, arrivals: self.arrivals, busiest: counters.arrived.packets })
    }

    /// Takes the parameters that the control law gave.
    pub fn tune(&mut self, tuning: &Tuning) {
        // Settings can have changed since the observation, and the classes with them.
        match (&mut self.scheduler, &tuning.0) {
            (Scheduler::One(_), [only, None, ..]) => self.follow(only),
            (Scheduler::Classes(classes), each @ [_, Some(_), ..]) => {
                classes.all.iter_mut().zip(each).for_each(|(class, own)| class.stage.follow(own));
            }
            _ => {}
        }
    }

    fn follow(&mut self, tuning: &Option<(AnyLaw, Traffic)>) {
        let is_split = self.is_split();
        if let (Scheduler::One(discipline), Some((law, arrivals))) = (&mut self.scheduler, tuning) {
            self.queue.others.rate =
                if is_split { arrivals.less(self.arrivals) } else { Traffic::default() };
            discipline.tune(law, &mut self.queue);
        }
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
    /// Queued packets stay, even above a lower limit, unless a lower rate has put them there: then
    /// the next arrival drops the oldest. So do the counters and, if the discipline
    /// is the same, what it has learnt.
    pub fn reconfigure(&mut self, fresh: &mut Self, now: Nanos) {
        self.queue.now = now;
        fresh.scheduler.take_over(&mut self.scheduler, &mut self.queue);
        let share =
            fresh.link().rate.0 as f64 / self.link().rate.0 as f64 * self.cut.unwrap_or(1.0);
        self.cut = Some(share).filter(|&share| share < 1.0);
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
        mem::swap(&mut self.scheduler, &mut fresh.scheduler);
        self.with_others(now, |scheduler, queue| scheduler.inherit(&mut fresh.scheduler, queue));
    }

    /// Takes out every queued packet, unshaped and uncounted, as when the port closes.
    pub fn flush(&mut self, mut take: impl FnMut(Packet<H>)) {
        self.scheduler.surrender(&mut self.queue);
        while let Some(packet) = self.queue.pop() {
            take(packet);
        }
        self.shaper.release(&self.queue);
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
        self.scheduler.name()
    }

    /// Its live parameters.
    pub fn parameters(&self) -> Parameters {
        self.scheduler.parameters(&self.queue)
    }
}

fn checked_link(config: &EgressConfig, medium: Medium, buffers: usize) -> Result<Link, Invalid> {
    config.check(medium)?;
    let link = config.link(medium);
    Ok(Link { limit_packets: link.limit_packets.min(buffers as u64), ..link })
}
