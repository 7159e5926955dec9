//! AVQ, CoDel, PIE and their kin, each against what its paper or RFC says that it does.

mod avq;
mod codel;
mod fq_codel;
mod gkvq;
mod regulators;
#[path = "../rig/mod.rs"]
mod rig;

use aqm::{DropReason, Ecn, EgressConfig, Medium, Nanos, Packet, Rate};
use rig::Rig;

const MILLISECOND: Nanos = Nanos::from_millis(1);
/// The link of [`port`] sends one of these each millisecond.
const LEN: u16 = 1000;

/// 8 Mbit/s with no framing. `table` is the discipline's own.
fn settings(discipline: &str, limit: &str, table: &str) -> String {
    format!(
        "rate = '8Mbit'\noverhead = 0\nlimit = {limit}\ndiscipline = '{discipline}'\n\
         [{discipline}]\n{table}"
    )
}

fn port(discipline: &str, limit: &str, table: &str) -> Rig {
    Rig::new(&settings(discipline, limit, table))
}

fn parameter(rig: &Rig, name: &str) -> f64 {
    rig.egress.parameters().number(name).unwrap()
}

fn dropped(rig: &Rig, reason: DropReason) -> u64 {
    rig.egress.counters().dropped(reason).packets
}

/// Offers one flow at `load` times the rate for `millis`. Returns what was sent.
fn offer(rig: &mut Rig, load: f64, ecn: Ecn, millis: u32) -> Vec<Packet<usize>> {
    let due = |milli: u32| (f64::from(milli) * load) as usize;
    let mut sent = Vec::new();
    for milli in 0..millis {
        rig.offer(vec![(1, LEN, ecn); due(milli + 1) - due(milli)]);
        sent.extend(rig.wait(MILLISECOND));
    }
    sent
}

fn marked(packets: &[Packet<usize>]) -> usize {
    packets.iter().filter(|packet| packet.ecn == Ecn::Marked).count()
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected} ± {tolerance}");
}

fn refusal(discipline: &str, table: &str) -> aqm::Invalid {
    let config: EgressConfig = toml::from_str(&settings(discipline, "100", table)).unwrap();
    config.check(Medium::Ideal(Rate(8_000_000))).expect_err(table)
}

#[test]
fn a_bad_value_is_refused_by_its_key() {
    let cases: [(&str, &[&str]); 7] = [
        ("codel", &["target = '0ms'", "interval = '2ms'"]),
        ("fq-codel", &["queues = 0", "quantum = 0", "interval = '2ms'", "ce_threshold = '99s'"]),
        ("pie", &["target = '0ms'", "period = '1s'", "alpha = 0", "beta = nan", "mark_up_to = 2"]),
        ("pi", &["target = 100", "a = 0.1", "b = 0.1", "b = 0.2\na = 0.1", "flows = 0"]),
        ("rem", &["period = '0ms'", "phi = 1", "phi = 2", "gamma = -1", "alpha = 2"]),
        ("gkvq", &["theta = 0", "drop_above = 101"]),
        (
            "avq",
            &[
                "gamma = 1.1",
                "alpha = nan",
                "alpha = 1\nflows = 9",
                "rtt = '1s'",
                "flows = 9",
                "floor = 0",
                "buffer = '1B'",
                "red.max = 60\nbuffer = 50",
            ],
        ),
    ];
    for (discipline, tables) in cases {
        for table in tables {
            let key = table.split(' ').next().unwrap();
            assert_eq!(refusal(discipline, table).key, format!("{discipline}.{key}"));
        }
    }
}

#[test]
fn the_defaults_are_valid_at_any_rate_and_limit() {
    for discipline in ["codel", "fq-codel", "pie", "pi", "rem", "gkvq", "avq"] {
        for rate in [1_000, 1_000_000, 1_600_000_000_000] {
            for limit in ["1", "4000000", "'1500B'", "'60s'"] {
                let text = format!("discipline = '{discipline}'\nlimit = {limit}");
                let config: EgressConfig = toml::from_str(&text).unwrap();
                assert_eq!(config.check(Medium::Ethernet(Rate(rate))), Ok(()), "{text} at {rate}");
            }
        }
    }
}

#[test]
fn a_reload_keeps_what_was_learnt_even_in_another_unit() {
    for discipline in ["codel", "pie", "pi", "rem", "avq"] {
        let mut rig = port(discipline, "100", "");
        offer(&mut rig, 1.5, Ecn::Capable, 3000);
        let adapted = |rig: &Rig| rig.egress.parameters().iter().next();
        let learnt = adapted(&rig);
        assert_ne!(learnt, adapted(&port(discipline, "100", "")), "{discipline}");
        rig.reconfigure(&settings(discipline, "'200kB'", ""));
        assert_eq!(adapted(&rig), learnt, "{discipline}");
    }
}
