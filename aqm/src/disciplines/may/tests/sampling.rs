use fastrand::Rng;

use super::super::config::{Config, Mode, Sampling};
use super::super::list::{List, tag};
use super::super::sampler::{Sampler, Trial};
use crate::{Ecn, Packet};

const FLOW: u32 = 0x1234_5678;
const TRIALS: usize = 20_000;

fn packet(flow: u32, len: u16) -> Packet<()> {
    Packet::new((), flow, len, Ecn::NotCapable)
}

/// The hits of each of many trials.
fn trials(config: &Config, list: &List, packets: &[Packet<()>]) -> Vec<u64> {
    let (mut sampler, mut rng) = (Sampler::new(config), Rng::with_seed(2));
    sampler.set_h(config.h);
    let (flows, wires): (Vec<_>, Vec<_>) = packets.iter().map(|one| (one.flow, one.wire)).unzip();
    let (flows, wires, width) = (&flows[..], &wires[..], simd::Width::best());
    let mut trial = || {
        width.run(Trial {
            flows,
            wires,
            tags: &mut [0; _],
            sampler,
            list,
            known: &[],
            rng: &mut rng,
        })
    };
    (0..TRIALS).map(|_| trial().hits).collect()
}

/// The share of `hits` that have all of `bits`.
fn rate(hits: &[u64], bits: u64) -> f64 {
    hits.iter().filter(|&&hits| hits & bits == bits).count() as f64 / hits.len() as f64
}

/// Within four standard deviations, and 3% for a window's never taking a slot twice.
#[track_caller]
fn assert_near(rate: f64, expected: f64) {
    let slack = 4.0 * (expected * (1.0 - expected) / TRIALS as f64).sqrt() + 0.03 * expected;
    assert!((rate - expected).abs() <= slack, "{rate} is not {expected}");
}

/// 2000 slots, of which the first 40 are recent, with `FLOW` in `places`.
fn list_with(places: impl IntoIterator<Item = usize>) -> List {
    let mut list = List::new(2000, 0.98, &mut Rng::with_seed(1));
    places.into_iter().for_each(|place| list.set(place, FLOW));
    list
}

/// `FLOW` at `index` among others, some of which pass the screen without matching.
fn burst(count: usize, index: usize, len: u16) -> Vec<Packet<()>> {
    let other = |place: usize| packet(FLOW ^ ((place as u32 + 1) << (place / 2 % 2 * 16)), 1500);
    (0..count).map(|place| if place == index { packet(FLOW, len) } else { other(place) }).collect()
}

#[test]
fn a_window_hits_as_often_as_separate_draws() {
    // Each end of each part, the middle, and all of the recent part.
    for places in [0..1, 39..40, 40..41, 1999..2000, 1000..1001, 0..40] {
        let (share, list) = (places.len() as f64 / 2000.0, list_with(places));
        for h in [0.3, 2.5, 4.5, 37.25, 100.0f64] {
            let expected = 1.0 - (1.0 - share).powf(h.floor()) * (1.0 - share * h.fract());
            for (sampling, count, index) in [
                (Sampling::Separate, 4, 2),
                (Sampling::Window, 1, 0),
                (Sampling::Window, 9, 4),
                (Sampling::Window, 64, 63),
            ] {
                let config = Config { h, sampling, ..Config::default() };
                let hits = trials(&config, &list, &burst(count, index, 1000));
                assert_near(rate(&hits, 1 << index), expected);
                assert!(hits.iter().all(|hits| hits & !(1 << index) == 0));
            }
        }
    }
}

#[test]
fn byte_mode_scales_the_samples_by_size() {
    let list = list_with((40..2000).step_by(49));
    for (h, len, count) in [(0.5, 1500, 8), (10.0, 60, 8), (10.0, 750, 40), (10.0, 3000, 1)] {
        let config = Config { h, mode: Mode::Bytes, ..Config::default() };
        let hits = trials(&config, &list, &burst(count, 0, len));
        assert_near(rate(&hits, 1), h * f64::from(len) / 1000.0 * 0.02);
    }
}

#[test]
fn the_packets_of_a_train_hit_independently() {
    let config = Config { h: 100.0, ..Config::default() };
    let list = list_with([300, 700, 1100, 1500]);
    // One long train, and one among short ones, which share windows.
    let among_others: Vec<_> = (0..64).map(|place| packet(FLOW + place / 4, 1000)).collect();
    for packets in [&[packet(FLOW, 1000); 64][..], &among_others] {
        let hits = trials(&config, &list, packets);
        for pair in [0b11, 0b101, 0b1100] {
            assert_near(rate(&hits, 1 << u64::ilog2(pair)), 0.2);
            assert_near(rate(&hits, pair), 0.04);
        }
    }
}

#[test]
fn an_empty_or_erased_slot_matches_no_flow() {
    let mut list = list_with(0..2000);
    list.erase(tag(FLOW));
    let packets = [0, 1, u32::MAX, u32::MAX - 1, FLOW].map(|flow| packet(flow, 1000));
    for (list, h) in [(&list, 2.0), (&list, 100.0), (&list_with([]), 4096.0)] {
        assert_eq!(trials(&Config { h, ..Config::default() }, list, &packets), [0; TRIALS]);
    }
}
