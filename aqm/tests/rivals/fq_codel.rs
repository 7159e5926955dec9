use super::*;

/// A flow in each of the 1024 lanes.
fn flow(lane: u32) -> u32 {
    lane << 22
}

#[test]
fn floods_get_equal_bytes_whatever_their_rate_and_size_and_a_sparse_flow_goes_first() {
    let mut rig = port("fq-codel", "1000", "");
    let mut bytes = [0.0; 4];
    for milli in 0..5000 {
        let floods =
            [(0, 1500, 2), (1, 1000, 1), (2, 100, 6), (3, 100, u32::from(milli % 20 == 9))];
        let burst = floods.map(|(lane, len, count)| {
            std::iter::repeat_n((flow(lane), len, Ecn::NotCapable), count as usize)
        });
        rig.offer(burst.into_iter().flatten());
        for packet in rig.wait(MILLISECOND) {
            bytes[(packet.flow >> 22) as usize] += f64::from(packet.len);
            assert!(packet.flow != flow(3) || packet.waited(rig.now) < Nanos::from_micros(2100));
        }
    }
    assert_eq!(bytes[3], 250.0 * 100.0);
    for share in &bytes[..3] {
        assert_near(*share, (5e6 - bytes[3]) / 3.0, 5000.0);
    }
}

#[test]
fn an_overflow_drops_half_of_the_fattest_queue_from_its_head_and_64_at_most() {
    for (limit, fat, lost) in [("100", 40, 20), ("400", 160, 64)] {
        let mut rig = port("fq-codel", limit, "");
        rig.offer(vec![(flow(700), LEN, Ecn::NotCapable); fat]);
        // More packets, but fewer bytes.
        assert!(rig.offer(vec![(flow(3), 100, Ecn::NotCapable); fat * 3 / 2]).is_empty());
        let dropped = rig.offer([(flow(9), LEN, Ecn::NotCapable)]);
        assert!(dropped.iter().map(|packet| packet.handle).eq(0..lost));
    }
}

#[test]
fn flows_that_keep_turning_up_as_new_do_not_starve_an_old_one() {
    let mut rig = port("fq-codel", "1000", "interval = '10s'");
    rig.offer(vec![(flow(0), LEN, Ecn::NotCapable); 200]);
    let mut old = 0;
    for milli in 0..300 {
        rig.offer([(flow(1 + milli % 2), LEN, Ecn::NotCapable)]);
        old += rig.wait(MILLISECOND).iter().filter(|packet| packet.flow == flow(0)).count();
    }
    assert_near(old as f64, 100.0, 5.0);
}

#[test]
fn ce_threshold_marks_at_once_and_never_drops() {
    for (ecn, marks) in [(Ecn::Capable, 9), (Ecn::NotCapable, 0)] {
        let mut rig = port("fq-codel", "100", "ce_threshold = '10.5ms'");
        rig.offer(vec![(1, LEN, ecn); 20]);
        rig.drain();
        let counters = rig.egress.counters();
        assert_eq!((counters.marks, counters.sent.packets), (marks, 20));
    }
}

#[test]
fn a_new_number_of_queues_reorders_nothing() {
    let mut rig = port("fq-codel", "300", "");
    for queues in [1, 7, 65_536, 1024] {
        rig.offer((0..70).map(|index| (flow(index % 9 * 100), LEN, Ecn::NotCapable)));
        offer(&mut rig, 0.0, Ecn::NotCapable, 10);
        rig.reconfigure(&settings("fq-codel", "300", &format!("queues = {queues}")));
    }
    rig.drain();
    assert_eq!(dropped(&rig, DropReason::Overflow), 0);
}
