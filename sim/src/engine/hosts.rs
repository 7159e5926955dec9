//! The senders: opens connections, runs their timers, and hands their packets to the network.

use std::collections::VecDeque;

use aqm::{Nanos, Packet};
use fastrand::Rng;

use super::Event;
use super::network::Network;
use super::port::Cargo;
use super::udp::{self, Pacer};
use crate::tcp::{Connection, Segment};
use crate::{Scenario, Tcp, Traffic, Transfers, Udp};

const SYN_BYTES: u16 = 40;
/// An overloaded link lets short connections pile up. Past this many, new ones count as unfinished.
const MAX_SOCKETS: usize = 1_000_000;
const NEVER: Nanos = Nanos(u64::MAX);

struct Socket {
    connection: Connection,
    /// The one timer event that counts. A deadline that moves later waits for it, and costs nothing.
    alarm: Nanos,
    flow: u32,
    /// Tells this connection from all others.
    ports: u32,
    size: u16,
    class: u8,
    /// When a short connection opened, until it finishes.
    opened: Option<Nanos>,
}

pub(super) struct Hosts<'a> {
    scenario: &'a Scenario,
    sockets: Vec<Socket>,
    /// The sockets of finished connections, oldest first.
    free: VecDeque<u32>,
    connections: u32,
    pacers: Vec<Pacer>,
    outbox: Vec<Segment>,
    /// Apart from the network's, so that every discipline meets the same traffic for a seed.
    rng: Rng,
}

impl<'a> Hosts<'a> {
    pub fn new(scenario: &'a Scenario, network: &mut Network<'_>) -> Self {
        let mut pacers = vec![Pacer::default(); scenario.flows.len()];
        for (index, flow) in scenario.flows.iter().enumerate() {
            let rng = &mut network.rng;
            let first = match &flow.traffic {
                // Senders are not all equally far from the first queue.
                Traffic::Bulk(_) => flow.start + Nanos(rng.u64(..=flow.rtt.0 / 2)),
                Traffic::Transfers(_, short) => flow.start + short.gap(rng),
                Traffic::Udp(udp) => {
                    let first;
                    (pacers[index], first) = Pacer::start(flow, udp, rng);
                    first
                }
            };
            network.calendar.add(first, Event::Send { flow: index as u32 });
        }
        let rng = Rng::with_seed(scenario.seed.rotate_left(32) ^ 1);
        let (sockets, free, outbox) = Default::default();
        Self { scenario, sockets, free, connections: 0, pacers, outbox, rng }
    }

    pub fn send(&mut self, flow: u32, now: Nanos, network: &mut Network<'_>) {
        let settings = &self.scenario.flows[flow as usize];
        if settings.stop.is_some_and(|stop| now >= stop) {
            return;
        }
        let next = match &settings.traffic {
            Traffic::Bulk(tcp) => {
                let socket = self.open(flow, tcp, None, now, network);
                let stop = settings.stop.into_iter();
                return stop.for_each(|stop| network.calendar.add(stop, Event::Stop { socket }));
            }
            Traffic::Transfers(tcp, short) => self.start_transfer(flow, tcp, short, now, network),
            Traffic::Udp(udp) => self.send_datagram(flow, udp, now, network),
        };
        network.calendar.add(next.max(now), Event::Send { flow });
    }

    /// Returns when the next one is due.
    fn send_datagram(
        &mut self,
        flow: u32,
        udp: &Udp,
        now: Nanos,
        network: &mut Network<'_>,
    ) -> Nanos {
        let (settings, pacer) =
            (&self.scenario.flows[flow as usize], &mut self.pacers[flow as usize]);
        let ports = if udp.spoof.is_some() { pacer.sent } else { 0 };
        let cargo =
            Cargo { flow, socket: 0, ports, segment: Segment::default(), waited: 0, hop: 0 };
        let size = udp::size(settings, udp, &mut self.rng);
        network.offer(Packet::of_class(cargo, 0, size, settings.traffic_class()), now);
        pacer.next(settings, udp, &mut self.rng)
    }

