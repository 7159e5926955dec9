//! Pairs each packet's departure from its sender with its arrival at the receiver.

use std::collections::HashMap;
use std::mem;
use std::ops::Range;

use aqm::{Link, Nanos};
use hdrhistogram::Histogram;
use sim::{PlanMeter, Traffic};

use super::Experiment;
use super::experiment::{encapsulation_len, tcp};
use super::frame::{Identity, Packet};
use super::stream::Stream;

/// A packet that has not arrived after this long may be forgotten, and so counts as lost.
const MEMORY: Nanos = Nanos::from_secs(10);
/// The lateness that the router's shaper makes up afterwards.
const SHAPER_CREDIT: Nanos = Nanos::from_millis(4);
const MAX_STEPS: u64 = 1000;
const ETHERNET_HEADER: u16 = 14;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mean {
    sum: f64,
    pub count: u64,
}

impl Mean {
    pub fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1;
    }

    pub fn value(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

/// One flow's entries.
#[derive(Clone, Default)]
pub(super) struct Account {
    is_tcp: bool,
    is_bulk: bool,
    group: usize,
    /// The bytes of a frame that come before IP.
    link_header: u16,
    /// Packets that left during the measurement.
    pub sent: u64,
    /// The delays of those that arrived.
    pub delay_ms: Mean,
    /// Those that arrived with a congestion mark.
    pub marked: u64,
    /// New payload that arrived during the measurement.
    pub payload: u64,
    /// What the shaper charged for all that arrived during the measurement.
    pub charged: u64,
    /// New payload in each step of the whole run.
    pub payload_by_step: Vec<u64>,
}

pub(super) struct Ledger {
    link: Link,
    measured: Range<Nanos>,
    /// The resolution of the time series.
    pub step: Nanos,
    pub accounts: Vec<Account>,
    pub plans: PlanMeter,
    pub bulk_delay_us: Histogram<u64>,
    pub delay_us_by_group: Vec<Histogram<u64>>,
    pub bulk_delay_ms_by_step: Vec<Mean>,
    /// How long, during the measurement, the link sent nothing though packets were waiting.
    pub stalled: Nanos,
    /// All new payload so far.
    pub delivered: u64,
    pub last_arrival: Nanos,
    /// Departure times, in two generations so that lost packets are forgotten in bulk.
    in_flight: [HashMap<Identity, Nanos>; 2],
    next_generation: Nanos,
    streams: HashMap<(usize, u16), Stream>,
    /// When a link that never rests would have finished with the last arrival.
    link_free: Nanos,
}

impl Ledger {
    pub fn new(Experiment { scenario, link, .. }: &Experiment) -> Self {
        let step = Nanos(scenario.duration.0 / MAX_STEPS).max(scenario.sample);
        let steps = (scenario.duration.0 / step.0) as usize;
        let accounts = scenario.flows.iter().map(|flow| Account {
            is_tcp: tcp(flow).is_some(),
            is_bulk: matches!(flow.traffic, Traffic::Bulk(_)) && !flow.l4s,
            group: flow.group,
            link_header: ETHERNET_HEADER + encapsulation_len(flow),
            payload_by_step: vec![0; steps],
            ..Account::default()
        });
        let histogram = Histogram::new(3).expect("three digits are allowed");
        Self {
            link: *link,
            measured: scenario.warm_up..scenario.duration,
            step,
            accounts: accounts.collect(),
            plans: PlanMeter::new(scenario),
            delay_us_by_group: vec![histogram.clone(); scenario.groups.len()],
            bulk_delay_us: histogram,
            bulk_delay_ms_by_step: vec![Mean::default(); steps],
            stalled: Nanos::ZERO,
            delivered: 0,
            last_arrival: Nanos::ZERO,
            in_flight: Default::default(),
            next_generation: MEMORY,
            streams: HashMap::new(),
            link_free: Nanos::ZERO,
        }
    }

    pub fn departed(&mut self, time: Nanos, packet: &Packet) {
        let Some(account) = self.accounts.get_mut(packet.identity.flow) else { return };
        if time >= self.next_generation {
            self.in_flight[1] = mem::take(&mut self.in_flight[0]);
            self.next_generation = time + MEMORY;
        }
        // The resets that answer a closed connection's ACKs can be alike, and carry nothing.
        if packet.payload > 0 || packet.opens_connection {
            account.sent += u64::from(self.measured.contains(&time));
            self.in_flight[0].insert(packet.identity, time);
        }
    }

    pub fn arrived(&mut self, time: Nanos, packet: &Packet) {
        let flow = packet.identity.flow;
        let Some(account) = self.accounts.get(flow) else { return };
        let charge = u64::from(self.link.charge(account.link_header + packet.ip_len));
        let new = if account.is_tcp { self.new_bytes(packet) } else { packet.payload.into() };
        let departure = self.in_flight.iter_mut().find_map(|map| map.remove(&packet.identity));
        self.follow_link(departure.unwrap_or(time), time, charge);
        self.plans.note(flow, charge as u16, time, time - departure.unwrap_or(time));
        self.delivered += new;
        self.last_arrival = time;

        let (account, step) = (&mut self.accounts[flow], (time.0 / self.step.0) as usize);
        if let Some(payload) = account.payload_by_step.get_mut(step) {
            *payload += new;
        }
        if self.measured.contains(&time) {
            account.payload += new;
            account.charged += charge;
        }

        let Some(departure) = departure else { return };
        let delay = time - departure;
        if account.is_bulk
            && let Some(mean) = self.bulk_delay_ms_by_step.get_mut(step)
        {
            mean.add(delay.as_secs_f64() * 1e3);
        }
        if self.measured.contains(&departure) {
            account.delay_ms.add(delay.as_secs_f64() * 1e3);
            account.marked += u64::from(packet.marked);
            self.delay_us_by_group[account.group] += delay.0 / 1000;
            if account.is_bulk {
                self.bulk_delay_us += delay.0 / 1000;
            }
        }
    }

    fn new_bytes(&mut self, packet: &Packet) -> u64 {
        let Identity { flow, source_port, sequence, .. } = packet.identity;
        if packet.opens_connection {
            self.streams.insert((flow, source_port), Stream::new(sequence.wrapping_add(1)));
            return 0;
        }
        let stream = self.streams.entry((flow, source_port));
        stream.or_insert_with(|| Stream::new(sequence)).add(sequence, packet.payload)
    }

    /// Compares an arrival with the time at which a link that never rests would have sent it.
    fn follow_link(&mut self, departure: Nanos, arrival: Nanos, charge: u64) {
        let due = self.link_free.max(departure).min(arrival);
        let lost = arrival - due - SHAPER_CREDIT;
        if self.measured.contains(&arrival) {
            self.stalled += lost;
        }
        self.link_free = due + lost + self.link.rate().time_for(charge);
    }
}

#[cfg(test)]
mod tests {
    use sim::{Changes, Source};

    use super::*;

    /// A full frame takes a millisecond. The second second is measured.
    const SCENARIO: &str = "duration = '2s'\nwarm_up = '1s'\n\
        link = [{ from = 'a', to = 'b', egress.rate = '12.304Mbit' }]\n\
        flow = [{ path = ['a', 'b'], kind = 'cubic', rtt = '10ms', size = 1514 }]";

    /// Each packet is its segment's number, and the milliseconds at which it left and arrived.
    fn ledger(packets: impl IntoIterator<Item = (u32, u64, Option<u64>)>) -> Ledger {
        let source = Source::new("test", SCENARIO);
        let mut ledger = Ledger::new(&Experiment::new(&source, &Changes::default(), None).unwrap());
        for (ip_id, (segment, left, arrived)) in (0..).zip(packets) {
            let identity = Identity { flow: 0, source_port: 1, ip_id, sequence: segment * 1448 };
            let packet = Packet {
                identity,
                ip_len: 1500,
                payload: 1448,
                opens_connection: false,
                marked: false,
            };
            ledger.departed(Nanos::from_millis(left), &packet);
            arrived.inspect(|&time| ledger.arrived(Nanos::from_millis(time), &packet));
        }
        ledger
    }

    #[test]
    fn data_held_behind_a_loss_counts_when_it_arrives_and_only_once() {
        let warm_up = [(0, 900, Some(901)), (1, 901, None), (2, 902, Some(903))];
        let measured = [(1, 1100, None), (1, 1200, Some(1202)), (2, 1201, Some(1205))];
        let account = &ledger(warm_up.into_iter().chain(measured)).accounts[0];
        assert_eq!((account.payload, account.sent, account.delay_ms.count), (1448, 3, 2));
        assert!((account.delay_ms.value().unwrap() - 3.0).abs() < 1e-9);
    }

    #[test]
    fn only_a_link_that_rests_with_packets_waiting_has_stalled() {
        let stalled_ms = |times: fn(u64) -> (u64, u64)| {
            let packets = (0..100).map(|n| (n as u32, 1000 + times(n).0, Some(1000 + times(n).1)));
            (ledger(packets).stalled.as_secs_f64() * 1e3).round()
        };
        assert_eq!(stalled_ms(|n| (0, n)), 0.0, "a long queue at full speed");
        assert_eq!(stalled_ms(|n| (n * 9, n * 9)), 0.0, "little traffic");
        assert_eq!(stalled_ms(|n| (0, if n < 50 { n } else { n + 30 })), 26.0, "one pause");
        assert_eq!(stalled_ms(|n| (0, n * 2)), 95.0, "half speed");
    }
}
