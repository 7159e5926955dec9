//! Two workers.

use perf::rig::Datagram;

use crate::harness::{WRAPPINGS, datagram, replay, start, stop, total, wait_for};
use crate::smoke::flood;

#[test]
fn frames_spread_in_software_all_arrive_and_no_flow_is_reordered() {
    const FLOWS: u32 = 97;
    let frame = |sequence: u32| {
        let flow = sequence.wrapping_mul(2_654_435_761) % FLOWS;
        Datagram { sequence, ..datagram(&format!("198.18.0.1:{flow}"), "198.18.1.1:9") }.frame()
    };
    let config = "workers = [0, 1]\n\
        [[port]]\nname = 'a'\ndevice = PCAP\nbridge = 'b'\nspread = true\negress.limit = 64\n\
        [[port]]\nname = 'b'\ndevice = PCAP\negress = { limit = 50000, discipline = 'droptail' }";
    for wrap in WRAPPINGS {
        let mut frames: Vec<_> = (0..50_000).map(|sequence| wrap(&frame(sequence))).collect();
        let mut sent = replay(config, &frames).sent.remove(1);
        assert!(sent != frames, "two paths never keep the order between flows for this long");
        // The sort is stable, so it keeps the order within each flow.
        let source_port = frames[0].len() - 26;
        for frames in [&mut frames, &mut sent] {
            frames.sort_by_key(|frame| [frame[source_port], frame[source_port + 1]]);
        }
        assert!(sent == frames);
    }
}

#[test]
fn queues_spread_by_rss_account_for_every_packet_under_overload() {
    let router = start(&format!("workers = [0, 1]\n{}", flood("rate = '10Mbit'")));
    wait_for(&router, |stats| {
        total(stats, "/tx_packets") > 5000 && total(stats, "/drops") > 100_000
    });
    stop(router);
}
