//! Damaged frames and requests, put to a real router. `make fuzz` varies the seed.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use aqm::DisciplineName;
use fastrand::Rng;
use perf::rig::Datagram;
use serde_json::{Value, json};

use super::star::{Star, WAN};
use crate::bridge::bridge;
use crate::harness::{datagram, replay, stop};

fn seeded() -> Rng {
    Rng::with_seed(std::env::var("PROPTEST_RNG_SEED").map_or(1, |seed| seed.parse().unwrap()))
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Changes a few of the first `reach` bytes, and may cut the end off.
fn damage(rng: &mut Rng, bytes: &mut Vec<u8>, reach: usize) {
    for _ in 0..rng.usize(..4) {
        let (at, any) = (rng.usize(..bytes.len().min(reach)), rng.u8(..));
        bytes[at] = pick(rng, &[any, any, 0, 1, 6, 44, 58, 0x4f, 0xff]);
    }
    if rng.u8(..4) == 0 {
        bytes.truncate(rng.usize(1..=bytes.len().min(reach)));
    }
}

/// So that damage to an IPv4 header gets past its checksum.
fn mend_checksum(packet: &mut [u8]) {
    let len = packet.first().map_or(0, |first| usize::from(first & 0xf) * 4);
    let Some(header) = packet.get_mut(..len).filter(|_| len >= 20) else { return };
    header[10..12].fill(0);
    let sum: u32 = header.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
    header[10..12].copy_from_slice(&(!((sum - 1) % 0xffff + 1) as u16).to_be_bytes());
}

fn damaged_frame(rng: &mut Rng) -> Vec<u8> {
    let (from, to) = pick(
        rng,
        &[
            ("198.18.0.1:1", "198.18.1.1:2"),
            ("198.18.0.1:1", "198.18.3.1:2"),
            ("198.18.0.1:68", "198.18.0.9:67"),
            ("[2001:db8::1]:1", "[2001:db8:1::1]:2"),
            ("[2001:db8::1]:1", "[2001:db8::9]:2"),
        ],
    );
    let (len, class) = (pick(rng, &[60, 200, 1514]), rng.u8(..4));
    let mut frame = Datagram { len, class, ..datagram(from, to) }.frame();
    let is_v4 = frame[12] == 8;
    if is_v4 && rng.bool() {
        // It may be fragmented.
        frame[20] = 0;
    }
    if rng.u8(..16) == 0 {
        frame[12..22].copy_from_slice(&[8, 6, 0, 1, 8, 0, 6, 4, 0, 1]);
        frame[38..42].copy_from_slice(&[198, 18, 0, 9]);
    }
    let (tag, mpls) = ([0x81, 0, 0, 7], [0x88, 0x47, 0, 1, 1, 64]);
    let pppoe = [0x88, 0x64, 0x11, 0, 0, 1, 0, 48, 0, if is_v4 { 0x21 } else { 0x57 }];
    let (wrapping, end) =
        pick(rng, &[(&[][..], 12), (&[], 12), (&tag, 12), (&mpls, 14), (&pppoe, 14)]);
    frame.splice(12..end, wrapping.iter().copied());
    let start = 26 + wrapping.len() - end;
    damage(rng, &mut frame, 90);
    if is_v4 && frame.len() > start {
        mend_checksum(&mut frame[start..]);
    }
    frame
}

const ROUTED: &str = "
    [[port]]
    name = 'lan'
    device = PCAP
    mac = '02:00:00:00:00:01'
    addresses = ['198.18.0.9/24', '2001:db8::9/64']
    egress.limit = 4096
    vlan = [{ id = 7, addresses = ['198.18.3.9/24'], mtu = 68 }]
    [[port]]
    name = 'wan'
    device = PCAP
    mtu = 1280
    addresses = ['198.18.1.9/24', '2001:db8:1::9/64']
    egress = { limit = 4096, rate = '100M', discipline = 'cc' }
    [[neighbor]]
    address = '198.18.1.1'
    mac = '02:00:00:00:01:01'
    [[neighbor]]
    address = '198.18.3.1'
    mac = '02:00:00:00:01:01'
    [[neighbor]]
    address = '2001:db8:1::1'
    mac = '02:00:00:00:01:01'";

/// A replay fails unless every frame and buffer is accounted for.
#[test]
fn fuzz_damaged_frames_through_a_bridge_and_a_router() {
    let rng = &mut seeded();
    let bridged = bridge([1500, 1500], "rate = '100M'\ndiscipline = 'cc'");
    for config in [bridged, format!("linux.enabled = false{ROUTED}")] {
        let frames: Vec<_> = (0..30_000).map(|_| damaged_frame(rng)).collect();
        let replay = replay(&config, &frames);
        assert!(replay.sent[1].len() > 1000, "{:?}", replay.drops());
        if config.contains("neighbor") {
            assert!(replay.stats["ports"][0]["fragments"] != 0 && replay.drops().len() > 10);
        }
    }
}

fn request(rng: &mut Rng) -> Vec<u8> {
    let numbers =
        ["0", "1", "2", "-1", "0.5", "1e-9", "1e300", "512", "65535", "4000000", "default"];
    let amounts = ["1kbit", "3M", "1.6T", "1ns", "10us", "5ms", "60s", "1500B", "16GB", "source"];
    let keys =
        ["rate", "limit", "overhead", "mpu", "flow", "flow_prefix_v4", "may.h", "fair.target"];
    let mut assignments = vec![format!("discipline={}", pick(rng, DisciplineName::ALL))];
    for _ in 0..rng.usize(..3) {
        let values = if rng.bool() { &numbers[..] } else { &amounts };
        assignments.push(format!("{}={}", pick(rng, &keys), pick(rng, values)));
    }
    let command = pick(rng, &["set", "set", "set", "set", "stats", "reload"]);
    let request = json!({ "command": command, "port": "wan", "assignments": assignments });
    let mut bytes = format!("{request}\n").into_bytes();
    match rng.u8(..8) {
        0 => bytes = pick(rng, &["[", "{\"a\":", "\0", "9"]).repeat(rng.usize(..3000)).into(),
        1..4 => damage(rng, &mut bytes, usize::MAX),
        _ => {}
    }
    bytes
}

#[test]
fn fuzz_every_request_is_answered_and_the_router_goes_on() {
    let (rng, star) = (&mut seeded(), Star::new("rate = '2Mbit'"));
    let mut answers = [0; 2];
    star.stream(WAN).during(5, || {
        for _ in 0..400 {
            let (request, mut reply) = (request(rng), Vec::new());
            let mut stream = UnixStream::connect(star.router.socket()).unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            stream.write_all(&request).unwrap();
            let _ = stream.shutdown(Shutdown::Write);
            // Bytes that the router leaves unread reset the connection, after its reply.
            let _ = stream.read_to_end(&mut reply);
            let reply: Value = serde_json::from_slice(&reply).unwrap_or_else(|error| {
                panic!("{error}: {}\n{}", request.escape_ascii(), star.router.log())
            });
            answers[usize::from(reply.get("ok").is_some())] += 1;
        }
    });
    assert!(answers.iter().all(|&count| count > 50), "{answers:?}");
    star.order("reload");
    star.wan();
    assert!(!stop(star.router).contains("panic"));
}
