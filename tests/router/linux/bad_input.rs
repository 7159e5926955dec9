//! Frames that must not be forwarded, and who hears of it.

use std::time::Instant;

use perf::rig::Datagram;

use super::site::{FAR, Site, assert_answers, collect, frame_to, meanwhile};
use crate::harness::total;

/// The type of an ICMP or ICMPv6 error.
fn error_type(frame: &[u8]) -> Option<u8> {
    match frame[12..14] {
        [8, 0] if frame[23] == 1 => Some(frame[34]).filter(|kind| ![0, 8].contains(kind)),
        [0x86, 0xdd] if frame[20] == 58 => Some(frame[54]).filter(|&kind| kind < 128),
        _ => None,
    }
}

#[test]
fn only_an_expired_ttl_is_answered_and_each_fault_is_counted() {
    let site = Site::new("", "");
    FAR.into_iter().for_each(|far| assert_answers(site.near(), far));
    let wire = site.near().frame_socket("eth0").unwrap();
    let [near, far] = [site.near(), site.far()].map(|host| host.capture_socket("eth0").unwrap());
    let (v4, v6) = (frame_to("198.18.0.1", FAR[0], 7), frame_to("2001:db8::1", FAR[1], 7));
    // Each has a TTL of 1, so it would be answered if its fault were missed.
    let altered = |packet, at: usize| {
        let mut frame = Datagram { ttl: 1, ..packet }.frame();
        frame[at] ^= 0x40;
        frame
    };
    let from = |source, to| Datagram { ttl: 1, ..frame_to(source, to, 7) }.frame();
    let with_ttl = |ttl, packet| Datagram { ttl, ..packet }.frame();
    let faults = [
        ("bad_checksum", vec![altered(v4, 24)]),
        ("bad_length", vec![with_ttl(1, v4)[..50].to_vec(), altered(v6, 19)]),
        ("other_mac", vec![altered(v4, 5), altered(v6, 5)]),
        (
            "martian_source",
            vec![
                from("127.0.0.1", FAR[0]),
                from("224.0.0.1", "198.18.1.77"),
                from("fe80::1", FAR[1]),
            ],
        ),
        ("ttl_expired", vec![with_ttl(0, v4), with_ttl(1, v4), with_ttl(0, v6), with_ttl(1, v6)]),
    ];
    for (reason, frames) in faults {
        frames.iter().for_each(|frame| _ = wire.send(frame).unwrap());
        site.until(|| total(&site.stats(), &format!("/drops/{reason}")) == frames.len() as u64);
    }
    let (mut answers, mut passed) = (Vec::new(), Vec::new());
    let errors = |frames: &[Vec<u8>]| {
        frames.iter().filter_map(|frame| error_type(frame)).collect::<Vec<_>>()
    };
    site.until(|| {
        collect(&near, &mut answers);
        errors(&answers).len() >= 4
    });
    assert_eq!(errors(&answers), [11, 11, 3, 3]);
    collect(&far, &mut passed);
    assert!(!passed.iter().any(|frame| frame.windows(4).any(|ports| ports == [0, 9, 0, 7])));
    site.stop();
}

#[test]
fn errors_are_limited_and_a_scan_or_a_ttl_flood_leaves_neighbors_and_pings_alive() {
    let site = Site::new("neighbor = [{ address = '198.18.0.66', mac = '02:00:00:00:09:09' }]", "");
    let (wire, begun) = (site.near().frame_socket("eth0").unwrap(), Instant::now());
    let mut round = 0_u16;
    let flood = || {
        round = round.wrapping_add(1);
        let dead = frame_to("2001:db8::66", &format!("2001:db8:1::dead:{round:x}"), 7);
        let expiring = Datagram { ttl: 1, ..frame_to("198.18.0.66", FAR[0], 7) };
        for frame in [dead.frame(), expiring.frame()].iter().cycle().take(20) {
            let _ = wire.send(frame);
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    };
    meanwhile(flood, || {
        site.until(|| total(&site.stats(), "/drops/no_neighbor") > 5000);
        // Nobody has looked anyone up yet, so each of these needs ARP or ND on both sides.
        FAR.into_iter().for_each(|far| assert_answers(site.near(), far));
    });
    let stats = site.stats();
    let answered = stats["ports"][0]["from_linux"].as_f64().unwrap();
    // 100 errors a second for the one sender, 50 packets a second for the other, and full buckets.
    assert!((50.0..150.0 * (begun.elapsed().as_secs_f64() + 1.0)).contains(&answered), "{stats:#}");
    assert_eq!(total(&stats, "/device/rx_no_buffer"), 0);
    site.stop();
}
