use std::collections::HashSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::super::ip::mark_congestion;
use super::super::samples::{self, Sample};
use super::*;

/// Wraps a frame, or the packet in it, for a session. What may vary within a flow follows `count`.
type Wrap = fn(frame: &[u8], session: u8, count: u8) -> Vec<u8>;

fn flow(frame: &[u8]) -> u32 {
    FlowHasher::new(FlowKey::default(), 1).frame(frame).0
}

fn is_v4(frame: &[u8]) -> bool {
    frame[12] == 8
}

fn in_v4(protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
    Sample { protocol, ..Sample::v4() }.carrying(&parts.concat())
}

fn in_udp(ports: [u16; 2], parts: &[&[u8]]) -> Vec<u8> {
    let payload = parts.concat();
    let header = [ports[0], ports[1], payload.len() as u16 + 8, 0].map(u16::to_be_bytes);
    in_v4(17, &[header.as_flattened(), &payload])
}

fn ip_in_ip(frame: &[u8]) -> Vec<u8> {
    in_v4(if is_v4(frame) { 4 } else { 41 }, &[&frame[14..]])
}

fn gtp_u(flags: u8, session: u8, options: &[u8], payload: &[u8]) -> Vec<u8> {
    let len = ((options.len() + payload.len()) as u16).to_be_bytes();
    in_udp([2152; 2], &[&[flags, 0xff], &len, &[0, 0, 0, session], options, payload])
}

fn ppp_protocol(frame: &[u8]) -> u8 {
    if is_v4(frame) { 0x21 } else { 0x57 }
}

/// The traffic class and the TTL follow `count`.
fn pseudowire(label: u8, count: u8, parts: &[&[u8]]) -> Vec<u8> {
    let stack = [0, 1, (count & 7) << 1, count, 0, label, 1, count];
    [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0x47][..], &stack, &parts.concat()].concat()
}

fn to_mac(first: u8, frame: &[u8]) -> Vec<u8> {
    [&[first], &frame[1..]].concat()
}

const WITHOUT_SESSIONS: [(&str, Wrap); 7] = [
    ("IPIP and 6in4", |frame, _, _| ip_in_ip(frame)),
    ("DS-Lite, with its encapsulation limit", |frame, _, _| {
        let extensions = &[if is_v4(frame) { 4 } else { 41 }, 0, 4, 1, 4, 1, 1, 0];
        Sample { protocol: 60, extensions, ..Sample::v6() }.carrying(&frame[14..])
    }),
    ("GRE", |frame, _, _| in_v4(47, &[&[0, 0], &frame[12..]])),
    ("GRE in PPPoE", |frame, _, _| samples::in_pppoe(in_v4(47, &[&[0, 0], &frame[12..]]))),
    ("EtherIP", |frame, _, _| in_v4(97, &[&[0x30, 0], frame])),
    ("Ethernet in IPv6", |frame, _, _| Sample { protocol: 143, ..Sample::v6() }.carrying(frame)),
    ("four deep", |frame, _, _| ip_in_ip(&ip_in_ip(&ip_in_ip(&ip_in_ip(frame))))),
];

