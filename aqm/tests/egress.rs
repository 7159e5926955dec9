//! The shaper and the limit, seen from outside.

mod rig;

use aqm::{DropReason, Ecn, Nanos, Packet, Rate};
use rig::{Rig, stage};

fn droptail(settings: &str) -> Rig {
    Rig::new(&format!("discipline = 'droptail'\n{settings}"))
}

fn frames(count: usize, len: u16) -> impl Iterator<Item = (u32, u16, Ecn)> {
    std::iter::repeat_n((1, len, Ecn::NotCapable), count)
}

#[test]
fn the_rate_is_true_to_one_percent_under_jittered_polling() {
    let mut rng = fastrand::Rng::with_seed(1);
    let framings =
        [("", 1514, 1538), ("", 20, 84), ("overhead = 0\nmpu = 0", 61, 61), ("mpu = 300", 99, 300)];
    for rate in [1, 7, 40, 1_000, 9_500, 100_000].map(|mbit| Rate(mbit * 1_000_000)) {
        for (framing, len, charged) in framings {
            let mut rig = droptail(&format!("rate = '{rate}'\nlimit = 1000\n{framing}"));
            let (frame_time, mut sent) = (rate.time_for(charged).0, 0);
            while sent < 20_000 {
                rig.offer(frames(1000 - rig.egress.backlog().packets as usize, len));
                let gap = rng.u64(..=(frame_time * 200).min(3_000_000));
                sent += rig.wait(Nanos(gap)).len() as u64;
            }
            let share = (sent * charged) as f64 / rate.bytes_in(rig.now);
            assert!((share - 1.0).abs() < 0.01, "{rate} {framing}: {share}");
        }
    }
}

#[test]
fn an_idle_link_saves_up_one_millisecond() {
    // Ten frames a millisecond.
    let mut rig = droptail("rate = '80Mbit'");
    rig.wait(Nanos::from_secs(10));
    rig.offer(frames(500, 976));
    assert!((10..=11).contains(&rig.wait(Nanos::ZERO).len()));
}

#[test]
fn a_long_stall_ends_in_no_more_than_four_milliseconds_of_packets() {
    let mut rig = droptail("rate = '80Mbit'");
    rig.offer(frames(900, 976));
    assert!((40..=41).contains(&rig.wait(Nanos::from_secs(5)).len()));
    assert!((9..=11).contains(&rig.wait(Nanos::from_millis(1)).len()));
}

#[test]
fn the_limit_holds_in_packets_bytes_and_time() {
    for (limit, fit) in [("17", 17), ("'25kB'", 25), ("'30ms'", 30)] {
        for burst in [1, 7, 100] {
            let mut rig = droptail(&format!("rate = '8Mbit'\nlimit = {limit}"));
            for _ in 0..100 {
                rig.offer(frames(burst, 976));
            }
            assert_eq!(rig.egress.backlog().packets, fit);
            let overflow = rig.egress.counters().dropped(DropReason::Overflow);
            assert_eq!(overflow.packets, 100 * burst as u64 - fit);
        }
    }
}

#[test]
fn an_empty_queue_takes_a_frame_above_its_limit() {
    let mut rig = droptail("limit = '2kB'");
    assert_eq!(rig.offer(frames(2, 9000)).len(), 1);
}

#[test]
fn new_settings_keep_the_packets_and_apply_at_once() {
    let mut rig = droptail("rate = '8Mbit'\nlimit = 50");
    rig.offer(frames(50, 976));
    rig.reconfigure("discipline = 'droptail'\nrate = '8Mbit'\nlimit = 10");
    assert_eq!(rig.offer(frames(1, 976)).len(), 1);
    rig.reconfigure("discipline = 'droptail'\nrate = '80Mbit'\nlimit = 101");
    assert_eq!(rig.offer(frames(60, 976)).len(), 9);
    rig.drain();
    assert_eq!(rig.egress.counters().sent.packets, 101);
    assert!(rig.now.0.abs_diff(10_000_000) < 1000);
}

#[test]
fn flush_gives_back_every_packet() {
    let mut egress = stage("", Nanos::ZERO);
    let mut burst = (0..5).map(|serial| Packet::new(serial, 1, 100, Ecn::NotCapable)).collect();
    egress.enqueue(&mut burst, Nanos::ZERO);
    let mut flushed = Vec::new();
    egress.flush(|packet| flushed.push(packet.handle));
    assert_eq!((flushed, egress.backlog().bytes), (vec![0, 1, 2, 3, 4], 0));
}