    /// Returns when the next one is due.
    fn start_transfer(
        &mut self,
        flow: u32,
        tcp: &Tcp,
        short: &Transfers,
        now: Nanos,
        network: &mut Network<'_>,
    ) -> Nanos {
        let settings = &self.scenario.flows[flow as usize];
        let bytes = short.size(&mut self.rng);
        let packets = (bytes / f64::from(settings.size)).ceil() as u32;
        network.groups[settings.group].transfers_started += 1;
        if self.sockets.len() - self.free.len() < MAX_SOCKETS {
            self.open(flow, tcp, Some(packets), now, network);
        }
        now + short.gap(&mut self.rng)
    }

    fn open(
        &mut self,
        flow: u32,
        tcp: &Tcp,
        packets: Option<u32>,
        now: Nanos,
        network: &mut Network<'_>,
    ) -> u32 {
        let settings = &self.scenario.flows[flow as usize];
        self.connections += 1;
        let mut socket = Socket {
            connection: Connection::new(settings, tcp, packets),
            alarm: NEVER,
            flow,
            ports: self.connections,
            size: settings.size,
            class: settings.traffic_class(),
            opened: packets.map(|_| now),
        };
        socket.connection.open(now, &mut self.outbox);
        let index = self.free.pop_front().unwrap_or(self.sockets.len() as u32);
        match self.sockets.get_mut(index as usize) {
            Some(finished) => *finished = socket,
            None => self.sockets.push(socket),
        }
        self.flush(index, now, network);
        index
    }

    pub fn stop(&mut self, socket: u32) {
        self.sockets[socket as usize].connection.stop();
    }

    #[inline]
    pub fn acknowledge(
        &mut self,
        index: u32,
        segment: Segment,
        now: Nanos,
        network: &mut Network<'_>,
    ) {
        let socket = &mut self.sockets[index as usize];
        if segment.connection != socket.ports as u16 || socket.connection.finished() {
            return;
        }
        if socket.connection.deliver(segment, now, &mut self.outbox) && segment.seq > 0 {
            network.routes[socket.flow as usize].deliver(socket.size);
        }
        if let Some(opened) = socket.opened.filter(|_| socket.connection.finished()) {
            self.free.push_back(index);
            if opened >= self.scenario.warm_up {
                let group = self.scenario.flows[socket.flow as usize].group;
                network.groups[group].completions.record(now - opened);
            }
        }
        self.flush(index, now, network);
    }

    pub fn check_timer(&mut self, index: u32, now: Nanos, network: &mut Network<'_>) {
        let socket = &mut self.sockets[index as usize];
        if socket.alarm != now {
            return;
        }
        socket.alarm = NEVER;
        if socket.connection.deadline().is_some_and(|deadline| deadline <= now) {
            socket.connection.time_out(now, &mut self.outbox);
            network.routes[socket.flow as usize].meter.timeouts += 1;
        }
        self.flush(index, now, network);
    }

    /// Sends what the connection has put in the outbox, and makes sure that its timer will be seen.
    #[inline]
    fn flush(&mut self, index: u32, now: Nanos, network: &mut Network<'_>) {
        let socket = &mut self.sockets[index as usize];
        let (flow, ports) = (socket.flow, socket.ports);
        for mut segment in self.outbox.drain(..) {
            segment.connection = ports as u16;
            let (size, class) = match segment.seq {
                0 => (SYN_BYTES, socket.class & !0b11),
                _ => (socket.size, socket.class),
            };
            let cargo = Cargo { flow, socket: index, ports, segment, waited: 0, hop: 0 };
            network.offer(Packet::of_class(cargo, 0, size, class), now);
        }
        if let Some(deadline) = socket.connection.deadline().filter(|&time| time < socket.alarm) {
            socket.alarm = deadline;
            network.calendar.add(deadline, Event::Timer { socket: index });
        }
    }
}
