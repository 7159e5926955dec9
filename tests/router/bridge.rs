//! A bridge passes every frame unchanged, apart from an ECN mark.

use perf::rig::Datagram;

use crate::harness::{datagram, replay};

pub fn bridge(mtu: [u16; 2], egress: &str) -> String {
    format!(
        "[[port]]\nname = 'a'\ndevice = PCAP\nbridge = 'b'\nmtu = {}\negress.limit = 64\n\
         [[port]]\nname = 'b'\ndevice = PCAP\nmtu = {}\n[port.egress]\nlimit = 4096\n{egress}",
        mtu[0], mtu[1]
    )
}

fn sized(len: usize) -> Vec<u8> {
    Datagram { len, ..datagram("198.18.0.1:1", "198.18.1.1:2") }.frame()
}

pub fn behind(headers: &[u8], frame: &[u8]) -> Vec<u8> {
    [&frame[..12], headers, &frame[12..]].concat()
}

#[test]
fn frames_of_every_kind_and_length_pass_byte_for_byte() {
    let v6 = datagram("[2001:db8::1]:1", "[2001:db8::2]:2").frame();
    let tagged = behind(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 0x81, 0, 0, 3], &v6);
    let labelled = behind(&[0x88, 0x47, 0, 1, 1, 64], &sized(60));
    let mut frames =
        vec![sized(60), sized(1514), sized(9230), vec![0xff; 60], behind(&[0x88, 0x09], &v6)];
    for whole in [sized(60), v6, tagged, labelled] {
        frames.extend((14..=whole.len()).map(|len| whole[..len].to_vec()));
    }
    let replay = replay(&bridge([9216, 9216], "discipline = 'droptail'"), &frames);
    assert_eq!(replay.sent[1], frames);
    assert_eq!(replay.stats["ports"][1]["tx_bytes"], frames.concat().len());
    assert_eq!(replay.stats["ports"][0]["rx_bytes"], frames.concat().len());
}

#[test]
fn frames_that_are_too_short_or_long_are_counted_and_the_rest_go_on() {
    let fitting = [sized(1014), behind(&[0x81, 0, 0, 1], &sized(1014))];
    let faulty = [vec![0; 13], sized(1015), sized(1515), sized(7306)];
    let replay = replay(&bridge([1500, 1000], ""), &[&faulty[..], &fitting].concat());
    assert_eq!(replay.sent[1], fitting);
    assert_eq!(replay.drops(), [("oversized", 2), ("too_big", 1), ("truncated", 1)]);
}

#[test]
fn congestion_marks_capable_packets_and_drops_the_rest() {
    let frame = |class, sequence: u32| {
        let (from, to) = [("198.18.0.1:1", "198.18.1.1:2"), ("[2001:db8::1]:1", "[2001:db8::2]:2")]
            [sequence as usize % 2];
        Datagram { class, sequence, ..datagram(from, to) }.frame()
    };
    let config = bridge(
        [1500, 1500],
        "discipline = 'may'\nmay = { h = 100, list = 100, history = 0.5, adapt = false, min_load = 0, penalty_box = false }",
    );
    let capable = replay(&config, &(0..400).map(|sequence| frame(2, sequence)).collect::<Vec<_>>());
    let marked = (0..400).filter(|&sequence| capable.sent[1].contains(&frame(3, sequence))).count();
    let unmarked =
        (0..400).filter(|&sequence| capable.sent[1].contains(&frame(2, sequence))).count();
    assert!(marked > 100);
    assert_eq!(marked + unmarked, capable.sent[1].len());
    assert_eq!(capable.stats["ports"][1]["marks"], marked);

    let plain = replay(&config, &(0..400).map(|sequence| frame(0, sequence)).collect::<Vec<_>>());
    assert_eq!(plain.drops(), [("aqm", 400 - plain.sent[1].len() as u64)]);
    assert_eq!(plain.stats["ports"][1]["marks"], 0);
}
