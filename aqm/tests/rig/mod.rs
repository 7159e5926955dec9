//! An egress stage with a clock, a control loop and an audit of every packet.

use std::collections::HashMap;

use aqm::{DropReason, Ecn, Egress, EgressConfig, Medium, Nanos, Observation, Packet, Rate};

const MEDIUM: Medium = Medium::Ethernet(Rate(10_000_000_000));

pub fn stage(settings: &str, now: Nanos) -> Egress<usize> {
    let config: EgressConfig = toml::from_str(settings).unwrap();
    Egress::new(&config, MEDIUM, 1, now).unwrap()
}

/// Panics if a packet is lost, given back twice or reordered, or if the stage allocates.
pub struct Rig {
    pub egress: Egress<usize>,
    pub now: Nanos,
    next_tick: Nanos,
    /// By serial number, whether each packet has come back.
    returned: Vec<bool>,
    last_sent: HashMap<u32, usize>,
    sent: u64,
    /// By reason.
    dropped: [u64; DropReason::ALL.len()],
}

fn without_allocating(work: impl FnOnce()) {
    assert_eq!(allocation_counter::measure(work).count_total, 0, "the stage allocated");
}

impl Rig {
    pub fn new(settings: &str) -> Self {
        Self {
            egress: stage(settings, Nanos::ZERO),
            now: Nanos::ZERO,
            next_tick: Observation::PERIOD,
            returned: Vec::new(),
            last_sent: HashMap::new(),
            sent: 0,
            dropped: Default::default(),
        }
    }

    /// Offers one burst of (flow, length, ECN). Returns what was dropped.
    pub fn offer(
        &mut self,
        burst: impl IntoIterator<Item = (u32, u16, Ecn)>,
    ) -> Vec<Packet<usize>> {
        let numbered = burst.into_iter().zip(self.returned.len()..);
        let mut burst: Vec<_> = numbered
            .map(|((flow, len, ecn), serial)| Packet::new(serial, flow, len, ecn))
            .collect();
        self.returned.resize(self.returned.len() + burst.len(), false);
        without_allocating(|| self.egress.enqueue(&mut burst, self.now));
        assert!(burst.is_empty());
        self.audit()
    }

    /// Lets `span` pass in one step, ticks if that is due, and returns what was then sent.
    pub fn wait(&mut self, span: Nanos) -> Vec<Packet<usize>> {
        self.now += span;
        let mut sent = Vec::with_capacity(self.egress.backlog().packets as usize);
        without_allocating(|| {
            if self.now >= self.next_tick {
                let tuning = self.egress.observe(self.now).adapt();
                self.egress.tune(&tuning);
                self.next_tick = self.now + Observation::PERIOD;
            }
            self.egress.dequeue(self.now, usize::MAX, |packet| sent.push(packet));
        });
        for packet in &sent {
            self.take_back(packet);
            let before = self.last_sent.insert(packet.flow, packet.handle);
            assert!(before < Some(packet.handle), "flow {} was reordered", packet.flow);
        }
        self.sent += sent.len() as u64;
        self.audit();
        sent
    }

    /// Changes the settings, which must keep the backlog.
    pub fn reconfigure(&mut self, settings: &str) {
        let (mut fresh, backlog) = (stage(settings, self.now), self.egress.backlog());
        let discipline = fresh.discipline();
        without_allocating(|| self.egress.reconfigure(&mut fresh, self.now));
        assert_eq!((self.egress.discipline(), self.egress.backlog()), (discipline, backlog));
    }

    /// Waits until every packet has come back.
    pub fn drain(&mut self) {
        while let Some(due) = self.egress.next_departure() {
            let before = self.egress.backlog().packets;
            self.wait(due - self.now);
            assert!(self.egress.backlog().packets < before, "a packet that was due did not leave");
        }
        assert!(self.returned.iter().all(|&returned| returned));
    }

    fn take_back(&mut self, packet: &Packet<usize>) {
        assert!(!std::mem::replace(&mut self.returned[packet.handle], true), "given back twice");
    }

    fn audit(&mut self) -> Vec<Packet<usize>> {
        let (count, peek) = self.egress.peek_dropped();
        (0..count).map(peek).for_each(|(_, reason)| self.dropped[reason as usize] += 1);
        let dropped: Vec<_> = self.egress.dropped().collect();
        dropped.iter().for_each(|packet| self.take_back(packet));
        assert_eq!(dropped.len(), count);
        let (counters, backlog) = (self.egress.counters(), self.egress.backlog());
        assert_eq!(counters.arrived.packets, self.returned.len() as u64);
        assert_eq!(counters.sent.packets, self.sent);
        for &reason in DropReason::ALL {
            assert_eq!(counters.dropped(reason).packets, self.dropped[reason as usize]);
        }
        assert_eq!(counters.arrived - counters.sent - counters.all_dropped(), backlog);
        dropped
    }
}