const WITH_SESSIONS: [(&str, Wrap); 17] = [
    ("GRE with every field", |frame, key, count| {
        let fields = [count, count, 0, 0, 0, 0, 0, key, 0, 0, 0, count];
        in_v4(47, &[&[0xb0, 0], &frame[12..14], &fields, &frame[14..]])
    }),
    ("GRETAP", |frame, key, _| in_v4(47, &[&[0x20, 0, 0x65, 0x58, 0, 0, 0, key], frame])),
    ("MPLS in GRE", |frame, label, _| {
        in_v4(47, &[&[0, 0, 0x88, 0x47, 0, label, 1, 64], &frame[14..]])
    }),
    ("MPLS in IP", |frame, label, _| in_v4(137, &[&[0, label, 1, 64], &frame[14..]])),
    ("GTP-U", |frame, id, _| gtp_u(0x30, id, &[], &frame[14..])),
    ("GTP-U with a sequence number", |frame, id, count| {
        gtp_u(0x32, id, &[0, count, 0, 0x85], &frame[14..])
    }),
    ("GTP-U with a PDU session container", |frame, id, _| {
        gtp_u(0x34, id, &[0, 0, 0, 0x85, 1, 0x10, 9, 0], &frame[14..])
    }),
    ("GTP-U behind MPLS", |frame, id, _| samples::in_mpls(gtp_u(0x30, id, &[], &frame[14..]))),
    ("L2TP", |frame, id, _| {
        let header = [0, 2, 0, 1, 0, id, 0xff, 3, 0, ppp_protocol(frame)];
        in_udp([40_000, 1701], &[&header, &frame[14..]])
    }),
    ("L2TP with every field, and compressed PPP", |frame, id, count| {
        let len = (frame.len() + 3) as u8;
        let header = [0x4a, 2, 0, len, 0, 1, 0, id, 0, count, 0, 0, 0, 2, count, count];
        in_udp([1701, 40_000], &[&header, &[ppp_protocol(frame)], &frame[14..]])
    }),
    ("L2TPv3 over UDP", |frame, id, _| in_udp([1701; 2], &[&[0, 3, 0, 0, 0, 0, 0, id], frame])),
    ("L2TPv3 with a cookie", |frame, id, _| in_v4(115, &[&[0, 0, 0, id], &[7; 8], frame])),
    ("a pseudowire", |frame, label, count| pseudowire(label, count, &[frame])),
    ("a pseudowire with a control word", |frame, label, count| {
        pseudowire(label, count, &[&[0; 4], frame])
    }),
    ("a tagged pseudowire", |frame, label, count| {
        pseudowire(label, count, &[&samples::in_tag(frame.to_vec(), 0x8100)])
    }),
    ("a pseudowire to a MAC like IPv4", |frame, label, count| {
        pseudowire(label, count, &[&to_mac(0x48, frame)])
    }),
    ("a pseudowire to a MAC like IPv6", |frame, label, count| {
        pseudowire(label, count, &[&to_mac(0x60, frame)])
    }),
];

fn every_tunnel() -> impl Iterator<Item = (&'static str, Wrap)> {
    WITHOUT_SESSIONS.into_iter().chain(WITH_SESSIONS)
}

#[test]
fn inner_flows_are_told_apart_and_each_stays_whole() {
    for sample in [Sample::v4(), Sample::v6()] {
        for (name, wrap) in every_tunnel() {
            let first = flow(&wrap(&sample.frame(), 1, 0));
            let mut longer = sample.frame().split_off(sample.frame().len() - 26);
            longer.extend([9; 20]);
            let later = Sample { id: 9, ttl: 9, class: 2, ..sample }.carrying(&longer);
            assert_eq!(flow(&wrap(&later, 1, 77)), first, "{name}");
            for other in [Sample { port: 9, ..sample }, Sample { source: 9, ..sample }] {
                assert_ne!(flow(&wrap(&other.frame(), 1, 0)), first, "{name}");
            }
        }
        for (name, wrap) in WITH_SESSIONS {
            let [one, other] = [1, 2].map(|session| flow(&wrap(&sample.frame(), session, 0)));
            assert_ne!(one, other, "{name}");
        }
    }
}

#[test]
fn a_session_whose_payload_cannot_be_read_or_must_stay_in_order_is_one_flow() {
    let tunnels: [Wrap; 5] = [
        |frame, call, count| {
            in_v4(47, &[&[0x30, 1, 0x88, 0x0b, 0, count, 0, call, 0, 0, 0, count], frame])
        },
        |frame, id, _| in_udp([1701; 2], &[&[0, 2, 0, 1, 0, id, 0xff, 3, 0, 0xfd], frame]),
        |frame, id, _| gtp_u(0x30, id, &[], &frame[20..]),
        |frame, label, count| pseudowire(label, count, &[&[count; 40], &frame[20..]]),
        |frame, label, count| pseudowire(label, count, &[&[0, 0, 1, count], frame]),
    ];
    for (index, wrap) in tunnels.into_iter().enumerate() {
        let frame = |count: u8| Sample { port: count.into(), ..Sample::v4() }.frame();
        let flows: HashSet<_> =
            (0..=255).map(|count| flow(&wrap(&frame(count), 1, count))).collect();
        assert_eq!(flows.len(), 1, "{index}");
        assert!(!flows.contains(&flow(&wrap(&frame(0), 2, 0))), "{index}");
    }
}

