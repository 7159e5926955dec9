//! No discipline winds up: after outages, stalls and changes of rate the link is full again.

#[allow(dead_code)]
mod rig;

use aqm::{DisciplineName, DropReason, Ecn, Nanos, Packet};
use rig::Rig;

const MILLISECOND: Nanos = Nanos::from_millis(1);
/// 1,000 bytes on the wire.
const LEN: u16 = 976;
const SMALL: u32 = 0x1234_5678;

/// Three floods at twice the rate in all, and a small flow of 20 packets a second.
struct Load {
    rig: Rig,
    settings: String,
    kbit: u64,
    credit: u64,
    rng: fastrand::Rng,
}

impl Load {
    fn new(settings: &str, kbit: u64, seed: u64) -> Self {
        let rig = Rig::new(&format!("{settings}\nrate = '{kbit}kbit'"));
        Self {
            rig,
            settings: settings.into(),
            kbit,
            credit: 0,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn set_rate(&mut self, kbit: u64) {
        self.kbit = kbit;
        self.rig.reconfigure(&format!("{}\nrate = '{kbit}kbit'", self.settings));
    }

    fn offer(&mut self, milli: u64) {
        self.credit += 2 * self.kbit;
        let floods = (0..self.credit / 8000).map(|_| self.rng.u32(1..=3).wrapping_mul(0x9e37_79b9));
        let mut burst: Vec<_> = floods.map(|flow| (flow, LEN, Ecn::NotCapable)).collect();
        self.credit %= 8000;
        if milli.is_multiple_of(50) {
            burst.insert(self.rng.usize(..=burst.len()), (SMALL, 100, Ecn::NotCapable));
        }
        self.rig.offer(burst);
    }

    /// Returns the link's use, and the share of the small flow that passed.
    fn run(&mut self, millis: u64) -> (f64, f64) {
        let sent: Vec<Packet<_>> = (0..millis)
            .flat_map(|milli| {
                self.offer(milli);
                self.rig.wait(MILLISECOND)
            })
            .collect();
        let bits = sent.iter().map(Packet::wire_bytes).sum::<u64>() * 8;
        let small = sent.iter().filter(|packet| packet.flow == SMALL).count();
        (bits as f64 / (self.kbit * millis) as f64, small as f64 / millis.div_ceil(50) as f64)
    }

    fn outage(&mut self, millis: u64) {
        for milli in 0..millis {
            self.rig.now += MILLISECOND;
            self.rig.egress.note_blocked(self.rig.now);
            self.offer(milli);
            if milli % 100 == 99 {
                let tuning = self.rig.egress.observe(self.rig.now).adapt();
                self.rig.egress.tune(&tuning);
            }
        }
        self.rig.egress.note_progress();
    }

    fn disturb(&mut self) {
        let millis = [30, 300, 3000][self.rng.usize(..3)];
        match self.rng.u8(..4) {
            0 => self.outage(millis),
            1 => _ = self.rig.wait(Nanos::from_millis(millis)),
            2 => _ = self.run(millis),
            _ => {
                let kbit = [400, 4000, 40_000][self.rng.usize(..3)];
                self.set_rate(kbit);
            }
        }
    }
}

#[test]
fn after_any_sequence_the_link_is_full_again_and_small_flows_pass() {
    let plain = DisciplineName::ALL.iter().map(|name| format!("discipline = '{name}'"));
    let mut failures = Vec::new();
    for settings in plain.chain(["diffserv = 'diffserv4'".to_owned()]) {
        let isolates =
            ["'fair'", "fq-codel", "diffserv"].iter().any(|name| settings.contains(name));
        for seed in 0..if isolates { 24 } else { 6 } {
            let mut disturbed = Load::new(&settings, 4000, seed);
            disturbed.run(3000);
            (0..12).for_each(|_| disturbed.disturb());
            disturbed.run(500);
            let (used, small) = disturbed.run(4000);
            // What the discipline does on a link that was left alone.
            let mut calm = Load::new(&settings, disturbed.kbit, seed);
            calm.run(if isolates { 500 } else { 10_000 });
            let (calm_used, calm_small) = calm.run(4000);
            let least_small = if isolates { 0.95 } else { calm_small / 2.0 - 0.1 };
            if used < 0.9 * calm_used || (isolates && used < 0.95) || small < least_small {
                failures.push(format!(
                    "{settings}, seed {seed}: {used} and {small}, against {calm_used} and {calm_small}"
                ));
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn a_hundredfold_change_is_followed_within_half_a_second_also_when_set_ten_times_a_second() {
    for name in ["fair", "fq-codel"] {
        for (from, to) in [(40_000, 400), (400, 40_000)] {
            let mut load = Load::new(&format!("discipline = '{name}'"), from, 1);
            load.run(5000);
            let tenths = (0..25).map(|_| {
                load.set_rate(to);
                load.run(100)
            });
            let later: Vec<_> = tenths.skip(5).collect();
            let mean = |of: fn(&(f64, f64)) -> f64| later.iter().map(of).sum::<f64>() / 20.0;
            let least = later.iter().map(|tenth| tenth.0).fold(1.0, f64::min);
            // A tenth of a second is five frames at the lower rate.
            assert!(mean(|tenth| tenth.0) >= 0.95 && least >= 0.79, "{name} to {to}: {later:?}");
            assert!(mean(|tenth| tenth.1) >= 0.95, "{name} to {to}: {later:?}");
        }
    }
}

#[test]
fn nothing_older_than_the_limit_outlives_an_outage_and_a_flow_is_whole_at_once() {
    for name in DisciplineName::ALL {
        let mut rig = Rig::new(&format!("discipline = '{name}'\nrate = '40Mbit'"));
        for milli in 0..4000 {
            let is_down = (1000..3000).contains(&milli);
            let dropped = rig.offer([(SMALL, 1226, Ecn::NotCapable)]);
            assert!(is_down || milli == 3000 || dropped.is_empty(), "{name} at {milli} ms");
            if is_down {
                rig.now += MILLISECOND;
                rig.egress.note_blocked(rig.now);
            } else {
                rig.egress.note_progress();
                let sent = rig.wait(MILLISECOND);
                assert!(sent.iter().all(|packet| packet.waited(rig.now) < Nanos::from_millis(100)));
            }
        }
        assert!(rig.egress.counters().dropped(DropReason::Stalled).packets > 1900, "{name}");
    }
}

#[test]
fn a_frame_that_started_at_a_low_rate_ends_at_the_new_one() {
    let mut rig = Rig::new("rate = '8kbit'");
    rig.offer([(SMALL, 1514, Ecn::NotCapable); 2]);
    assert_eq!(rig.wait(MILLISECOND).len(), 1);
    rig.reconfigure("rate = '100Mbit'");
    assert_eq!(rig.wait(Nanos::from_micros(200)).len(), 1);
}

#[test]
fn small_flows_lose_nothing_while_floods_start_on_a_short_queue() {
    let mut rig = Rig::new("rate = '4Mbit'\nlimit = 500");
    let flow = |number: u32| number.wrapping_mul(0x9e37_79b9);
    let (mut offered, mut sent) = (0, 0);
    for milli in 0..6000 {
        // Seven floods of 6.4 Mbit/s, and five flows of 28 kbit/s.
        let floods = (1..=7).filter(|_| milli % 5 != 0 && milli < 5000);
        let mut burst: Vec<_> = floods.map(|number| (flow(number), LEN, Ecn::NotCapable)).collect();
        if milli % 7 == 0 && milli < 5000 {
            burst.insert(
                milli % (burst.len() + 1),
                (flow(10 + milli as u32 % 5), 100, Ecn::NotCapable),
            );
            offered += 1;
        }
        rig.offer(burst);
        sent += rig.wait(MILLISECOND).iter().filter(|packet| packet.len == 100).count();
    }
    assert_eq!(sent, offered);
}
