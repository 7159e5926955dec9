use std::collections::HashSet;

use aqm::Ecn;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::super::ip::mark_congestion;
use super::super::samples::{self, Sample};
use super::*;

fn flow(frame: &[u8]) -> u32 {
    FlowHasher::new(FlowKey::default(), 1).frame(frame).0
}

#[test]
fn a_flow_is_the_same_in_every_wrapping_and_differs_by_port() {
    let wrappings = [
        samples::in_two_tags,
        samples::in_pppoe,
        samples::in_mpls,
        |frame| samples::in_tag(samples::in_two_tags(frame), 0x9100),
        |frame| samples::in_two_tags(samples::in_pppoe(frame)),
        |frame| samples::in_tag(samples::in_mpls(frame), 0x8100),
    ];
    for sample in [Sample::v4(), Sample::v6()] {
        for wrap in wrappings {
            assert_eq!(flow(&wrap(sample.frame())), flow(&sample.frame()));
            assert_ne!(flow(&wrap(Sample { port: 9, ..sample }.frame())), flow(&sample.frame()));
        }
    }
}

#[test]
fn options_and_extension_headers_do_not_hide_the_ports() {
    let hop_by_hop_then_routing =
        [[43, 0, 1, 4, 0, 0, 0, 0], [17, 1, 0, 0, 0, 0, 0, 0], [0; 8]].concat();
    let authentication = [17, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1];
    assert_eq!(
        flow(&Sample { extensions: &[1; 12], ..Sample::v4() }.frame()),
        flow(&Sample::v4().frame())
    );
    for (protocol, extensions) in [(0, &hop_by_hop_then_routing[..]), (51, &authentication)] {
        assert_eq!(
            flow(&Sample { protocol, extensions, ..Sample::v6() }.frame()),
            flow(&Sample::v6().frame())
        );
    }
}

#[test]
fn all_fragments_of_a_datagram_are_one_flow() {
    let v4 = |fragment, port| flow(&Sample { fragment, port, ..Sample::v4() }.frame());
    assert_eq!(v4(0x2000, 1), v4(0x2000 | 185, 2));
    assert_eq!(v4(0x2000, 1), v4(370, 3));
    let v6 = |header: [u8; 8], port| {
        flow(&Sample { protocol: 44, extensions: &header, port, ..Sample::v6() }.frame())
    };
    assert_eq!(v6([17, 0, 0, 1, 0, 0, 0, 7], 1), v6([17, 0, 5, 0xa8, 0, 0, 0, 7], 2));
}

#[test]
fn each_key_counts_its_own_fields() {
    for sample in [Sample::v4(), Sample::v6()] {
        let changes = [
            Sample { port: 9, ..sample },
            Sample { source: 9, ..sample },
            Sample { destination: 9, ..sample },
        ];
        let told_apart = |key: FlowKey| {
            let hasher = FlowHasher::new(key, 1);
            changes.map(|other| hasher.frame(&other.frame()) != hasher.frame(&sample.frame()))
        };
        let by = |fields| FlowKey { fields, ..FlowKey::default() };
        assert_eq!(told_apart(by(FlowFields::FiveTuple)), [true, true, true]);
        assert_eq!(told_apart(by(FlowFields::Hosts)), [false, true, true]);
        assert_eq!(told_apart(by(FlowFields::Source)), [false, true, false]);
        assert_eq!(told_apart(by(FlowFields::Destination)), [false, false, true]);
        assert_eq!(
            told_apart(FlowKey { prefix_v4: 28, prefix_v6: 124, ..by(FlowFields::Hosts) }),
            [false; 3]
        );
        assert_eq!(
            told_apart(FlowKey { prefix_v4: 29, prefix_v6: 125, ..by(FlowFields::Hosts) }),
            [false, true, true]
        );
    }
}

#[test]
fn neighbouring_flows_spread_evenly_and_differently_for_each_seed() {
    for seed in 0..4 {
        let hasher = FlowHasher::new(FlowKey::default(), seed);
        let hashes: Vec<_> = (0..16_384)
            .map(|port| hasher.frame(&Sample { port, ..Sample::v4() }.frame()).0)
            .collect();
        assert!(hashes.iter().collect::<HashSet<_>>().len() > 16_380);
        for shift in [0, 14, 28] {
            let in_first_bucket = hashes.iter().filter(|&hash| (hash >> shift) & 15 == 0).count();
            assert!(
                (900..1150).contains(&in_first_bucket),
                "{in_first_bucket} of an expected 1024"
            );
        }
        assert_eq!(hasher.frame(&Sample::v4().frame()).0 == flow(&Sample::v4().frame()), seed == 1);
    }
}

#[test]
fn only_ip_that_is_named_as_such_may_be_marked() {
    let ecn = |frame: Vec<u8>| Ecn::of(FlowHasher::new(FlowKey::default(), 1).frame(&frame).1);
    for sample in [Sample::v4(), Sample::v6()] {
        let capable = Sample { class: 2, ..sample };
        assert_eq!(ecn(sample.frame()), Ecn::NotCapable);
        assert_eq!(ecn(samples::in_pppoe(capable.frame())), Ecn::Capable);
        assert_eq!(ecn(samples::in_mpls(capable.frame())), Ecn::NotCapable);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4096, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_damaged_frame_is_never_read_past_its_end(
        which in 0..8usize,
        len in 0..120usize,
        damage in prop::collection::vec((12..80usize, any::<u8>()), 0..6),
    ) {
        let wrap = [samples::plain, samples::in_two_tags, samples::in_pppoe, samples::in_mpls][which / 2];
        let mut frame = wrap(Sample { class: 1, ..[Sample::v4(), Sample::v6()][which % 2] }.frame());
        frame.resize(120, 0);
        damage.into_iter().for_each(|(at, value)| frame[at] = value);
        frame.truncate(len);

        let hasher = FlowHasher::new(FlowKey::default(), 1);
        let before = hasher.frame(&frame);
        let mut expected = before;
        if Ecn::of(before.1) != Ecn::NotCapable {
            mark_congestion(&mut frame);
            expected.1 |= 0b11;
        }
        prop_assert_eq!(hasher.frame(&frame), expected);
    }
}
