//! The router's subscriber stage, in front of the first link's queue.

use std::sync::Arc;

use aqm::{Arrivals, Burst, Direction, Link, Nanos, Packet, Rate, Tree, TreeShaper};
use subscribers::{Member, Placement, Unknown};

use super::port::Cargo;
use crate::{PlanMeter, Scenario};

pub(super) struct Circuits {
    placement: Placement,
    /// One for each worker.
    shapers: Vec<TreeShaper<Cargo>>,
    link: Link,
    direction: Direction,
    burst: Box<Burst<Cargo>>,
    /// The time of the one event that counts.
    pub alarm: Option<Nanos>,
    /// What has left the stage, and whether it was dropped.
    pub left: Vec<(Packet<Cargo>, bool)>,
    pub meter: PlanMeter,
}

impl Circuits {
    pub fn new(scenario: &Scenario) -> Option<Self> {
        const SPACE: &str = "the tree's address space can be reserved";
        let (subscribers, link) = (scenario.subscribers.as_ref()?, &scenario.links[0]);
        let tree = Arc::new(Tree::new(link.workers).expect(SPACE));
        let packets = Tree::default_buffers(link.workers) / link.workers;
        let shaper = |_| {
            let mut shaper = TreeShaper::new(tree.clone(), packets).expect(SPACE);
            shaper.set_policy(subscribers.policy);
            shaper
        };
        Some(Self {
            shapers: (0..link.workers).map(shaper).collect(),
            placement: Placement::new(
                tree,
                subscribers.roster.clone(),
                Unknown::Pass,
                [link.rate; 2],
            ),
            link: link.egress.link(link.medium()),
            direction: subscribers.direction,
            burst: Box::default(),
            alarm: None,
            left: Vec::new(),
            meter: PlanMeter::new(scenario),
        })
    }

    pub fn offer(
        &mut self,
        worker: usize,
        (circuit, host): (Option<usize>, Option<u32>),
        packet: Packet<Cargo>,
        now: Nanos,
    ) {
        let slot = |circuit| self.placement.slot(Member::Circuit(circuit));
        let slots = [circuit.map_or(Unknown::Pass.slots().start, slot); _];
        self.burst.push(packet.handle, packet.flow, packet.len, packet.traffic_class());
        let (workers, left) = (self.shapers.len(), &mut self.left);
        self.shapers[worker % workers].enqueue(
            &mut self.burst,
            &Arrivals::new(&slots, 1, self.direction, &self.link),
            now,
            |_| host,
            |_, dropped| left.extend(dropped.map(|(held, _)| (held.packet, true))),
        );
        left.extend(self.burst.handles.pop().map(|_| (packet, false)));
    }

    pub fn next_departure(&self) -> Option<Nanos> {
        self.shapers.iter().filter_map(TreeShaper::next_departure).min()
    }

    pub fn release(&mut self, now: Nanos) {
        for shaper in &mut self.shapers {
            while shaper.next_departure().is_some_and(|due| due <= now) {
                shaper.dequeue(
                    now,
                    Burst::<Cargo>::CAPACITY,
                    |_| {},
                    |mut held, dropped| {
                        let waited = (held.packet.waited(now).0 / 1000) as u32;
                        held.packet.handle.waited =
                            held.packet.handle.waited.saturating_add(waited);
                        self.left.push((held.packet, dropped.is_some()));
                    },
                );
            }
        }
    }

    pub fn set_rate(&mut self, rate: Rate) {
        self.placement.set_port_rates([rate; 2]);
    }
}
