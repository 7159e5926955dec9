//! A port that is split over workers keeps one rate, one limit, one order and one fairness.

use aqm::{
    Burst, DisciplineName, DropReason, Egress, EgressConfig, Medium, Nanos, Observation, Rate,
};

const TURN: Nanos = Nanos::from_micros(50);
/// 1,000 bytes on the wire.
const LEN: u16 = 976;

fn parts(settings: &str, workers: usize, now: Nanos) -> Vec<Egress<Tag>> {
    let config: EgressConfig = toml::from_str(settings).unwrap();
    let medium = Medium::Ethernet(Rate(10_000_000_000));
    Egress::split(&config, medium, usize::MAX, workers, 1, now).unwrap()
}

#[derive(Clone, Copy, Debug)]
struct Tag {
    flow: usize,
    serial: u64,
    arrived: Nanos,
}

/// Workers that take turns. It panics if a packet is lost or reordered, or if a part allocates.
struct Port {
    parts: Vec<Egress<Tag>>,
    now: Nanos,
    /// A bit for each worker that has lost its core.
    stalled: u64,
    offered: u64,
    dropped: u64,
    sent: Vec<(Nanos, Tag)>,
    last_sent: Vec<u64>,
    burst: Box<Burst<Tag>>,
}

impl Port {
    fn new(settings: &str, workers: usize) -> Self {
        Self {
            parts: parts(settings, workers, Nanos::ZERO),
            now: Nanos::ZERO,
            stalled: 0,
            offered: 0,
            dropped: 0,
            sent: Vec::new(),
            last_sent: vec![0; 1 << 10],
            burst: Box::default(),
        }
    }

    fn offer(&mut self, worker: usize, flows: impl IntoIterator<Item = usize>) {
        if self.stalled >> worker & 1 == 1 {
            return;
        }
        for flow in flows {
            self.offered += 1;
            let hash = fastrand::Rng::with_seed(flow as u64).u32(..);
            self.burst.push(Tag { flow, serial: self.offered, arrived: self.now }, hash, LEN, 0);
        }
        let (part, mut has_bypassed) = (&mut self.parts[worker], false);
        let offer = || has_bypassed = part.offer(&mut self.burst, self.now, true, |_| {});
        assert_eq!(allocation_counter::measure(offer).count_total, 0);
        self.dropped += part.dropped().count() as u64;
        let left: Vec<_> = self.burst.handles.drain(..).collect();
        if has_bypassed { self.note_sent(left) } else { self.dropped += left.len() as u64 }
    }

    fn note_sent(&mut self, tags: Vec<Tag>) {
        for tag in tags {
            assert!(std::mem::replace(&mut self.last_sent[tag.flow], tag.serial) < tag.serial);
            self.sent.push((self.now, tag));
        }
    }

    fn turn(&mut self, span: Nanos) {
        let period = |time: Nanos| time.0 / Observation::PERIOD.0;
        let ticks = period(self.now + span) > period(self.now);
        self.now += span;
        if ticks {
            let observations = self.parts.iter_mut().map(|part| part.observe(self.now));
            let tuning = observations.reduce(Observation::merge).unwrap().adapt();
            self.parts.iter_mut().for_each(|part| part.tune(&tuning));
        }
        for worker in (0..self.parts.len())
            .filter(|worker| self.stalled >> worker & 1 == 0)
            .collect::<Vec<_>>()
        {
            let mut sent = Vec::new();
            // The express lane and the FIFO leave in separate calls.
            for _ in 0..2 {
                self.parts[worker].dequeue(self.now, usize::MAX, |packet| sent.push(packet.handle));
            }
            self.dropped += self.parts[worker].dropped().count() as u64;
            self.note_sent(sent);
        }
        assert_eq!(self.offered, self.dropped + self.sent.len() as u64 + self.backlog());
    }

    /// Calls `load` in each turn of `span`, and returns what was sent in that time.
    fn run(&mut self, span: Nanos, mut load: impl FnMut(&mut Self, usize)) -> Vec<(Nanos, Tag)> {
        let before = self.sent.len();
        for turn in 0..(span.0 / TURN.0) as usize {
            load(self, turn);
            self.turn(TURN);
        }
        self.sent[before..].to_vec()
    }

    fn backlog(&self) -> u64 {
        self.parts.iter().map(|part| part.backlog().packets).sum()
    }

    fn reconfigure(&mut self, settings: &str) {
        let fresh = parts(settings, self.parts.len(), self.now);
        for (part, mut fresh) in self.parts.iter_mut().zip(fresh) {
            let change = || part.reconfigure(&mut fresh, self.now);
            assert_eq!(allocation_counter::measure(change).count_total, 0);
        }
    }
}

