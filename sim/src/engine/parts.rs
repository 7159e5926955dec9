//! A link's egress stage, whole or split over workers as the router splits it.

use aqm::{Counters, Egress, Medium, Nanos, Observation, Packet, Parameters, Rate};

use super::port::Cargo;
use crate::Link;

pub(super) struct Parts {
    all: Vec<Egress<Cargo>>,
    /// When each one's next packet is due, and the part for which that is soonest.
    due: Vec<Nanos>,
    soonest: usize,
    /// The part that was last given a packet, or asked for one.
    latest: usize,
    /// The packets that wait in them all.
    pub backlog: u64,
    burst: Vec<Packet<Cargo>>,
}

const NEVER: Nanos = Nanos(u64::MAX);

fn stages(link: &Link, rate: Rate, seed: u64, now: Nanos) -> Vec<Egress<Cargo>> {
    let (config, medium) = (&link.egress_at(rate), Medium::Ideal(rate));
    let stages = match link.parts() {
        1 => Egress::new(config, medium, seed, now).map(|whole| vec![whole]),
        parts => Egress::split(config, medium, usize::MAX, parts, seed, now),
    };
    stages.expect("a scenario's links have been checked")
}

impl Parts {
    pub fn new(link: &Link, seed: u64) -> Self {
        let all = stages(link, link.rate, seed, Nanos::ZERO);
        Self {
            due: vec![NEVER; all.len()],
            all,
            soonest: 0,
            latest: 0,
            backlog: 0,
            burst: Vec::new(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Does `work` on one part, and notes what that changed.
    #[inline]
    fn with(
        &mut self,
        part: usize,
        work: impl FnOnce(&mut Egress<Cargo>, &mut Vec<Packet<Cargo>>),
    ) {
        let egress = &mut self.all[part];
        self.backlog -= egress.backlog().packets;
        work(egress, &mut self.burst);
        self.backlog += egress.backlog().packets;
        let before = self.due[self.soonest];
        (self.due[part], self.latest) = (egress.next_departure().unwrap_or(NEVER), part);
        if self.due[part] < before {
            self.soonest = part;
        } else if part == self.soonest && self.due.len() > 1 {
            self.soonest = (0..self.due.len()).min_by_key(|&part| self.due[part]).unwrap_or(part);
        }
    }

    #[inline]
    pub fn enqueue(&mut self, part: usize, packet: Packet<Cargo>, now: Nanos) {
        self.with(part, |egress, burst| {
            burst.push(packet);
            egress.enqueue(burst, now);
        });
    }

    #[inline]
    pub fn next_departure(&self) -> Option<Nanos> {
        Some(self.due[self.soonest]).filter(|&due| due != NEVER)
    }

    #[inline]
    pub fn dequeue(&mut self, now: Nanos) -> Option<Packet<Cargo>> {
        let mut sent = None;
        self.with(self.soonest, |egress, _| egress.dequeue(now, 1, |packet| sent = Some(packet)));
        sent
    }

    /// Does what `fairway set` does.
    pub fn set_rate(&mut self, link: &Link, rate: Rate, seed: u64, now: Nanos) {
        for (part, mut fresh) in stages(link, rate, seed, now).into_iter().enumerate() {
            self.with(part, |egress, _| {
                egress.note_progress();
                egress.reconfigure(&mut fresh, now);
            });
        }
    }

    /// Tells one part that its link is down.
    pub fn note_down(&mut self, part: usize, now: Nanos) {
        self.with(part, |egress, _| _ = egress.note_blocked(now));
    }

    /// What the last arrival or departure dropped.
    #[inline]
    pub fn dropped(&mut self) -> impl Iterator<Item = Packet<Cargo>> {
        self.all[self.latest].dropped()
    }

    /// Does what the router's control thread does.
    pub fn adapt(&mut self, now: Nanos) {
        let observations = self.all.iter_mut().map(|part| part.observe(now));
        if let Some(tuning) = observations.reduce(Observation::merge).map(|all| all.adapt()) {
            self.all.iter_mut().for_each(|part| part.tune(&tuning));
        }
    }

    pub fn counters(&self) -> Counters {
        self.all.iter().fold(Counters::default(), |sum, part| sum.and(part.counters()))
    }

    pub fn parameters(&self) -> Parameters {
        self.all[self.latest].parameters()
    }
}
