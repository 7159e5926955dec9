//! How RED, CHOKe, FI-RED, MLC and CC behave, seen from outside.

mod choke;
mod fi_red;
mod power_drop;
mod red;
#[path = "../rig/mod.rs"]
mod rig;

use aqm::{Ecn, EgressConfig, Medium, Nanos, Packet, Rate};
use rig::Rig;

const MILLISECOND: Nanos = Nanos::from_millis(1);

/// A link that sends a 1000-byte packet each millisecond.
fn settings(discipline: &str, limit: &str, keys: &str) -> String {
    format!(
        "rate = '8Mbit'\noverhead = 0\nlimit = {limit}\ndiscipline = '{discipline}'\n{discipline} = {{ {keys} }}"
    )
}

fn rig(discipline: &str, limit: &str, keys: &str) -> Rig {
    Rig::new(&settings(discipline, limit, keys))
}

/// A packet of the flow with this number.
fn packet(flow: u32, ecn: Ecn) -> (u32, u16, Ecn) {
    (fastrand::Rng::with_seed(u64::from(flow) << 8).u32(..), 1000, ecn)
}

fn plain(flow: u32) -> (u32, u16, Ecn) {
    packet(flow, Ecn::NotCapable)
}

/// Sends until at most `length` packets wait, and returns what left.
fn send_down_to(rig: &mut Rig, length: u64) -> Vec<Packet<usize>> {
    let mut sent = Vec::new();
    while rig.egress.backlog().packets > length {
        sent.extend(rig.wait(rig.egress.next_departure().unwrap() - rig.now));
    }
    sent
}

fn parameter(rig: &Rig, name: &str) -> f64 {
    rig.egress.parameters().number(name).unwrap()
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured} is not {expected}");
}

#[test]
fn a_bad_key_is_named() {
    for (discipline, keys, key) in [
        ("red", "min = 30, max = 30", "max"),
        ("red", "max = 101", "max"),
        ("red", "min = 100", "min"),
        ("red", "max_p = 0", "max_p"),
        ("red", "weight = nan", "weight"),
        ("choke", "min = '1s'", "min"),
        ("choke", "candidates = 0", "candidates"),
        ("choke", "regions = 17", "regions"),
        ("choke", "regions = 8, candidates = 2", "candidates"),
        ("choke", "variant = 'back', regions = 8", "regions"),
        ("choke", "variant = 'front', candidates = 2", "candidates"),
        ("fi-red", "nu = 0", "nu"),
        ("fi-red", "table = 0", "table"),
        ("mlc", "index = 0", "index"),
        ("mlc", "index = 1, h = 2", "h"),
        ("mlc", "sampling = 'queue', h = 1e6", "h"),
        ("mlc", "sampling = 'queue', mode = 'bytes'", "mode"),
        ("mlc", "target = 1", "target"),
        ("cc", "rho = nan", "rho"),
        ("cc", "window = '1ms'", "window"),
    ] {
        let config: EgressConfig = toml::from_str(&settings(discipline, "100", keys)).unwrap();
        let invalid = config.check(Medium::Ideal(Rate(1_000_000))).unwrap_err();
        assert_eq!(invalid.key, format!("{discipline}.{key}"), "{keys}");
    }
}

/// The shared property tests run each discipline's defaults. These are the other paths.
#[test]
fn every_variant_accounts_for_every_packet_through_bursts_and_reloads() {
    let variants = [
        ("choke", "min = 0, weight = 0.001"),
        ("choke", "min = 0, weight = 0.001, candidates = 2"),
        ("choke", "min = 0, weight = 0.001, regions = 16"),
        ("choke", "min = 0, max = 300, max_p = 1e-9, candidates = 32"),
        ("choke", "min = 0, variant = 'front'"),
        ("choke", "min = 0, variant = 'back', candidates = 5"),
        ("red", "min = 0, weight = 1, gentle = false, wait = false"),
        ("fi-red", "weight = 0.001, nu = 1, table = 1"),
        ("mlc", "index = 1, h = 0.5"),
        ("mlc", "index = 40, mode = 'bytes'"),
        ("mlc", "index = 3, sampling = 'queue', h = 5"),
        ("cc", "index = 40, label = 'write'"),
        ("cc", "index = 1, label = 'read'"),
    ];
    let (mut rng, mut rig) = (fastrand::Rng::with_seed(1), rig("droptail", "300", ""));
    for _ in 0..200 {
        let (discipline, keys) = variants[rng.usize(..variants.len())];
        rig.reconfigure(&settings(discipline, ["300", "700", "'500kB'"][rng.usize(..3)], keys));
        let flows = 1 << rng.u32(..9);
        for _ in 0..200 {
            let ecns = [Ecn::NotCapable, Ecn::Capable, Ecn::Marked];
            rig.offer((0..rng.u32(..100)).map(|_| packet(rng.u32(..flows), ecns[rng.usize(..3)])));
            rig.wait(Nanos::from_micros(rng.u64(..20_000)));
        }
        let finite = |(_, value)| !matches!(value, aqm::Value::Number(it) if !it.is_finite());
        assert!(rig.egress.parameters().iter().all(finite), "{discipline} {keys}");
    }
    rig.drain();
}
