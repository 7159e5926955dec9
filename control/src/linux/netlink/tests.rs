//! Answers that a sound kernel gives too seldom to test against.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;

use netlink_packet_core::{NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR};
use nix::libc;
use proptest::prelude::*;

use super::*;

const ROUTE_HEADER: [u8; 12] = [2, 24, 0, 0, 254, 3, 0, 1, 0, 0, 0, 0];
const DESTINATION: (u16, &[u8]) = (libc::RTA_DST, &[198, 19, 0, 0]);

fn payload(header: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = header.to_vec();
    for (kind, value) in attributes {
        bytes.extend(
            [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), *value].concat(),
        );
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

/// Dumps from a socket on which `answers` wait, each as its type, flags, sequence number and payload.
fn dump(answers: &[(u16, u16, u32, &[u8])]) -> std::io::Result<Vec<u8>> {
    let (ours, kernel) = UnixDatagram::pair().unwrap();
    ours.set_nonblocking(true).unwrap();
    for &(kind, flags, sequence, payload) in answers {
        let len = (16 + payload.len() as u32).to_ne_bytes();
        let header = [&len[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &sequence.to_ne_bytes()];
        kernel.send(&[&header.concat(), &[0; 4][..], payload].concat()).unwrap();
    }
    Netlink::from(OwnedFd::from(ours)).dump(nexthop::DUMP, |payload| Ok(Some(payload[0])))
}

#[test]
fn the_answer_to_another_request_is_passed_over() {
    let refusal = (-libc::EPERM).to_ne_bytes();
    let stray = [(99, 0, 7, &[1][..]), (NLMSG_ERROR, 0, 7, &refusal)];
    let own = [(99, 0, 1, &[2][..]), (NLMSG_DONE, 0, 1, &[0; 4])];
    assert_eq!(dump(&[stray, own].concat()).unwrap(), [2]);
}

#[test]
fn an_interrupted_dump_is_asked_for_again_but_not_for_ever() {
    let interrupted = |sequence| (NLMSG_DONE, NLM_F_DUMP_INTR, sequence, &[0; 4][..]);
    let answers =
        [(99, 0, 1, &[1][..]), interrupted(1), (99, 0, 2, &[2]), (NLMSG_DONE, 0, 2, &[0; 4])];
    assert_eq!(dump(&answers).unwrap(), [2]);
    let error = dump(&[1, 2, 3, 4, 5].map(interrupted)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Interrupted);
}

#[test]
fn an_end_without_its_code_is_no_success() {
    let error = dump(&[(NLMSG_ERROR, 0, 1, &[])]).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EBADMSG));
}

#[test]
fn a_short_attribute_is_refused_and_never_read_as_zero() {
    let route = |attributes: &[_]| Route::parse(&payload(&ROUTE_HEADER, attributes));
    assert_eq!(route(&[DESTINATION]).unwrap().unwrap().prefix.to_string(), "198.19.0.0/24");
    assert!(route(&[]).is_err());
    for kind in [libc::RTA_DST, libc::RTA_PRIORITY, libc::RTA_OIF, libc::RTA_GATEWAY] {
        assert!(route(&[DESTINATION, (kind, &[1, 0])]).is_err(), "attribute {kind}");
    }
    assert!(Link::parse(&payload(&[0; 16], &[(libc::IFLA_MTU, &[5, 0])])).is_err());
    assert!(Nexthop::parse(&payload(&[0; 8], &[(1, &[1, 0, 0, 0]), (2, &[1; 7])])).is_err());
    let neighbor = [2, 0, 0, 0, 3, 0, 0, 0, 2, 0, 0, 1];
    assert!(Neighbor::parse(&payload(&neighbor, &[(libc::NDA_DST, &[198, 18])])).is_err());
}

#[test]
fn a_route_with_unreadable_paths_is_left_to_linux() {
    let bytes = payload(&ROUTE_HEADER, &[DESTINATION, (libc::RTA_MULTIPATH, &[99, 0])]);
    let route = Route::parse(&bytes).unwrap().unwrap();
    assert_eq!((route.info.kind, route.unmirrored), (Kind::Local, Some(Unmirrored::SlowPath)));
}

#[test]
fn a_link_is_read_whatever_else_it_has() {
    let mtu = 1400_u32.to_ne_bytes();
    let attributes = [
        (libc::IFLA_STATS64, &[1][..]),
        (libc::IFLA_LINKINFO, &[99, 0, 1, 0]),
        (libc::IFLA_MTU, &mtu),
    ];
    assert_eq!(Link::parse(&payload(&[0; 16], &attributes)).unwrap().unwrap().mtu, 1400);
}

proptest! {
    #[test]
    fn fuzz_a_route_keeps_its_prefix_or_is_refused(
        kind in 2..32_u16,
        value in prop::collection::vec(0..20_u8, 0..40),
    ) {
        if let Ok(route) = Route::parse(&payload(&ROUTE_HEADER, &[DESTINATION, (kind, &value)])) {
            prop_assert_eq!(route.unwrap().prefix.to_string(), "198.19.0.0/24");
        }
    }
}
