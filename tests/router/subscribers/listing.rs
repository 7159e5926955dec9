//! `fairway subscribers`, `top` and the metrics.

use super::Isp;
use crate::harness::stop;
use crate::survival::star::WAN;
use crate::watch::eventually;
use crate::watch::metrics::{ADDRESS, assert_is_sound_and_documented, get};
use crate::watch::top::Tmux;

const ROWS: &str = "\
home,\"=1+1\"\"} \\n\x1b[2J\",Mast,198.18.2.1,,50,5
2,Café,Town,198.19.0.0/24,,20,5
3,Barn,,198.19.1.1,,20,5
";

#[test]
fn every_listing_has_the_traffic_and_keeps_a_name_as_text() {
    let isp = Isp::new(ROWS);
    let star = isp.star("metrics.listen = 9781", 1);
    let stream = star.stream(WAN);
    stream.send(10);
    stream.assert_whole();

    let text = star.order("subscribers");
    assert!(
        text.contains("\n   Mast") && text.contains("=1+1") && !text.contains('\x1b'),
        "{text}"
    );
    for (query, ids) in [("CAFÉ", "2"), ("198.19.0.77", "2"), ("Town", "home 2"), ("3", "3")] {
        let csv = star.order(&format!("subscribers --csv {query}"));
        let found = csv.lines().skip(1).map(|row| row.split(',').next().unwrap().trim_matches('"'));
        assert_eq!(found.collect::<Vec<_>>().join(" "), ids);
    }
    assert!(star.order("subscribers --csv").contains("\"home\",\"'=1+1"));
    assert_eq!(star.ask("subscribers nobody").0, 1);

    let page = |target| get(&star.middle, ADDRESS, target).unwrap();
    let (sites, circuits) = (page("/metrics"), page("/metrics/circuits"));
    assert!(sites.contains("site_bytes_total{site=\"Town\",direction=\"down\"} 10000"), "{sites}");
    assert!(circuits.contains("circuit_packets_total{circuit=\"home\",direction=\"down\"} 10"));
    assert!(!sites.contains("circuit=") && !page("/metrics/circuits?q=Barn").contains("home"));
    [sites, circuits].iter().for_each(|page| assert_is_sound_and_documented(page));

    let top = Tmux::top(&star.router);
    top.wait_for("s subscribers");
    top.press("s");
    stream.during(1, || ["Mast", "=1+1"].map(|text| top.wait_for(text)));
    stop(star.router);
}

#[test]
fn the_busiest_unknown_addresses_are_listed() {
    let isp = Isp::new("other,,,198.19.0.1,,5,5\n");
    let star = isp.star("", 1);
    let is_listed = || star.order("subscribers").contains("198.18.2.1").then_some(());
    star.stream(WAN).during(1, || eventually("the unknown address", is_listed));
    stop(star.router);
}