#[test]
fn a_host_gains_no_share_by_a_tunnel_and_a_tunnel_takes_one_path() {
    let by = |fields| FlowHasher::new(FlowKey { fields, ..FlowKey::default() }, 1);
    let by_host = [FlowFields::Hosts, FlowFields::Source, FlowFields::Destination].map(by);
    let other = Sample { source: 8, destination: 9, port: 9, ..Sample::v4() }.frame();
    for (name, wrap) in every_tunnel() {
        let frames = [wrap(&Sample::v4().frame(), 1, 0), wrap(&other, 1, 0)];
        let is_one_flow =
            |hasher: FlowHasher| hasher.frame(&frames[0]).0 == hasher.frame(&frames[1]).0;
        assert!(is_one_flow(FlowHasher::outer(1)), "{name}");
        assert_eq!(by_host.map(is_one_flow), [!name.contains("pseudowire"); 3], "{name}");
    }
    let path = |label| FlowHasher::outer(1).frame(&pseudowire(label, 0, &[&other])).0;
    assert_ne!(path(1), path(2));
}

#[test]
fn a_tunnel_that_is_too_deep_fragmented_or_cut_short_is_one_flow() {
    let inner = |port| Sample { port, ..Sample::v4() }.frame();
    for depth in [MAX_TUNNELS + 1, 70] {
        let nested = |port| (0..depth).fold(inner(port), |frame, _| ip_in_ip(&frame));
        assert_eq!(flow(&nested(1)), flow(&nested(2)));
    }
    let fragment = |fragment, port| {
        flow(&Sample { protocol: 4, fragment, ..Sample::v4() }.carrying(&inner(port)[14..]))
    };
    assert_eq!(fragment(0x2000, 1), fragment(185, 2));

    // What lies past the outer packet's end is the link's padding, whatever it looks like.
    for len in 0..8 {
        let cut = |key: u8| {
            let header = [0x20, 0, 8, 0, key, key, key, key];
            let padding = [&header[len..], &inner(key.into())[14..]].concat();
            flow(&[in_v4(47, &[&header[..len]]), padding].concat())
        };
        assert_eq!(cut(1), cut(2));
    }
}

#[test]
fn other_traffic_on_a_tunnel_port_stays_one_flow() {
    let mut random = fastrand::Rng::with_seed(1);
    for port in [1701, 2152] {
        let flows = (0..100_000).map(|_| {
            let mut payload = [0; 64];
            random.fill(&mut payload);
            flow(&in_udp([443, port], &[&payload]))
        });
        assert_eq!(flows.collect::<HashSet<_>>().len(), 1);
    }
}

#[test]
fn only_the_outer_header_is_marked() {
    let hasher = FlowHasher::new(FlowKey::default(), 1);
    let wrapped = |outer, inner| {
        let packet = Sample { class: inner, ..Sample::v4() }.frame();
        Sample { class: outer, protocol: 4, ..Sample::v4() }.carrying(&packet[14..])
    };
    assert_eq!(hasher.frame(&wrapped(0, 2)).1, 0);
    let mut frame = wrapped(2, 2);
    assert_eq!(hasher.frame(&frame).1, 2);
    mark_congestion(&mut frame);
    assert_eq!(frame, wrapped(3, 2));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8192, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_damaged_tunnel_is_read_within_its_frame_and_its_packet(
        wraps in prop::collection::vec(prop::sample::select(every_tunnel().collect::<Vec<_>>()), 1..3),
        damage in prop::collection::vec((34..110_usize, any::<u8>()), 0..4),
        len in 0..200_usize,
        padding: [u8; 32],
    ) {
        let mut frame = wraps.iter().fold(Sample::v4().frame(), |frame, (_, wrap)| wrap(&frame, 1, 0));
        for (at, byte) in damage {
            frame.get_mut(at).into_iter().for_each(|place| *place = byte);
        }
        frame.truncate(len);
        flow(&frame);
        let whole = in_v4(97, &[&[0x30, 0], &frame]);
        prop_assert_eq!(flow(&[&whole[..], &padding].concat()), flow(&whole));
    }
}