/// One flow on worker 0 and 30 on worker 1, each at 20 Mbit/s.
fn uneven(port: &mut Port, turn: usize) {
    port.offer(0, turn.is_multiple_of(8).then_some(0));
    port.offer(1, (1..=30).filter(|flow| (flow + turn).is_multiple_of(8)));
}

fn count(sent: &[(Nanos, Tag)], flow: usize) -> f64 {
    sent.iter().filter(|(_, tag)| tag.flow == flow).count() as f64
}

#[test]
fn the_rate_is_true_to_one_percent_with_any_number_of_workers() {
    let mut rng = fastrand::Rng::with_seed(1);
    for rate in [1, 40, 1_000, 10_000, 100_000].map(|mbit| Rate(mbit * 1_000_000)) {
        for workers in [2, 16] {
            let settings = format!("discipline = 'droptail'\nrate = '{rate}'\nlimit = 1000");
            let (mut port, frame_time) = (Port::new(&settings, workers), rate.time_for(1000));
            while port.sent.len() < 20_000 {
                let worker = rng.usize(..workers);
                port.offer(worker, std::iter::repeat_n(worker, rng.usize(20..=64)));
                port.turn(Nanos(rng.u64(..=(frame_time.0 * 20).min(3_000_000))));
            }
            let share = port.sent.len() as f64 * 1000.0 / rate.bytes_in(port.now);
            assert!((share - 1.0).abs() < 0.01, "{rate} on {workers}: {share}");
        }
    }
}

#[test]
fn packets_leave_in_the_order_of_one_fifo_and_keep_to_one_limit() {
    for limit in ["400", "'400kB'"] {
        let mut port =
            Port::new(&format!("discipline = 'droptail'\nrate = '80Mbit'\nlimit = {limit}"), 4);
        let sent = port.run(Nanos::from_secs(1), |port, turn| {
            port.offer(turn * turn % 7 % 4, [turn * turn % 7 % 4]);
            assert!(port.backlog() <= 401);
        });
        assert!(port.backlog() >= 398);
        assert!(sent.is_sorted_by_key(|(_, tag)| tag.serial));
    }
}

#[test]
fn an_idle_link_saves_up_one_millisecond_in_all() {
    let mut port = Port::new("discipline = 'droptail'\nrate = '800Mbit'", 4);
    // Light traffic leaves each worker holding credit.
    port.run(Nanos::from_millis(50), |port, turn| port.offer(turn % 4, [turn % 4]));
    port.turn(Nanos::from_millis(2));
    let before = port.sent.len();
    (0..4).for_each(|worker| port.offer(worker, [worker; 64]));
    port.turn(Nanos::ZERO);
    assert!((70..=104).contains(&(port.sent.len() - before)), "{}", port.sent.len() - before);
}

#[test]
fn a_stalled_worker_costs_only_its_own_flows_and_ends_in_no_burst() {
    for settings in ["", "discipline = 'droptail'", "discipline = 'droptail'\nlimit = 500"] {
        let mut port = Port::new(&format!("rate = '80Mbit'\n{settings}"), 2);
        // Each worker has 15 flows, which could fill the link by themselves.
        let load = |port: &mut Port, turn: usize| {
            for worker in [turn % 2, 1 - turn % 2] {
                port.offer(worker, [worker * 15 + turn % 15]);
            }
        };
        port.run(Nanos::from_secs(8), load);
        let of_first = |sent: &[(Nanos, Tag)]| sent.iter().filter(|(_, tag)| tag.flow < 15).count();
        let before = port.run(Nanos::from_millis(50), load);
        port.stalled = 0b10;
        let during = port.run(Nanos::from_millis(50), load);
        port.stalled = 0;
        let after = port.run(Nanos::from_millis(200), load);
        assert!(of_first(&during) * 100 >= of_first(&before) * 95, "{settings}");
        // Ten packets a millisecond, and the four milliseconds that a late worker may make up.
        let times: Vec<_> = during.iter().chain(&after).map(|(time, _)| *time).collect();
        for run in [42, 100, 500] {
            let shortest = times.windows(run + 1).map(|times| times[run] - times[0]).min().unwrap();
            assert!(
                shortest >= Nanos::from_micros(100 * (run as u64 - 41)),
                "{settings}: {shortest}"
            );
        }
    }
}

