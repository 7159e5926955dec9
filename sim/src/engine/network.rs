//! Carries packets from queue to queue, and back to their senders as acknowledgements.

use aqm::{Ecn, FlowFields, Nanos, Packet};
use fastrand::Rng;

use super::Event;
use super::calendar::Calendar;
use super::circuits::Circuits;
use super::meter::{FlowMeter, GroupMeter};
use super::port::{Cargo, Port};
use crate::{Flow, Link, Scenario, Spoof, Traffic};

/// All that a packet needs of its flow, kept small, since there may be too many for the cache.
pub(super) struct Route {
    /// Where the flow's hops start in [`Network::hops`].
    pub first_hop: u32,
    hops: u8,
    group: u8,
    tcp: bool,
    has_lossy_line: bool,
    /// From the end of the last link to the sender, at the least.
    way_back: Nanos,
    jitter: u64,
    last_acknowledgement: Nanos,
    /// Goodput since the start, which the warm-up does not reset.
    pub delivered_bytes: u64,
    pub meter: FlowMeter,
}

/// One link of one flow's path.
pub(super) struct Hop {
    link: u32,
    /// Since the warm-up.
    pub sent_bytes: u64,
}

pub(super) struct Network<'a> {
    flows: &'a [Flow],
    links: &'a [Link],
    pub calendar: Calendar<Event>,
    pub rng: Rng,
    pub ports: Vec<Port>,
    pub circuits: Option<Circuits>,
    pub routes: Vec<Route>,
    pub hops: Vec<Hop>,
    pub groups: Vec<GroupMeter>,
}

