//! How frames to and from Linux are sorted.

use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::class::{Class, Classifier};
use super::outline::Outline;
use crate::DropReason;
use crate::wire::flow::FlowHasher;
use crate::wire::ip::{ICMPV6, TCP};
use crate::wire::samples::Sample;
use crate::wire::tests::damaged_frame;

const FIN: u8 = 0x11;
const SYN: u8 = 0x02;
const RST: u8 = 0x14;
const ACK: u8 = 0x10;
const SYN_ACK: u8 = 0x12;

fn classifier() -> Classifier {
    Classifier::new(FlowHasher::outer(1))
}

fn class(classifier: &Classifier, frame: &[u8], reason: DropReason) -> Option<Class> {
    Some(classifier.inbound(&Outline::of(frame), reason)?.0)
}

/// A TCP connection between a peer and the router.
struct Connection {
    classifier: Classifier,
    sample: Sample<'static>,
    own_port: u16,
    peer_port: u16,
}

impl Connection {
    fn of_each_family(own_port: u16, peer_port: u16) -> [Self; 2] {
        [Sample::v4(), Sample::v6()].map(|sample| Self {
            classifier: classifier(),
            sample: Sample { protocol: TCP, ..sample },
            own_port,
            peer_port,
        })
    }

    fn segment(&self, ports: [u16; 2], flags: u8, data: &[u8]) -> Vec<u8> {
        let ports = ports.map(u16::to_be_bytes);
        self.sample
            .carrying(&[ports.as_flattened(), &[0; 8], &[0x50, flags], &[0; 6], data].concat())
    }

    fn peer_class(&self) -> Class {
        let frame = self.segment([self.peer_port, self.own_port], ACK, &[]);
        class(&self.classifier, &frame, DropReason::Local).unwrap()
    }

    /// Returns whether the segment is urgent, and the class of the peer's segments from then on.
    fn linux_sends(&self, flags: u8, data: &[u8]) -> (bool, Class) {
        let mut frame = self.segment([self.own_port, self.peer_port], flags, data);
        let (start, width) = if frame[12] == 8 { (26, 4) } else { (22, 16) };
        frame[start..][..2 * width].rotate_left(width);
        (self.classifier.outbound(&Outline::of(&frame)), self.peer_class())
    }
}

#[test]
fn nothing_that_a_stranger_can_draw_from_port_179_makes_it_a_peer() {
    for connection in Connection::of_each_family(179, 40_000) {
        for flags in [SYN_ACK, ACK, FIN, ACK, RST] {
            assert_eq!(connection.linux_sends(flags, &[]), (false, Class::Local));
        }
        assert_eq!(connection.linux_sends(FIN, b"NOTIFICATION"), (false, Class::Local));
        assert_eq!(connection.linux_sends(ACK, b"OPEN"), (true, Class::Peering));
    }
}

#[test]
fn a_stranger_that_is_greeted_on_another_port_stays_out_of_the_peers_class() {
    for connection in Connection::of_each_family(22, 179) {
        assert_eq!(connection.linux_sends(ACK, b"SSH-2.0"), (true, Class::Session));
    }
}

#[test]
fn a_connection_ends_when_linux_closes_it_or_is_silent() {
    for connection in Connection::of_each_family(40_000, 179) {
        for flags in [FIN, RST, SYN_ACK] {
            assert_eq!(connection.linux_sends(SYN, &[]), (true, Class::Peering));
            assert_eq!(connection.linux_sends(flags, &[]), (true, Class::Local));
            assert_eq!(connection.linux_sends(ACK, &[]), (false, Class::Local));
        }
        connection.linux_sends(SYN, &[]);
        for seconds in [200, 400] {
            connection.classifier.seconds.store(seconds, Relaxed);
            assert_eq!(connection.linux_sends(ACK, &[]), (true, Class::Peering));
        }
        connection.classifier.seconds.store(700, Relaxed);
        assert_eq!(connection.peer_class(), Class::Local);
    }
}

#[test]
fn only_the_reply_that_linux_has_asked_for_is_solicited() {
    let arp = |is_reply: bool, host: u8| {
        let (sought, asker) = ([198, 18, 0, host], [198, 18, 0, 9]);
        let (sender, target) = if is_reply { (sought, asker) } else { (asker, sought) };
        let header = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1 + u8::from(is_reply)];
        [&[2; 12][..], &header, &[2; 6], &sender, &[2; 6], &target].concat()
    };
    let nd = |is_reply: bool, host: u8| {
        let message = [&[135 + u8::from(is_reply)][..], &[0; 22], &[host]].concat();
        Sample { protocol: ICMPV6, ttl: 255, ..Sample::v6() }.carrying(&message)
    };
    for message in [arp, nd] {
        let classifier = classifier();
        let reply = |host| class(&classifier, &message(true, host), DropReason::Local).unwrap();
        assert!(classifier.outbound(&Outline::of(&message(false, 1))));
        assert_eq!([reply(1), reply(2)], [Class::Solicited, Class::Neighbor]);
        classifier.seconds.store(3, Relaxed);
        assert_eq!(reply(1), Class::Neighbor);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_any_frame_for_the_router_has_a_class_and_a_faulty_one_has_none(frame in damaged_frame()) {
        let classifier = classifier();
        classifier.outbound(&Outline::of(&frame));
        prop_assert!(class(&classifier, &frame, DropReason::Local).is_some());
        prop_assert_eq!(class(&classifier, &frame, DropReason::BadChecksum), None);
    }
}
