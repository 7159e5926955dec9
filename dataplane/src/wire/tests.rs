//! Every reader and writer of headers, on damaged frames.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::fragments::Fragments;
use super::ipv4::Ipv4;
use super::samples::{self, Sample};
use super::{arp, checksum, label};

/// A frame of any kind that Fairway looks into, with a few wrong bytes and perhaps cut short.
pub(crate) fn damaged_frame() -> impl Strategy<Value = Vec<u8>> {
    let kinds = [
        Sample::v4(),
        Sample { fragment: 0x4000, protocol: 6, ..Sample::v4() },
        Sample { extensions: &[7, 3, 4, 1, 0x94, 4, 0, 0], ..Sample::v4() },
        Sample::v6(),
        Sample { protocol: 0, extensions: &[58, 0, 5, 2, 0, 0, 1, 0], ..Sample::v6() },
    ];
    let wraps = [samples::plain, samples::in_two_tags, samples::in_pppoe, samples::in_mpls];
    let mut frames: Vec<_> =
        kinds.iter().flat_map(|kind| wraps.map(|wrap| wrap(kind.frame()))).collect();
    frames.push([&[0xff; 12][..], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &[2; 20]].concat());
    let damage = prop::collection::vec((12..70_usize, any::<u8>()), 0..5);
    (prop::sample::select(frames), damage, 0..200_usize).prop_map(|(mut frame, damage, len)| {
        frame.resize(200, 0);
        damage.into_iter().for_each(|(at, byte)| frame[at] = byte);
        frame[..len].to_vec()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4096, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_label_is_read_back_or_not_written(before in damaged_frame(), value in 1..=u16::MAX) {
        let mut after = before.clone();
        label::write(&mut after, value);
        prop_assert!(label::read(&after) == value || after == before);
    }

    #[test]
    fn fuzz_a_frame_that_is_not_answered_is_left_alone(before in damaged_frame()) {
        let mut after = before.clone();
        prop_assert!(arp::answer(&mut after, [2; 6], |_| true) || after == before);
    }

    #[test]
    fn fuzz_fragments_are_valid_and_add_up(
        options in prop::collection::vec(any::<[u8; 4]>(), 0..=10),
        payload in prop::collection::vec(any::<u8>(), 0..600),
        fragment: u16,
        mtu in 68..300_usize,
    ) {
        let frame = Sample { extensions: &options.concat(), fragment, ..Sample::v4() }.frame();
        let header_len = 20 + 4 * options.len();
        let mut packet = [&frame[14..][..header_len], &payload].concat();
        packet[2..4].copy_from_slice(&((header_len + payload.len()) as u16).to_be_bytes());
        packet[10..12].fill(0);
        let sum = !checksum::sum(&packet[..header_len]);
        packet[10..12].copy_from_slice(&sum.to_ne_bytes());
        let Ok(fragments) = Fragments::of(&packet, mtu) else { return Ok(()) };
        let mut joined = Vec::new();
        for index in 0..fragments.count() {
            let mut room = vec![0; mtu];
            let len = fragments.write(index, &mut room);
            prop_assert_eq!(Ipv4::new(&room[..len]).unwrap().check(), Ok(()));
            joined.extend_from_slice(&room[header_len..len]);
        }
        prop_assert_eq!(joined, payload);
    }
}
