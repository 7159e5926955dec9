//! `fair` against senders that never slow down. The rig audits the order and the counts.

#[allow(dead_code)]
mod rig;

use aqm::{Burst, DropReason, Ecn, Nanos, Observation};
use rig::Rig;

const MILLISECOND: Nanos = Nanos::from_millis(1);
/// 1,250 bytes on the wire, so 10 Mbit/s is one a millisecond.
const LEN: u16 = 1226;

fn flow(number: u32) -> u32 {
    (number + 1).wrapping_mul(0x9e37_79b9).rotate_left(13).wrapping_mul(0x85eb_ca6b)
}

/// Floods of 4 and 1 packets a millisecond, and a probe every 20 ms. Returns the packets that each
/// got through, and the probe's longest wait.
fn contest(rig: &mut Rig, millis: u32) -> ([u32; 3], Nanos) {
    let (mut sent, mut longest) = ([0; 3], Nanos::ZERO);
    for milli in 0..millis {
        rig.offer([0, 0, 1, 0, 0].map(|number| (flow(number), LEN, Ecn::NotCapable)));
        rig.offer((milli % 20 == 0).then_some((flow(2), 100, Ecn::NotCapable)));
        for packet in rig.wait(MILLISECOND) {
            sent[(0..3).position(|number| flow(number) == packet.flow).unwrap()] += 1;
            if packet.flow == flow(2) {
                longest = longest.max(packet.waited(rig.now));
            }
        }
    }
    (sent, longest)
}

#[test]
fn floods_share_evenly_and_a_probe_overtakes_them_even_after_a_year() {
    let mut rig = Rig::new("rate = '10Mbit'\nfair.target = '30ms'\nlimit = '500ms'");
    for _ in 0..2 {
        contest(&mut rig, 10_000);
        let ([heavy, light, probes], longest) = contest(&mut rig, 20_000);
        assert!(heavy.abs_diff(light) < 100 && heavy + light > 19_500, "{heavy} and {light}");
        assert!(rig.egress.backlog().packets > 20, "there was no queue to overtake");
        assert!(probes == 1000 && longest < Nanos::from_micros(2100), "{probes}, {longest}");
        rig.drain();
        rig.wait(Nanos::from_secs(365 * 86_400));
    }
}

#[test]
fn a_rate_that_changes_ten_times_a_second_keeps_the_shares() {
    let mut rig = Rig::new("rate = '10Mbit'");
    contest(&mut rig, 5000);
    let overflowed = rig.egress.counters().dropped(DropReason::Overflow);
    let mut total = [0; 3];
    for step in 0..100 {
        rig.reconfigure(&format!("rate = '{}Mbit'", 8 + step % 5));
        let (sent, _) = contest(&mut rig, 100);
        total = std::array::from_fn(|index| total[index] + sent[index]);
    }
    let [heavy, light, probes] = total;
    assert!(heavy.abs_diff(light) < 200 && heavy + light > 9500 && probes == 500, "{total:?}");
    assert_eq!(rig.egress.counters().dropped(DropReason::Overflow), overflowed);
}

#[test]
fn flows_that_share_cells_and_change_lanes_are_never_reordered() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rig = Rig::new("rate = '10Mbit'");
    let (mut newest, mut overtaken) = (0, 0);
    for step in 0..30_000 {
        // Each of these shares both its cells with others, and one cell with the flood.
        let sparse = (0..rng.u32(..3)).map(|_| rng.u32(..12) << 16 | rng.u32(12..24));
        let sparse: Vec<_> = sparse.map(|flow| (flow, 60, Ecn::NotCapable)).collect();
        rig.offer(sparse.clone());
        rig.offer([(12, LEN, Ecn::NotCapable); 2]);
        if step % 97 == 0 {
            // The lane's packets are now in the FIFO, and their flows send again.
            rig.reconfigure("rate = '10Mbit'");
            rig.offer(sparse);
        }
        for packet in rig.wait(Nanos::from_micros(rng.u64(..3000))) {
            overtaken += usize::from(packet.handle < newest);
            newest = newest.max(packet.handle);
        }
    }
    assert!(overtaken > 1000, "the lane was hardly used: {overtaken}");
}

