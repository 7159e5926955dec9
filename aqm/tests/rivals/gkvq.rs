use super::*;

#[test]
fn every_packet_is_marked_from_an_overflow_until_the_virtual_queue_is_empty() {
    let mut rig = port("gkvq", "100", "");
    assert_eq!(marked(&offer(&mut rig, 0.89, Ecn::Capable, 3000)), 0);
    // 90 packets fill at a tenth of a packet each millisecond.
    assert_eq!(marked(&offer(&mut rig, 1.0, Ecn::Capable, 860)), 0);
    offer(&mut rig, 1.0, Ecn::Capable, 60);
    // And empty at 0.4.
    let sent = offer(&mut rig, 0.5, Ecn::Capable, 200);
    assert_eq!(marked(&sent), sent.len());
    offer(&mut rig, 0.5, Ecn::Capable, 50);
    assert_eq!(marked(&offer(&mut rig, 0.5, Ecn::Capable, 200)), 0);
    assert_eq!(rig.egress.counters().all_dropped().packets, 0);
}

#[test]
fn an_overflow_marks_what_is_already_queued() {
    let mut rig = port("gkvq", "100", "");
    rig.offer(vec![(1, LEN, Ecn::Capable); 80]);
    assert_eq!(marked(&offer(&mut rig, 0.0, Ecn::Capable, 2)), 0);
    rig.offer(vec![(1, LEN, Ecn::Capable); 15]);
    let sent = offer(&mut rig, 0.0, Ecn::Capable, 200);
    assert!(sent.len() > 80 && marked(&sent) == sent.len());
}

#[test]
fn without_ecn_only_the_overflow_is_dropped() {
    let mut rig = port("gkvq", "100", "");
    offer(&mut rig, 2.0, Ecn::NotCapable, 3000);
    assert_near(offer(&mut rig, 2.0, Ecn::NotCapable, 1000).len() as f64, 900.0, 3.0);
}
