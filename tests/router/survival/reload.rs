//! `fairway reload`, SIGHUP and `fairway set`.

use std::path::Path;
use std::time::Instant;

use aqm::DisciplineName;
use nix::sys::signal::Signal;

use super::star::{FILE, SIDE, Star, WAN, config, split_config};
use super::stream::Stream;
use crate::harness::{FAIRWAY, stop, total, wait_for};
use crate::linux::site::ip;

/// Takes eight seconds for each packet, drops none, and keeps a queue for each flow.
const CRAWL: &str = "rate = '1kbit'\nlimit = 1000\ndiscipline = 'fq_codel'\nfq_codel = { target = '30s', interval = '60s' }";

#[test]
fn fifty_reloads_under_traffic_lose_and_reorder_nothing() {
    reload_fifty_times(config, 1);
}

#[test]
fn fifty_reloads_with_two_workers_lose_and_reorder_nothing() {
    reload_fifty_times(|egress| format!("workers = [0, 1]\n{}", config(egress)), 1);
}

#[test]
fn fifty_reloads_that_split_and_unite_a_port_lose_and_reorder_nothing() {
    reload_fifty_times(split_config, 2);
}

fn reload_fifty_times(file: fn(&str) -> String, parts: u64) {
    let star = Star::of(Path::new(FAIRWAY), &file("rate = '40Mbit'"));
    let (stream, bystander) = (star.stream(WAN), star.stream(SIDE));
    let reloads = || {
        for (round, discipline) in (0..50).zip(DisciplineName::ALL.iter().cycle()) {
            let (rate, sent) = (1000 - 13 * round, star.wan()["tx_packets"].clone());
            star.write(&file(&format!("rate = '{rate}M'\ndiscipline = '{discipline}'")));
            let said = star.order("reload");
            let others = said.lines().skip(1).filter(|line| !line.contains("now has one owner"));
            assert!(said.starts_with("port \"wan\"") && others.count() == 0, "{said}");
            let wan = star.until(|wan| wan["tx_packets"] != sent);
            assert_eq!(wan["rate_bps"], rate * 1_000_000);
            assert_eq!(wan["discipline"]["name"], discipline.as_str());
            let has_one_owner = discipline.as_str().ends_with("codel");
            assert_eq!(wan["queue"]["workers"], if has_one_owner { 1 } else { parts });
        }
    };
    bystander.during(1, || stream.during(2, reloads));
    println!("50 reloads: all {} packets arrived in order", stream.assert_whole());
    bystander.assert_whole();
    stop(star.router);
}

#[test]
fn queued_packets_outlast_a_lower_limit_and_new_flow_keys() {
    let star = Star::new(CRAWL);
    let stream = star.stream(WAN);
    for (round, flow) in [(1, "source"), (2, "5-tuple"), (3, "hosts")] {
        stream.send(100);
        wait_for(&star.router, |stats| total(stats, "/rx_packets") == 100 * round);
        star.order(&format!("set wan flow={flow}"));
    }
    star.reload("rate = '1kbit'\nlimit = 10\ndiscipline = 'droptail'");
    assert!(star.wan()["queue"]["packets"].as_u64().unwrap() > 250);
    star.order("set wan rate=1G");
    assert_eq!(stream.assert_whole(), 300);
    stop(star.router);
}

#[test]
fn a_new_flow_key_is_what_the_queue_then_shares_by() {
    let star = Star::new(CRAWL);
    star.order("set wan flow=source");
    let (heavy, light) = (star.stream(WAN), star.stream(WAN));
    heavy.send(200);
    light.send(1);
    wait_for(&star.router, |stats| total(stats, "/rx_packets") == 201);
    star.order("set wan rate=10M");
    star.until(|wan| wan["queue"]["packets"] == 0);
    stop(star.router);
    // By 5-tuple, the light flow would have gone almost first.
    assert!(light.arrivals()[0].at > heavy.arrivals()[199].at);
}