#[test]
fn a_limit_in_packets_that_binds_before_the_target_does_not_overflow() {
    // 60-byte frames at twice the rate. The limit is 0.7 ms.
    let mut rig = Rig::new("rate = '200Mbit'\nlimit = 200");
    let mut second = || {
        for step in 0..50_000 {
            rig.offer((0..12).map(|index| (flow((step * 12 + index) % 100), 60, Ecn::NotCapable)));
            rig.wait(Nanos::from_micros(20));
        }
        let counters = rig.egress.counters();
        (counters.dropped(DropReason::Overflow).packets, counters.sent.bytes)
    };
    let [_, (overflowed, sent), (overflowed_later, sent_later)] = [(); 3].map(|()| second());
    assert_eq!(overflowed, overflowed_later);
    assert!(sent_later - sent > 24_000_000, "{} bytes in a second", sent_later - sent);
}

#[test]
fn more_flows_than_the_least_fair_rate_allows_are_shed_before_the_buffer_fills() {
    // Each of 1,000 flows offers 420 bytes a second, which runs up no debt, and its share is 250.
    let mut rig = Rig::new("rate = '2Mbit'\nlimit = '1s'");
    for step in 0..50_000 {
        rig.offer([(flow(step % 1000), 60, Ecn::NotCapable)]);
        rig.wait(Nanos::from_micros(200));
    }
    assert!(rig.egress.parameters().number("shedding").unwrap() > 0.0);
    assert!(rig.egress.backlog().bytes < 15_000, "{:?}", rig.egress.backlog());
}

/// A modelled core under 10,000 floods of the smallest frames, from a NIC that never runs dry.
/// Sending slows as its queue grows, so that with `stuck_at` packets waiting it only keeps up.
#[test]
fn a_core_that_its_own_queue_slows_takes_in_more_than_the_link_sends_and_shares_it() {
    // A frame's time at 2 Gbit/s, and the parts of it that receiving and sending take.
    const FRAME_NANOS: f64 = 336.0;
    const RECEIVING: f64 = 0.45;
    const WARM_SENDING: f64 = 0.25;
    const SECONDS: usize = 10;
    const SETTLED: usize = 5;
    for stuck_at in [800.0, 4000.0] {
        let (mut egress, mut burst) = (rig::stage("rate = '2Gbit'", Nanos::ZERO), Burst::default());
        // The first 1,000 send three times as much as the rest.
        let mut numbers = (0..12_000).map(|place| place % 11_000 % 10_000).cycle();
        let (mut now, mut next_tick) = (Nanos::ZERO, Observation::PERIOD);
        let (mut intake, mut sent_by_flow) = ([0.0; SECONDS], vec![0.0; 10_000]);
        while let second @ ..SECONDS = now.as_secs_f64() as usize {
            for number in numbers.by_ref().take(64) {
                burst.push(number as usize, flow(number), 60, 0);
            }
            intake[second] += 64.0 * FRAME_NANOS * 1e-9;
            egress.offer(&mut burst, now, false, |_| {});
            burst.handles.clear();
            let mut sent = 0.0;
            egress.dequeue(now, 128, |packet| {
                sent += 1.0;
                sent_by_flow[packet.handle] += f64::from(u8::from(second >= SETTLED));
            });
            let coldness = (egress.backlog().packets as f64 / stuck_at).min(1.2);
            let sending = WARM_SENDING + (1.0 - RECEIVING - WARM_SENDING) * coldness;
            now += Nanos(((64.0 * RECEIVING + sent * sending) * FRAME_NANOS) as u64);
            if now >= next_tick {
                next_tick += Observation::PERIOD;
                let tuning = egress.observe(now).adapt();
                egress.tune(&tuning);
            }
        }
        assert!(intake[SETTLED..].iter().all(|&intake| intake >= 1.3), "{stuck_at}: {intake:.2?}");
        let sent: f64 = sent_by_flow.iter().sum();
        let used = sent * FRAME_NANOS * 1e-9 / (SECONDS - SETTLED) as f64;
        let heavy_share = sent_by_flow[..1000].iter().sum::<f64>() / sent;
        assert!(used > 0.99 && heavy_share < 0.11, "{stuck_at}: {used} and {heavy_share}");
    }
}