#[test]
fn under_fair_a_flow_gets_its_share_whichever_worker_it_is_on() {
    let mut port = Port::new("rate = '80Mbit'", 3);
    port.run(Nanos::from_secs(6), uneven);
    let sent = port.run(Nanos::from_secs(6), |port, turn| {
        uneven(port, turn);
        port.offer(2, turn.is_multiple_of(2000).then_some(31));
    });
    for flow in 0..=30 {
        let share = count(&sent, flow) / (60_000.0 / 31.0);
        assert!((share - 1.0).abs() < 0.05, "flow {flow}: {share}");
    }
    let probes = sent.iter().filter(|(_, tag)| tag.flow == 31);
    assert!(probes.clone().all(|(time, tag)| *time - tag.arrived <= TURN + TURN));
    assert!(probes.count() == 60 && port.backlog() > 10 && sent.len() <= 60_010);
}

#[test]
fn every_discipline_treats_flows_on_uneven_workers_as_it_does_on_one() {
    for &name in DisciplineName::ALL {
        let settings = format!("rate = '80Mbit'\ndiscipline = '{name}'");
        let config: EgressConfig = toml::from_str(&settings).unwrap();
        if config.needs_one_owner().is_some() {
            assert!(["codel", "fq-codel"].contains(&name.as_str()));
            continue;
        }
        let [one, two] = [0, 1].map(|other| {
            let (mut port, mut rng) = (Port::new(&settings, 2), fastrand::Rng::with_seed(1));
            // Flow 0 sends twice what each of the others does, and all at 1.1 times the rate. Near a
            // loss of a quarter, chance decides whether MAY boxes every flow or none.
            let mut load = |port: &mut Port, _| {
                let flow = rng.usize(..=31).saturating_sub(1);
                port.offer(if flow == 0 { 0 } else { other }, (rng.f64() < 0.55).then_some(flow));
            };
            port.run(Nanos::from_secs(20), &mut load);
            let overflows = |port: &Port| -> u64 {
                port.parts
                    .iter()
                    .map(|part| part.counters().dropped(DropReason::Overflow).packets)
                    .sum()
            };
            let before = overflows(&port);
            let sent = port.run(Nanos::from_secs(10), &mut load);
            let waited =
                sent.iter().map(|(time, tag)| (*time - tag.arrived).as_secs_f64()).sum::<f64>();
            let overflowed = (overflows(&port) - before) as f64 / 110_000.0;
            (count(&sent, 0), sent.len() as f64, waited * 1e3 / sent.len() as f64, overflowed)
        });
        let is_near = |one: f64, two: f64, slack: f64| (one - two).abs() <= slack;
        assert!(
            is_near(one.0, two.0, 0.07 * one.0)
                && is_near(one.1, two.1, 0.01 * one.1)
                && is_near(one.2, two.2, 1.0 + 0.15 * one.2)
                && is_near(one.3, two.3, 0.03),
            "{name}: {one:?} against {two:?}"
        );
    }
}

#[test]
fn changes_of_rate_keep_the_workers_in_turn_and_grant_no_burst() {
    let settings = |mbit| format!("discipline = 'droptail'\nrate = '{mbit}Mbit'\nlimit = 400");
    let mut port = Port::new(&settings(8), 2);
    let load = |port: &mut Port, turn: usize| port.offer(turn / 7 % 2, [turn / 7 % 2]);
    let mut allowed = 0;
    for mbit in [8, 80, 1, 16, 2, 40, 8, 8, 8, 1].repeat(3) {
        port.reconfigure(&settings(mbit));
        port.run(Nanos::from_millis(80), load);
        allowed += mbit * 10;
    }
    assert!(port.sent.len().abs_diff(allowed) <= 4, "{} of {allowed}", port.sent.len());
    assert!(port.sent.is_sorted_by_key(|(_, tag)| tag.serial));
}

#[test]
fn one_owner_takes_over_the_packets_of_every_part() {
    let mut port = Port::new("discipline = 'droptail'\nrate = '80Mbit'\nlimit = 300", 2);
    port.run(Nanos::from_millis(50), uneven);
    let (mut adopted, backlog) = (Vec::new(), port.backlog());
    port.parts[1].flush(|packet| adopted.push(packet));
    let config = toml::from_str("discipline = 'fq-codel'\nrate = '80Mbit'\nlimit = 10").unwrap();
    let mut whole = Egress::new(&config, Medium::Ethernet(Rate(1000)), 1, port.now).unwrap();
    whole.adopt(adopted, 300);
    port.parts[0].reconfigure(&mut whole, port.now);
    let dropped = port.dropped;
    assert!(backlog > 290 && port.parts[0].backlog().packets == backlog);
    port.run(Nanos::from_millis(40), |_, _| {});
    assert_eq!((port.backlog(), port.dropped), (0, dropped));
}
