//! `observe`: everything is counted, and no packet is touched.

use std::path::Path;

use perf::rig::Datagram;

use super::{Isp, down_of, entry};
use crate::bridge::bridge;
use crate::harness::{FAIRWAY, datagram, replay, stop};
use crate::survival::star::{Star, WAN};
use crate::watch::eventually;
use crate::watch::metrics::{ADDRESS, assert_is_sound_and_documented, get};

#[test]
fn no_plan_site_port_or_rule_for_unknown_addresses_touches_a_packet() {
    let isp = Isp::new(
        "slow,,,198.19.0.1,,0.1,1\nfast,,Mast,198.19.0.2,,500,1\nlight,,,198.19.0.3,,500,1\n",
    );
    isp.write("network.json", r#"{ "Mast": { "downloadBandwidthMbps": 0.1 } }"#);
    // ECN-capable and of many flows, so that a mark or another order would show.
    let frame = |sequence: u32| {
        let host = if sequence == 0 { 3 } else { [1, 2, 9][sequence as usize % 3] };
        let ends =
            datagram(&format!("198.18.0.1:{}", 1000 + sequence % 7), &format!("198.19.0.{host}:9"));
        Datagram { sequence, class: 2, len: 976, ..ends }.frame()
    };
    let frames: Vec<_> = (0..=1500).map(frame).collect();
    let table = isp.table("ports = 'b', buffers = 4096, unknown = 'drop', observe = true");
    let replay =
        replay(&(table + &bridge([1500; 2], "rate = '1Mbit'\ndiscipline = 'fq-codel'")), &frames);
    assert!(replay.sent[1] == frames, "{} came, {:?}", replay.sent[1].len(), replay.drops());
    assert_eq!(replay.stats["ports"][1]["waited_packets"], 0);
    assert_eq!(replay.subscribers["observing"], true);
    let down = |id| {
        let keys = ["bytes", "excess_bytes", "drops", "marks", "waited_us"];
        keys.map(|key| entry(&replay.subscribers, id)["down"][key].as_u64().unwrap())
    };
    assert_eq!(down("light"), [1000, 0, 0, 0, 0]);
    for id in ["slow", "fast", "Mast"] {
        let [bytes, excess, touched @ ..] = down(id);
        assert_eq!((bytes, touched), (500_000, [0; 3]), "{id}");
        assert!((250_000..bytes).contains(&excess), "{id}: {excess}");
    }
}

/// A star whose `wan` faces the subscribers.
fn config(isp: &Isp, workers: usize, is_observing: bool) -> String {
    let config = isp.star_config("metrics.listen = 9781", workers);
    // With these the port has one owner while it shapes, and is split while it does not.
    config.replace("buffers =", &format!("observe = {is_observing}, buffers ="))
        + "discipline = 'codel'\n"
}

#[test]
fn a_reload_turns_it_on_and_off_under_traffic_without_loss() {
    for workers in [1, 2] {
        let isp = Isp::new("home,,Mast,198.18.2.1,,500,500\n");
        let star = Star::of(Path::new(FAIRWAY), &config(&isp, workers, false));
        let stream = star.stream(WAN);
        stream.during(2, || {
            for (is_observing, said) in [(true, "only observed"), (false, "shaped")].repeat(4) {
                star.write(&config(&isp, workers, is_observing));
                stream.send(40);
                assert_eq!(star.order("reload").trim(), format!("subscribers: {said}"));
            }
        });
        stream.assert_whole();
        stop(star.router);
    }
}

#[test]
fn what_a_circuit_holds_leaves_first_and_then_every_listing_shows_the_excess() {
    // Each packet takes most of a second.
    let isp = Isp::new("home,,Mast,198.18.2.1,,0.01,1\n");
    let star = Star::of(Path::new(FAIRWAY), &config(&isp, 1, false));
    let stream = star.stream(WAN);
    stream.send(10);
    star.until(|wan| wan["queue"]["packets"].as_u64() > Some(0));
    star.write(&config(&isp, 1, true));
    star.order("reload");

    let would_hold =
        || Some(star.order("subscribers home")).filter(|it| it.contains("Shaping would"));
    let text = stream.during(2, || eventually("the excess", would_hold));
    stream.assert_whole();
    for words in ["Observing only", "Nothing here holds it back", "hold it to its plan's 0.01"] {
        assert!(text.contains(words), "{text}");
    }
    assert!(star.order("stats").contains("Observing only"));
    let page = get(&star.middle, ADDRESS, "/metrics").unwrap();
    assert_is_sound_and_documented(&page);
    let value = |name: &str| {
        let line = page.lines().find(|line| line.starts_with(&format!("fairway_{name}"))).unwrap();
        line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()
    };
    assert_eq!(value("subscribers_observing"), 1.0);
    assert!(
        value("subscribers_excess_bytes_total") > 0.0 && value("site_excess_bytes_total") > 0.0
    );

    star.write(&config(&isp, 1, false));
    star.order("reload");
    let drops = || down_of(&star.router, "home")["drops"].as_u64().filter(|&drops| drops > 0);
    stream.during(2, || eventually("shaping", drops));
    stop(star.router);
}
