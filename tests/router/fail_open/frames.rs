//! The kernel's path and the router's are equally transparent. The interfaces are TAPs, whose
//! readers see each frame as a wire would carry it.

use std::fs::File;
use std::io::{Read, Write};

use perf::rig::{Datagram, Namespace, pcap};

use super::inline::{Machine, config};
use crate::bridge::behind;
use crate::harness::{datagram, total};
use crate::watch::eventually;

/// A frame to the reserved group that ends in `group`.
fn link_local(group: u8, start: &[u8]) -> Vec<u8> {
    let mut frame = [&[1, 0x80, 0xc2, 0, 0, group, 2, 0, 0, 0, 0, 9], start].concat();
    frame.resize(124, 0);
    frame
}

fn of_every_kind() -> Vec<Vec<u8>> {
    let sized = |len| Datagram { len, ..datagram("198.18.0.1:1", "198.18.1.1:2") }.frame();
    let (small, full) = (sized(60), sized(1514));
    let v6 = datagram("[2001:db8::1]:1", "[2001:db8::2]:2").frame();
    let mut wrong_checksum = small.clone();
    wrong_checksum[24] ^= 1;
    vec![
        // STP, LACP, 802.1X and LLDP.
        link_local(0x00, &[0, 38, 0x42, 0x42, 3]),
        link_local(0x02, &[0x88, 0x09, 1, 1]),
        link_local(0x03, &[0x88, 0x8e, 1, 1]),
        link_local(0x0e, &[0x88, 0xcc, 2, 7]),
        behind(&[0x81, 0, 0xe0, 0], &small),
        behind(&[0x81, 0, 0x10, 100], &full),
        behind(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], &full),
        behind(&[0x81, 0, 0, 1, 0x81, 0, 0, 2, 0x81, 0, 0, 3], &v6),
        behind(&[0x91, 0, 0, 1], &v6),
        [&small[..12], &[0x88, 0x47, 0, 1, 1, 64], &small[14..]].concat(),
        [&small[..12], &[0x88, 0x64, 0x11, 0, 0, 1, 0, 48, 0, 0x21], &small[14..]].concat(),
        // A Linux bridge would drop or trim these.
        [&small[..6], &[0; 6], &small[12..]].concat(),
        [&small[..], &[0xaa; 20]].concat(),
        wrong_checksum,
        small,
        full,
    ]
}

#[track_caller]
fn assert_crosses(mut from: &File, mut to: &File, frame: &[u8]) {
    from.write_all(frame).unwrap();
    let mut buffer = [0; 10_000];
    let len = eventually("a frame", || {
        (0..1000).find_map(|_| to.read(&mut buffer).inspect_err(|_| std::thread::yield_now()).ok())
    });
    assert_eq!(&buffer[..len], frame);
}

fn cross_by_both_paths(frames: &[Vec<u8>], mtu: u16) {
    let namespace = Namespace::new().unwrap();
    let taps = ["port0", "port1"].map(|name| namespace.tap(name).unwrap());
    let file = config("", &format!("fail_open = true\nmtu = {mtu}")) + &format!("mtu = {mtu}");
    let machine = Machine::new(&namespace, &file);
    machine.order("fail-open start router.toml");
    // What Linux sent of its own, before IPv6 was turned off.
    for mut tap in &taps {
        while tap.read(&mut [0; 2000]).is_ok() {}
    }
    let cross = |frame: &Vec<u8>| {
        assert_crosses(&taps[0], &taps[1], frame);
        assert_crosses(&taps[1], &taps[0], frame);
    };
    frames.iter().for_each(cross);
    let by_kernel = |status: &[serde_json::Value]| status[0]["failed_open"]["packets"].clone();
    assert_eq!(by_kernel(&machine.status()), frames.len());

    let router = machine.start();
    // On a busy machine the kernel may step in, and then the frames are sent again.
    let mut received = 0;
    eventually("all frames go by the router", || {
        frames.iter().for_each(cross);
        let before = std::mem::replace(&mut received, total(&machine.stats()?, "/rx_packets"));
        (received - before == 2 * frames.len() as u64).then_some(())
    });
    machine.stop(router);
}

#[test]
fn frames_of_every_kind_cross_unchanged_by_the_kernel_and_by_the_router() {
    cross_by_both_paths(&of_every_kind(), 1500);
}

#[test]
#[ignore = "needs CAPTURE, a pcap file whose addresses are fit for a test"]
fn so_do_those_of_a_capture() {
    cross_by_both_paths(&pcap::read(std::env::var("CAPTURE").unwrap().as_ref()).unwrap(), 3000);
}