impl<'a> Network<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut rng = Rng::with_seed(scenario.seed);
        let mut ports: Vec<_> =
            scenario.links.iter().map(|link| Port::new(link, rng.u64(..))).collect();
        let (mut routes, mut hops) = (Vec::new(), Vec::new());
        for flow in &scenario.flows {
            // Less half the jitter, so that the mean round trip is the one in the file.
            let way_back = flow.rtt - flow.path_delay(&scenario.links) - Nanos(flow.jitter.0 / 2);
            routes.push(Route {
                first_hop: hops.len() as u32,
                hops: flow.path.len() as u8,
                group: flow.group as u8,
                tcp: !matches!(flow.traffic, Traffic::Udp(_)),
                has_lossy_line: flow.line_loss > 0.0,
                way_back,
                jitter: flow.jitter.0,
                last_acknowledgement: Nanos::ZERO,
                delivered_bytes: 0,
                meter: FlowMeter::default(),
            });
            for &link in &flow.path {
                hops.push(Hop { link: link as u32, sent_bytes: 0 });
                let beyond = if flow.path.last() == Some(&link) { way_back } else { Nanos::ZERO };
                ports[link].lookahead = ports[link].lookahead.min(ports[link].delay + beyond);
            }
        }
        let longest_rtt = scenario.flows.iter().map(|flow| flow.rtt).max().unwrap_or_default();
        let horizon = longest_rtt + Nanos::from_millis(300);
        let mut calendar =
            Calendar::new(scenario.work() / scenario.duration.as_secs_f64(), horizon);
        for (link, settings) in (0..).zip(&scenario.links) {
            (0..)
                .zip(&settings.steps)
                .for_each(|(step, it)| calendar.add(it.at, Event::Step { link, step }));
        }
        Self {
            flows: &scenario.flows,
            links: &scenario.links,
            calendar,
            rng,
            ports,
            circuits: Circuits::new(scenario),
            routes,
            hops,
            groups: vec![GroupMeter::new(); scenario.groups.len()],
        }
    }

    /// Offers `packet` to the queue that is next on its path.
    #[inline]
    pub fn offer(&mut self, mut packet: Packet<Cargo>, now: Nanos) {
        let cargo = &packet.handle;
        let hop = self.routes[cargo.flow as usize].first_hop as usize + usize::from(cargo.hop);
        let link = self.hops[hop].link as usize;
        packet.flow = self.hash(&packet.handle, self.ports[link].key, link);
        if link == 0 && self.circuits.is_some() {
            let (worker, flow) = (self.worker(&packet), &self.flows[packet.handle.flow as usize]);
            // Under any other key, what it calls a flow is a host already.
            let hosts = (self.ports[link].key == FlowFields::FiveTuple)
                .then(|| self.hash(&packet.handle, FlowFields::Hosts, link));
            self.through_circuits(now, |circuits| {
                circuits.offer(worker, (flow.circuit, hosts), packet, now)
            });
        } else {
            self.enqueue(link, packet, now);
        }
    }

    /// Has the subscriber stage do `work`, and passes on what leaves it.
    fn through_circuits(&mut self, now: Nanos, work: impl FnOnce(&mut Circuits)) {
        let Some(circuits) = &mut self.circuits else { return };
        work(circuits);
        let due = circuits.next_departure().map(|due| due.max(now));
        if let Some(due) = due.filter(|&due| circuits.alarm.is_none_or(|alarm| due < alarm)) {
            circuits.alarm = Some(due);
            self.calendar.add(due, Event::Release);
        }
        let mut left = std::mem::take(&mut circuits.left);
        for (packet, is_dropped) in left.drain(..) {
            if is_dropped {
                self.routes[packet.handle.flow as usize].meter.lost += 1;
            } else {
                self.enqueue(0, packet, now);
            }
        }
        self.circuits.iter_mut().for_each(|circuits| std::mem::swap(&mut circuits.left, &mut left));
    }

    pub fn release(&mut self, now: Nanos) {
        self.through_circuits(now, |circuits| {
            if circuits.alarm.take_if(|alarm| *alarm == now).is_some() {
                circuits.release(now);
            }
        });
    }

    #[inline]
    fn enqueue(&mut self, link: usize, packet: Packet<Cargo>, now: Nanos) {
        self.serve(link, now);
        let part = match self.ports[link].egress.len() {
            1 => 0,
            parts => self.worker(&packet) % parts,
        };
        self.ports[link].enqueue(part, packet, now);
        self.count_drops(link);
        self.set_alarm(link);
    }

    fn worker(&self, packet: &Packet<Cargo>) -> usize {
        // RSS has a key of its own, so it says nothing of the hash that the discipline sees.
        let by_rss = || Rng::with_seed(packet.flow.into()).u32(..) as usize;
        self.flows[packet.handle.flow as usize].worker.unwrap_or_else(by_rss)
    }

    #[inline]
    fn hash(&self, cargo: &Cargo, key: FlowFields, link: usize) -> u32 {
        let flow = || &self.flows[cargo.flow as usize];
        let source = || match flow().traffic {
            Traffic::Udp(udp) if udp.spoof == Some(Spoof::Source) => cargo.ports ^ 1 << 31,
            _ => flow().host,
        };
        let (high, low) = match key {
            FlowFields::FiveTuple => (cargo.flow, cargo.ports),
            FlowFields::Hosts => (source(), flow().peer),
            FlowFields::Source => (source(), 0),
            FlowFields::Destination => (0, flow().peer),
        };
        // A generator's first output is a well-mixed function of its seed.
        Rng::with_seed((u64::from(high) << 32 | u64::from(low)) ^ self.ports[link].salt).u32(..)
    }

    pub fn hop(&mut self, link: usize, now: Nanos) {
        let packet = self.ports[link].wire.pop_front().expect("each packet has its own event");
        self.offer(packet, now);
    }

    pub fn step(&mut self, link: usize, step: usize) {
        let step = self.links[link].steps[step];
        self.serve(link, step.at);
        self.ports[link].step(&self.links[link], step);
        if let (0, Some(circuits), Some(rate)) = (link, &mut self.circuits, step.rate) {
            circuits.set_rate(rate);
        }
        self.serve(link, step.at);
        // An alarm that was set at the old rate may be too late for the new one.
        self.ports[link].wake_pending = false;
        self.set_alarm(link);
    }

    pub fn wake(&mut self, link: usize, now: Nanos) {
        self.ports[link].wake_pending = false;
        self.serve(link, now);
        self.set_alarm(link);
    }

    #[inline]
    fn set_alarm(&mut self, link: usize) {
        let port = &mut self.ports[link];
        if let Some(departure) = port.next_departure().filter(|_| !port.wake_pending) {
            port.wake_pending = true;
            self.calendar.add(departure + port.lookahead, Event::Wake { link: link as u32 });
        }
    }

    /// Makes every departure that was due by `now`, each at its own time.
    #[inline]
    fn serve(&mut self, link: usize, now: Nanos) {
        while let Some(time) = self.ports[link].next_departure().filter(|&time| time <= now) {
            if let Some((packet, arrival)) = self.ports[link].dequeue(time) {
                if let (0, Some(circuits)) = (link, &mut self.circuits) {
                    let Cargo { flow, waited, .. } = packet.handle;
                    let (charge, waited) =
                        (packet.wire_bytes() as u16, Nanos::from_micros(waited.into()));
                    circuits.meter.note(flow as usize, charge, time, waited);
                }
                self.carry(link, packet, arrival);
            }
            self.count_drops(link);
        }
        if self.ports[link].is_down {
            self.ports[link].pass_time(now);
            for part in 0..self.ports[link].egress.len() {
                self.ports[link].egress.note_down(part, now);
                self.count_drops(link);
            }
        }
    }

    #[inline]
    fn count_drops(&mut self, link: usize) {
        for packet in self.ports[link].egress.dropped() {
            self.routes[packet.handle.flow as usize].meter.lost += 1;
        }
    }

    #[inline]
    fn carry(&mut self, link: usize, mut packet: Packet<Cargo>, arrival: Nanos) {
        let (port, cargo) = (&mut self.ports[link], &mut packet.handle);
        let route = &mut self.routes[cargo.flow as usize];
        let hop = route.first_hop as usize + usize::from(cargo.hop);
        self.hops[hop].sent_bytes += u64::from(packet.len);
        if port.loss > 0.0 && self.rng.f64() < port.loss {
            route.meter.lost += 1;
            return;
        }
        cargo.segment.ce |= packet.ecn == Ecn::Marked;
        cargo.hop += 1;
        if cargo.hop < route.hops {
            port.wire.push_back(packet);
            return self.calendar.add(arrival, Event::Hop { link: link as u32 });
        }
        if route.has_lossy_line && self.rng.f64() < self.flows[cargo.flow as usize].line_loss {
            route.meter.lost += 1;
            return;
        }
        let waited = Nanos::from_micros(cargo.waited.into());
        self.groups[usize::from(route.group)].delays.record(waited);
        route.meter.waited += f64::from(cargo.waited) * 1e3;
        route.meter.arrived += 1;
        route.meter.marks += u32::from(cargo.segment.ce);
        if !route.tcp {
            return route.deliver(packet.len);
        }
        let drawn = arrival + route.way_back + Nanos(self.rng.u64(..=route.jitter));
        route.last_acknowledgement = drawn.max(route.last_acknowledgement + Nanos(1));
        let event = Event::Acknowledgement { socket: cargo.socket, segment: cargo.segment };
        self.calendar.add(route.last_acknowledgement, event);
    }

    /// Brings every link up to `now`, so that it can be read.
    pub fn catch_up(&mut self, now: Nanos) {
        for link in 0..self.ports.len() {
            self.serve(link, now);
            self.ports[link].pass_time(now);
        }
    }

    /// Does what the router's control thread does.
    pub fn adapt(&mut self, now: Nanos) {
        self.ports.iter_mut().for_each(|port| port.egress.adapt(now));
    }

    pub fn start_measuring(&mut self) {
        self.ports.iter_mut().for_each(Port::start_measuring);
        self.routes.iter_mut().for_each(|route| route.meter = FlowMeter::default());
        self.hops.iter_mut().for_each(|hop| hop.sent_bytes = 0);
        self.groups.fill(GroupMeter::new());
    }
}

impl Route {
    /// Counts a packet that is new to the receiver.
    #[inline]
    pub fn deliver(&mut self, bytes: u16) {
        self.delivered_bytes += u64::from(bytes);
        self.meter.goodput_bytes += u64::from(bytes);
    }
}