#[test]
fn a_bad_file_or_one_that_needs_a_restart_is_refused_whole() {
    let star = Star::new("rate = '40Mbit'");
    let stream = star.stream(WAN);
    let good = config("rate = '9Mbit'\n[[route]]\nto = '198.18.2.1'\nblackhole = true");
    let cases = [
        (good.replace("9Mbit", "9MBps"), ":32: \"9MBps\" could mean"),
        (good.replace("iface=port1", "iface=other"), ":17: a change of `device` needs a restart"),
        (good.replace("1.9/24", "1.8/24"), ":18: a change of `addresses` needs a restart"),
        (format!("idle = 'poll'\n{good}"), ":1: a change of `idle` needs a restart"),
        (String::new(), ":1: the file has no ports"),
    ];
    stream.during(1, || {
        for (text, reason) in cases {
            star.write(&text);
            let (status, said) = star.ask("reload");
            assert!(said.contains(&format!("{FILE}{reason}")) && said.contains("cure: "), "{said}");
            assert_eq!((status, &star.wan()["rate_bps"]), (2, &40_000_000.into()));
        }
    });
    stream.assert_whole();
    assert_eq!(star.reload("rate = '40M'"), "no change\n");
    stop(star.router);
}

#[test]
fn sighup_reloads_and_survives_a_bad_file() {
    let star = Star::new("rate = '40Mbit'");
    star.write("[[port");
    star.signal(Signal::SIGHUP);
    star.until(|_| star.router.log().contains("reload refused"));
    star.write(&config("rate = '50Mbit'"));
    star.signal(Signal::SIGHUP);
    star.until(|wan| wan["rate_bps"] == 50_000_000);
    stop(star.router);
}

#[test]
fn routes_and_neighbours_change_with_linux_and_without() {
    for top in ["", "linux.enabled = false\n"] {
        let star = Star::of(Path::new(FAIRWAY), &(top.to_owned() + &config("")));
        let reload = |rest: &str| {
            star.write(&(top.to_owned() + &config(rest)));
            star.order("reload")
        };
        for port in [SIDE, WAN] {
            ip(&star.hosts[port], "address add 198.19.0.1 dev lo");
            let stream = Stream::new(&star.hosts[0], &star.hosts[port], "198.19.0.1");
            reload(&format!(
                "[[route]]\nto = '198.19.0.0/16'\nvia = '198.18.{port}.7'\n\
                 [[neighbor]]\naddress = '198.18.{port}.7'\nmac = '02:00:00:00:0{port}:01'"
            ));
            stream.send(10);
            stream.assert_whole();
        }
        reload("");
        Stream::new(&star.hosts[0], &star.hosts[WAN], "198.19.0.1")
            .during(1, || wait_for(&star.router, |stats| total(stats, "/drops/no_route") > 0));
        stop(star.router);
    }
}

#[test]
fn set_is_all_or_nothing_and_lasts_until_a_reload() {
    let star = Star::new("rate = '40Mbit'\ndiscipline = 'may'\nmay.adapt = false");
    assert_eq!(star.order("set wan rate=1Gbit may.h=3"), "");
    for (words, reason) in [
        ("wna rate=2M", "did you mean `wan`"),
        ("wan rate=2M limt=5", "did you mean `limit`"),
        ("wan rate=2M may.h=1e9", "out of range"),
    ] {
        let (status, said) = star.ask(&format!("set {words}"));
        assert!(status == 2 && said.contains(reason), "{said}");
    }
    let wan = star.wan();
    assert_eq!((&wan["rate_bps"], &wan["discipline"]["h"]), (&1_000_000_000.into(), &3.into()));
    assert!(star.order("set wan limit=1000000").contains("warning: port \"wan\": `limit` needs"));

    star.order("set wan limit=default");
    let start = Instant::now();
    for rate in 1..=20 {
        star.order(&format!("set wan rate={rate}M"));
    }
    println!("`fairway set` took {:.1?} a call", start.elapsed() / 20);
    star.order("reload");
    assert_eq!(star.wan()["rate_bps"], 40_000_000);
    stop(star.router);
}

#[test]
fn set_keeps_what_the_discipline_has_learnt_unless_told_otherwise() {
    let star =
        Star::new("rate = '100kbit'\ndiscipline = 'may'\nmay.penalty_box = false\nmay.h = 0.01");
    let h = |wan: &serde_json::Value| wan["discipline"]["h"].as_f64().unwrap();
    star.stream(WAN).during(5, || {
        star.until(|wan| h(wan) > 0.04);
        star.order("set wan rate=110kbit");
        assert!(h(&star.wan()) > 0.025);
        star.order("set wan may.h=50");
        assert!(h(&star.wan()) > 10.0);
    });
    stop(star.router);
}
