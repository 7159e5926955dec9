//! CHOKe's comparisons. RED is set so low that every drop here is a match.

use aqm::{Ecn, Nanos, Packet};

use crate::rig::{Rig, stage};
use crate::{MILLISECOND, assert_near, packet, parameter, plain, rig, settings};

const MATCHES_ONLY: &str = "min = 0, max = 100000, max_p = 1e-9, weight = 0.0009";

/// CHOKe, with one packet of each of `flows` already queued.
fn filled(keys: &str, flows: impl IntoIterator<Item = u32>) -> Rig {
    let mut rig = rig("droptail", "100000", "");
    rig.offer(flows.into_iter().map(plain));
    rig.reconfigure(&settings("choke", "100000", keys));
    rig
}

#[test]
fn a_match_drops_both_at_once_even_if_they_could_be_marked() {
    let mut rig = filled(MATCHES_ONLY, [7; 10]);
    assert_eq!(rig.offer([packet(7, Ecn::Capable)]).len(), 2);
    assert_eq!(rig.egress.backlog(), aqm::Volume { packets: 9, bytes: 9000 });
    assert!(rig.offer([plain(8)]).is_empty());
    assert_eq!((parameter(&rig, "matches"), rig.egress.counters().marks), (1.0, 0));
    rig.drain();
}

#[test]
fn nothing_is_compared_below_min() {
    assert!(filled("min = 20, weight = 1", [7; 10]).offer([plain(7); 5]).is_empty());
}

#[test]
fn m_candidates_match_as_m_separate_draws_would() {
    for (candidates, burst) in [(1, 1), (1, 64), (4, 1), (4, 64), (16, 64)] {
        let (mut arrivals, mut queued) = (0.0, 0.0);
        let keys = format!("{MATCHES_ONLY}, candidates = {candidates}");
        let mut rig = filled(&keys, (0..90_000).map(|serial| serial % 30));
        // Every flow keeps a thirtieth of the queue, since all arrive alike.
        for round in 0..6400 / burst {
            let first = rig.egress.counters().arrived.packets as usize;
            let dropped = rig.offer((0..burst).map(|at| plain((round * burst + at) % 30)));
            arrivals += dropped.iter().filter(|packet| packet.handle >= first).count() as f64;
            queued += dropped.iter().filter(|packet| packet.handle < first).count() as f64;
        }
        assert_near(arrivals / 6400.0, 1.0 - (29.0f64 / 30.0).powi(candidates), 0.15);
        assert_near(queued / 6400.0, f64::from(candidates) / 30.0, 0.15);
    }
}

#[test]
fn self_adjusting_takes_two_more_candidates_in_each_region() {
    let candidates = [105, 115, 175, 300].map(|length| {
        let mut rig = filled("min = 100, max = 180, regions = 8, weight = 1", 0..length);
        rig.offer([plain(1000)]);
        parameter(&rig, "candidates")
    });
    assert_eq!(candidates, [2.0, 4.0, 16.0, 16.0]);
}

#[test]
fn a_lone_flood_piles_up_no_tombstones() {
    // The ring would overfill, and the rig would see it, long before the head had moved.
    let mut rig = rig("choke", "200", "min = 0, max = 200, max_p = 1e-9");
    rig.offer((1..100).map(plain));
    for _ in 0..2000 {
        rig.offer([plain(0); 64]);
    }
    assert_eq!(crate::send_down_to(&mut rig, 0).iter().filter(|it| it.handle < 99).count(), 99);
}

#[test]
fn back_drops_the_arrival_alone_if_its_flow_was_just_admitted() {
    let mut rig = filled(&format!("{MATCHES_ONLY}, variant = 'back', candidates = 2"), [9]);
    let dropped = rig.offer([1, 1, 2, 1, 3, 1, 3, 2].map(plain));
    assert_eq!(dropped.iter().map(|packet| packet.handle).collect::<Vec<_>>(), [2, 4, 7]);
}

/// In the model of §IV-A, the packet at the head is the one in service. So here a packet leaves
/// when an exponential service ends, and the link itself is too fast to matter.
#[test]
fn front_gives_poisson_flows_the_goodput_of_the_papers_model() {
    let table = "variant = 'front', min = 0, max = 100000, max_p = 1e-9";
    let text = format!("limit = 100000\ndiscipline = 'choke'\nchoke = {{ {table} }}");
    for rates in [[0.1, 0.3, 0.5], [0.2, 0.5, 3.0]] {
        let (mut egress, mut now) = (stage(&text, Nanos::ZERO), Nanos::ZERO);
        let (mut rng, mut sent, mut services) = (fastrand::Rng::with_seed(1), [0.0; 3], 0.0);
        for _ in 0..1_000_000 {
            now += MILLISECOND;
            let mut roll = rng.f64() * (1.0 + rates.iter().sum::<f64>());
            let arrival = rates.iter().position(|rate| {
                roll -= rate;
                roll < 0.0
            });
            if let Some(flow) = arrival {
                egress.enqueue(&mut vec![Packet::new(flow, flow as u32, 99, Ecn::NotCapable)], now);
                egress.dropped().for_each(drop);
            } else {
                services += 1.0;
                egress.dequeue(now, 1, |packet| sent[packet.handle] += 1.0);
            }
        }
        for (rate, sent) in rates.iter().zip(sent) {
            assert_near(sent / services, rate / (1.0 + 2.0 * rate), 0.03);
        }
    }
}
