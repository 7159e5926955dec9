//! MAY as a whole, under floods and a rough model of TCP.

mod rig;

use std::collections::VecDeque;

use aqm::{DropReason, Ecn, EgressConfig, Medium, Nanos, Rate, Value};
use rig::Rig;

const STEP: Nanos = Nanos::from_micros(250);
const LEN: u16 = 1226;
/// What 40 Mbit/s carries of those.
const PACKETS_A_SECOND: f64 = 4000.0;

fn parameter(rig: &Rig, name: &str) -> f64 {
    rig.egress.parameters().number(name).unwrap()
}

/// A window that grows by one each round trip, and halves on a drop or a mark.
struct Sender {
    rtt: Nanos,
    window: f64,
    slow_start: bool,
    in_flight: usize,
    recovers_at: Nanos,
    /// When each packet's fate will be known, and whether it signals congestion.
    feedback: VecDeque<(Nanos, bool)>,
}

impl Sender {
    /// How many packets to send now.
    fn poll(&mut self, now: Nanos) -> usize {
        while let Some(&(_, signal)) = self.feedback.front().filter(|(due, _)| *due <= now) {
            self.feedback.pop_front();
            self.in_flight -= 1;
            if !signal {
                self.window += if self.slow_start { 1.0 } else { 1.0 / self.window };
            } else if now >= self.recovers_at {
                (self.window, self.slow_start) = ((self.window / 2.0).max(1.0), false);
                self.recovers_at = now + self.rtt;
            }
        }
        let due = (self.window as usize).saturating_sub(self.in_flight);
        self.in_flight += due;
        due
    }
}

struct Network {
    rig: Rig,
    senders: Vec<Sender>,
    ecn: Ecn,
}

impl Network {
    /// Round trips run from 20 to 100 ms.
    fn new(flows: u64, ecn: Ecn, table: &str) -> Self {
        let sender = |index| Sender {
            rtt: Nanos::from_millis(20 + 80 * index / flows),
            window: 2.0,
            slow_start: true,
            in_flight: 0,
            recovers_at: Nanos::ZERO,
            feedback: VecDeque::new(),
        };
        let rig = Rig::new(&format!("rate = '40Mbit'\ndiscipline = 'may'\n[may]\n{table}"));
        Self { rig, senders: (0..flows).map(sender).collect(), ecn }
    }

    /// Each sender's share of the link, and last that of a flood at `flood` times the rate.
    fn run(&mut self, secs: u64, flood: usize) -> Vec<f64> {
        let (flooder, end) = (self.senders.len(), self.rig.now + Nanos::from_secs(secs));
        let mut shares = vec![0.0; flooder + 1];
        while self.rig.now < end {
            let now = self.rig.now;
            let due = self.senders.iter_mut().map(|sender| sender.poll(now)).chain([flood]);
            let burst = due.zip(0..).flat_map(|(due, flow)| vec![(flow, LEN, self.ecn); due]);
            let (dropped, sent) = (self.rig.offer(burst), self.rig.wait(STEP));
            for packet in &sent {
                shares[packet.flow as usize] += 1.0 / (PACKETS_A_SECOND * secs as f64);
            }
            let dropped = dropped.iter().map(|packet| (packet.flow, true));
            let sent = sent.iter().map(|packet| (packet.flow, packet.ecn == Ecn::Marked));
            for (flow, signal) in dropped.chain(sent) {
                if let Some(sender) = self.senders.get_mut(flow as usize) {
                    sender.feedback.push_back((now + sender.rtt, signal));
                }
            }
        }
        shares
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.rig.egress.counters().dropped(reason).packets
    }
}

fn jain(shares: &[f64]) -> f64 {
    let squares: f64 = shares.iter().map(|share| share * share).sum();
    shares.iter().sum::<f64>().powi(2) / (shares.len() as f64 * squares)
}

#[test]
fn the_defaults_fill_the_link_share_it_and_box_no_responsive_flow() {
    for (flows, idle_ticks) in [(8, 0), (24, 0), (8, 3000), (24, 3000)] {
        let mut network = Network::new(flows, Ecn::NotCapable, "");
        for _ in 0..idle_ticks {
            network.rig.wait(Nanos::from_millis(100));
        }
        network.run(5, 0);
        let losses = |network: &Network| {
            [DropReason::Overflow, DropReason::Policed].map(|reason| network.dropped(reason))
        };
        let after_slow_start = losses(&network);
        let used: f64 = network.run(15, 0).iter().sum();
        // Fairness waits until the drops of slow start have left the history.
        network.run(60, 0);
        let fairness = jain(&network.run(60, 0)[..flows as usize]);
        assert!(used > 0.95 && fairness > 0.95, "{flows} flows: {used} used, Jain {fairness}");
        assert_eq!(losses(&network), after_slow_start);
    }
}

