use proptest::prelude::*;

use super::super::samples::{self, Sample};
use super::*;

const ACK: u8 = 0x10;

/// A frame as Linux hands it to a NIC: `sample`'s headers, then `body` with its checksum undone.
fn undone(sample: Sample, body: &[u8]) -> Vec<u8> {
    let mut frame = sample.frame();
    frame.splice(frame.len() - 26.., body.iter().copied());
    let (start, len) = (frame.len() - body.len(), frame.len() - 14);
    if sample.ethertype == ethernet::IPV4 {
        put(&mut frame, 16, len);
        put(&mut frame, 24, 0);
        let sum = !checksum::sum(&frame[14..start]);
        frame[24..26].copy_from_slice(&sum.to_ne_bytes());
    } else {
        put(&mut frame, 18, len - 40);
    }
    let layout = Layout::of(&frame).unwrap();
    let sum = layout.pseudo_header_sum(&frame).to_ne_bytes();
    frame[start + layout.checksum_field()..][..2].copy_from_slice(&sum);
    frame
}

fn finished(sample: Sample, body: &[u8]) -> Vec<u8> {
    let mut frame = undone(sample, body);
    finish_if_undone(&mut frame);
    frame
}

fn tcp(sequence: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    let rest = [0, 0, 0, 9, 0x60, flags, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1];
    [&[0, 1, 0, 2][..], &sequence.to_be_bytes(), &rest, payload].concat()
}

fn udp(payload: &[u8]) -> Vec<u8> {
    [&[0, 1, 0, 2][..], &(8 + payload.len() as u16).to_be_bytes(), &[0, 0], payload].concat()
}

fn cut(mut frame: Vec<u8>, segment_size: usize) -> Vec<Vec<u8>> {
    let layout = Layout::of(&frame).unwrap();
    let checksum = Some((layout.transport.start, layout.checksum_field()));
    let offload = Offload { checksum, segment_size, cwr_once: true };
    let segments = offload.apply(&mut frame).unwrap().unwrap();
    let segment = |index| {
        let mut segment = segments.parts(index).map(|part| &frame[part]).concat();
        segments.correct(index, &mut segment);
        segment
    };
    (0..segments.count()).map(segment).collect()
}

#[test]
fn segments_are_the_frames_that_would_have_been_sent_one_by_one() {
    let payload: Vec<_> = (0..2501_u32).map(|at| (at % 251) as u8).collect();
    let [first, second, last] = [&payload[..1000], &payload[1000..2000], &payload[2000..]];
    let with_options = Sample { extensions: &[1; 8], ..Sample::v4() };
    for sample in [Sample::v4(), with_options, Sample::v6()] {
        let nth = |n: u16, protocol| Sample { id: n.wrapping_sub(1), protocol, ..sample };
        let large = undone(nth(0, TCP), &tcp(u32::MAX, CWR | ACK | FIN_AND_PSH, &payload));
        let expected = [
            finished(nth(0, TCP), &tcp(u32::MAX, CWR | ACK, first)),
            finished(nth(1, TCP), &tcp(999, ACK, second)),
            finished(nth(2, TCP), &tcp(1999, ACK | FIN_AND_PSH, last)),
        ];
        assert_eq!(cut(large.clone(), 1000), expected);
        assert_eq!(cut(samples::in_two_tags(large), 1000), expected.map(samples::in_two_tags));

        let expected =
            [(0, first), (1, second), (2, last)].map(|(n, part)| finished(nth(n, UDP), &udp(part)));
        assert_eq!(cut(undone(nth(0, UDP), &udp(&payload)), 1000), expected);
    }
}

#[test]
fn of_all_checksum_fields_only_the_undone_one_is_changed() {
    for sample in [Sample::v4(), Sample::v6()] {
        let frame = undone(sample, &udp(b"odd"));
        let start = frame.len() - 11;
        let changed: Vec<_> = (0..=0xffff)
            .filter_map(|field| {
                let mut before = frame.clone();
                put(&mut before, start + UDP_CHECKSUM, field);
                let mut after = before.clone();
                finish_if_undone(&mut after);
                (after != before).then_some((before, after))
            })
            .collect();
        let [(before, after)] = &changed[..] else { panic!("{} changed", changed.len()) };
        assert_eq!(before, &frame);
        let pseudo_header = &frame[start + UDP_CHECKSUM..][..2];
        assert_eq!(checksum::sum(&[pseudo_header, &after[start..]].concat()), 0xffff);
    }
}

#[test]
fn a_tunnel_is_not_cut_and_sctp_is_not_given_the_wrong_kind_of_sum() {
    let mut frame = undone(Sample::v4(), &udp(&[0; 200]));
    let tunnel = Offload { checksum: Some((84, TCP_CHECKSUM)), segment_size: 50, cwr_once: false };
    let sctp = Offload { checksum: Some((34, SCTP_CHECKSUM)), ..Offload::default() };
    assert!(tunnel.apply(&mut frame).is_err() && sctp.apply(&mut frame).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4096,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn fuzz_no_damage_makes_it_panic(
        damage in prop::collection::vec((12..80_usize, any::<u8>()), 0..4),
        len in 0..200_usize,
        start in prop::sample::select(vec![0, 54, 62, 199]),
        segment_size in 0..100_usize,
    ) {
        let mut frame = undone(Sample { protocol: TCP, ..Sample::v6() }, &tcp(0, ACK, &[0; 20]));
        damage.into_iter().for_each(|(at, byte)| frame[at] = byte);
        frame.resize(len, 0);
        finish_if_undone(&mut frame);
        let offload = Offload { checksum: Some((start, TCP_CHECKSUM)), segment_size, cwr_once: true };
        if let Ok(Some(segments)) = offload.apply(&mut frame) {
            for index in 0..segments.count() {
                segments.correct(index, &mut segments.parts(index).map(|part| &frame[part]).concat());
            }
        }
    }
}
