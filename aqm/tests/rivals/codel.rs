use super::*;

/// Keeps `standing` packets queued for `millis`. Returns the millisecond of each drop or mark.
fn signals(rig: &mut Rig, standing: u64, ecn: Ecn, millis: u32) -> Vec<u32> {
    let total = |rig: &Rig| rig.egress.counters().marks + dropped(rig, DropReason::Early);
    let mut signalled = |_: &u32| {
        let (before, short) = (total(rig), standing.saturating_sub(rig.egress.backlog().packets));
        rig.offer(vec![(1, LEN, ecn); short as usize]);
        rig.wait(MILLISECOND);
        total(rig) > before
    };
    (0..millis).filter(&mut signalled).collect()
}

#[test]
fn signals_start_after_an_interval_and_close_up_by_the_square_root_of_their_count() {
    for discipline in ["codel", "fq-codel"] {
        for ecn in [Ecn::NotCapable, Ecn::Capable] {
            let mut rig = port(discipline, "100", "");
            let times = signals(&mut rig, 20, ecn, 1000);
            // The delay passes the target after 5 ms.
            let mut due = 105.0;
            for (count, &time) in (1..).zip(&times) {
                assert_near(time.into(), due, 1.5);
                due += 100.0 / f64::from(count).sqrt();
            }
            assert!(due > 998.0, "{times:?}");
            assert_eq!(dropped(&rig, DropReason::Early) == 0, ecn == Ecn::Capable);
        }
    }
}

#[test]
fn a_queue_below_the_target_and_a_burst_within_the_interval_lose_nothing() {
    let mut rig = port("codel", "100", "");
    assert_eq!(signals(&mut rig, 4, Ecn::NotCapable, 1000), []);
    rig.offer(vec![(1, LEN, Ecn::NotCapable); 90]);
    rig.drain();
    assert_eq!(rig.egress.counters().all_dropped().packets, 0);
}

#[test]
fn the_old_rate_returns_after_a_short_pause_but_not_after_a_long_one() {
    for (pause, resumes) in [(500, true), (2000, false)] {
        let mut rig = port("codel", "100", "");
        let count = signals(&mut rig, 20, Ecn::NotCapable, 1000).len() as f64;
        signals(&mut rig, 0, Ecn::NotCapable, pause);
        let times = signals(&mut rig, 20, Ecn::NotCapable, 300);
        let gap = if resumes { 100.0 / (count - 1.0).sqrt() } else { 100.0 };
        assert_near((times[1] - times[0]).into(), gap, 1.0);
    }
}

#[test]
fn the_default_target_is_at_least_a_frame_and_within_the_limit() {
    for (link, micros) in
        [("rate = '1Mbit'", 12_304.0), ("rate = '1Gbit'", 5000.0), ("limit = '2ms'", 1000.0)]
    {
        let rig = Rig::new(&format!("discipline = 'codel'\n{link}"));
        assert_eq!(parameter(&rig, "target_us"), micros);
    }
}