#[test]
fn marks_do_the_work_of_drops() {
    let mut network = Network::new(16, Ecn::Capable, "");
    network.run(10, 0);
    let before = *network.rig.egress.counters();
    let shares = network.run(20, 0);
    let after = network.rig.egress.counters();
    assert_eq!(after.all_dropped(), before.all_dropped());
    assert!(after.marks > before.marks + 100);
    assert!(jain(&shares[..16]) > 0.93, "{shares:?}");
}

#[test]
fn the_box_catches_polices_and_releases_a_flood() {
    for ecn in [Ecn::NotCapable, Ecn::Capable] {
        let mut network = Network::new(16, ecn, "");
        network.run(10, 0);
        network.run(15, 2);
        assert_eq!(parameter(&network.rig, "boxed"), 1.0);
        let shares = network.run(20, 2);
        let (flood, mean) = (shares[16], shares[..16].iter().sum::<f64>() / 16.0);
        assert!((0.8..1.25).contains(&(flood / mean)), "{flood} against {mean}");
        assert!(mean * 17.0 > 0.88 && jain(&shares[..16]) > 0.93, "{shares:?}");
        network.run(3, 0);
        assert_eq!(parameter(&network.rig, "boxed"), 0.0);
    }
}

#[test]
fn a_lone_flood_keeps_the_link_and_yields_to_newcomers() {
    let mut network = Network::new(4, Ecn::NotCapable, "");
    for _ in 0..40_000 {
        network.rig.offer([(4, LEN, Ecn::NotCapable); 2]);
        network.rig.wait(STEP);
    }
    assert!(network.dropped(DropReason::Policed) > 30_000);
    assert!(network.rig.egress.counters().sent.packets > 38_000);
    network.run(20, 2);
    let shares = network.run(10, 2);
    assert!(shares[4] < 0.3, "{shares:?}");
}

#[test]
fn the_box_can_be_turned_off() {
    let mut network = Network::new(4, Ecn::NotCapable, "penalty_box = false");
    network.run(5, 2);
    assert!(network.dropped(DropReason::Early) > 1000);
    assert_eq!(network.dropped(DropReason::Policed), 0);
}

#[test]
fn min_load_decides_whether_a_light_load_is_compared() {
    for (settings, ecn, drops, marks) in [
        ("[may]", Ecn::NotCapable, false, false),
        ("[may]\nmin_load = 0", Ecn::NotCapable, true, false),
        ("[may]\nmin_load = 0", Ecn::Capable, false, true),
        ("ecn = false\n[may]\nmin_load = 0", Ecn::Capable, true, false),
    ] {
        let mut rig = Rig::new(&format!("discipline = 'may'\n{settings}\nlist = 300\nh = 20"));
        // All before the first tick.
        for _ in 0..100 {
            rig.offer([(1, LEN, ecn)]);
            rig.drain();
        }
        let counters = rig.egress.counters();
        assert_eq!((counters.all_dropped().packets > 0, counters.marks > 0), (drops, marks));
    }
}

#[test]
fn new_settings_keep_what_was_learnt_unless_they_name_a_new_h() {
    let settings = |table| format!("rate = '40Mbit'\ndiscipline = 'may'\n[may]\n{table}");
    let mut network = Network::new(8, Ecn::NotCapable, "");
    network.run(10, 2);
    let rig = &mut network.rig;
    let learnt = parameter(rig, "h");
    rig.reconfigure(&settings("list = 900\nsimd = 'portable'"));
    assert_eq!(["h", "list", "boxed"].map(|name| parameter(rig, name)), [learnt, 900.0, 1.0]);
    assert!(rig.egress.parameters().iter().any(|it| it == ("simd", Value::Text("portable"))));
    rig.reconfigure(&settings("h = 7\npenalty_box = false"));
    assert_eq!(["h", "boxed"].map(|name| parameter(rig, name)), [7.0, 0.0]);
}

#[test]
fn a_value_out_of_range_is_refused_by_its_key() {
    for line in ["list = 1", "h = 0", "h = nan", "history = 1", "min_load = 2", "threshold = '1s'"]
    {
        let config: EgressConfig = toml::from_str(&format!("[may]\n{line}")).unwrap();
        let invalid = config.check(Medium::Ideal(Rate(1_000_000))).unwrap_err();
        assert_eq!(invalid.key, format!("may.{}", line.split(' ').next().unwrap()));
    }
}
