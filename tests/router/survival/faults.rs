//! One port's trouble leaves the others alone, and ends by itself without a burst.

use std::thread::sleep;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;

use super::star::{SIDE, Star, WAN, config};
use super::stream::{BITS, largest_burst};
use crate::harness::{FAIRWAY, stop};
use crate::linux::site::ip;

const RATE: f64 = 2e6;
/// The shaper makes up 4 ms, and a worker that loses its core in mid-send can do so twice in a row.
const MAX_BURST: f64 = 2.0 * (0.004 * RATE / BITS + 1.0) + 1.0;
/// Each 10 ms: twice the rate.
const OVERLOAD: usize = 5;

/// Overloads `wan` while `fault` runs and until it has recovered, with a bystander all along.
fn survives(star: Star, fault: impl FnOnce(&Star, &mut dyn FnMut())) {
    let (stream, bystander) = (star.stream(WAN), star.stream(SIDE));
    let mut arrivals = Vec::new();
    bystander.during(1, || {
        fault(&star, &mut || {
            stream.send(OVERLOAD);
            sleep(Duration::from_millis(10));
        });
        stream.during(OVERLOAD, || {
            star.until(|_| {
                arrivals.extend(stream.arrivals());
                arrivals.len() > 500
            })
        });
    });
    bystander.assert_whole();
    let burst = largest_burst(&arrivals, RATE);
    println!("the largest burst was {burst:.1} packets, of {MAX_BURST} allowed");
    assert!(burst <= MAX_BURST);
    stop(star.router);
}

/// Checks that another port forwards now, and not only once the fault is over.
fn assert_side_forwards(star: &Star) {
    let stream = star.stream(SIDE);
    stream.send(20);
    stream.assert_whole();
}

pub fn set_peer_link(star: &Star, up: bool) {
    ip(&star.hosts[WAN], if up { "link set eth0 up" } else { "link set eth0 down" });
    star.until(|wan| wan["up"] == up);
}

fn outage(star: &Star, send: &mut dyn FnMut()) {
    set_peer_link(star, false);
    (0..150).for_each(|_| send());
    assert_side_forwards(star);
    set_peer_link(star, true);
}

#[test]
fn a_peer_link_that_goes_down() {
    survives(Star::new("rate = '2Mbit'"), outage);
}

/// Without twins the routes stay, so packets keep coming to the dead port.
#[test]
fn a_peer_link_that_goes_down_while_its_queue_fills() {
    let config = config("rate = '2Mbit'\ndiscipline = 'droptail'\nlimit = 2000");
    let config = format!("linux.enabled = false\n{}", config.replace(",qdisc_bypass=0", ""));
    survives(Star::of(FAIRWAY.as_ref(), &config), outage);
}

#[test]
fn a_transmit_ring_that_takes_little_behind_a_limit_larger_than_the_pool() {
    survives(Star::new("rate = '2Mbit'"), |star, _| {
        let tc = |words: &str| star.middle.run_tool("tc", "iproute2", words).unwrap();
        // The kernel keeps each frame that waits, and with it its slot of the ring.
        tc("qdisc add dev port2 root tbf rate 800kbit burst 2000 limit 100000000");
        star.order("set wan rate=1G discipline=droptail limit=4000000");
        let flood = star.stream(WAN);
        star.until(|wan| {
            flood.send(1000);
            wan["drops"]["queue_full"] != 0
        });
        assert_side_forwards(star);
        tc("qdisc delete dev port2 root");
        star.until(|wan| wan["queue"]["packets"] == 0);
        star.order("reload");
    });
}

#[test]
fn a_transmit_ring_that_takes_nothing() {
    survives(Star::new("rate = '2Mbit'"), |star, send| {
        let tc = |words: &str| star.middle.run_tool("tc", "iproute2", words).unwrap();
        // Too small a burst for any frame to follow the first.
        tc("qdisc add dev port2 root tbf rate 8bit burst 1500 limit 100000000");
        let mut sent = serde_json::Value::Null;
        star.until(|wan| {
            (0..50).for_each(|_| send());
            let is_stuck = sent == wan["tx_packets"] && wan["queue"]["packets"] != 0;
            sent = wan["tx_packets"].clone();
            is_stuck
        });
        assert_side_forwards(star);
        tc("qdisc delete dev port2 root");
    });
}

#[test]
fn five_seconds_of_sigstop() {
    survives(Star::new("rate = '2Mbit'\nlimit = 300"), |star, send| {
        star.until(|wan| {
            (0..10).for_each(|_| send());
            wan["queue"]["packets"].as_u64().unwrap() > 5
        });
        star.signal(Signal::SIGSTOP);
        let start = std::time::Instant::now();
        while start.elapsed() < Duration::from_secs(5) {
            send();
        }
        star.signal(Signal::SIGCONT);
    });
}

#[test]
fn after_an_outage_nothing_old_leaves_and_a_flow_is_whole_at_once() {
    let config = format!("linux.enabled = false\n{}", config("rate = '40Mbit'"));
    let star = Star::of(FAIRWAY.as_ref(), &config.replace(",qdisc_bypass=0", ""));
    let old = star.stream(WAN);
    set_peer_link(&star, false);
    old.during(12, || sleep(Duration::from_secs(2)));
    star.until(|wan| wan["drops"]["stalled"] != 0 && wan["queue"]["packets"].as_u64() <= Some(1));
    set_peer_link(&star, true);
    ip(&star.hosts[WAN], "route replace default via 198.18.2.9");
    sleep(Duration::from_millis(100));
    assert_eq!(old.arrivals().len(), 0);
    let before = star.wan()["drops"].clone();
    for _ in 0..50 {
        old.send(12);
        sleep(Duration::from_millis(10));
        let mut on_the_way = 12 - old.arrivals().len();
        // To send on while the router has no core would give it a burst, which it may rightly drop.
        if on_the_way > 0 {
            star.until(|wan| {
                assert_eq!(wan["drops"], before);
                on_the_way -= old.arrivals().len();
                on_the_way == 0
            });
        }
    }
    assert_eq!(star.wan()["drops"], before);
    stop(star.router);
}

#[test]
fn a_hundredfold_change_of_rate_is_followed_in_half_a_second_when_set_again_and_again() {
    let star = Star::new("rate = '16Mbit'");
    let stream = star.stream(WAN);
    // The link's use over the second that starts half a second after the step.
    let step = |rate: f64| {
        let stepped = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
        for _ in 0..16 {
            star.order(&format!("set wan rate={rate}bit"));
            sleep(Duration::from_millis(100));
        }
        let window = stepped + Duration::from_millis(500)..stepped + Duration::from_millis(1500);
        stream.arrivals().iter().filter(|it| window.contains(&it.at)).count() as f64 * BITS / rate
    };
    // A worker that loses its core leaves the link idle, so there are several tries.
    let mut best = [0.0; 2];
    stream.during(40, || {
        sleep(Duration::from_secs(1));
        for _ in 0..20 {
            best = [step(160e3).max(best[0]), step(16e6).max(best[1])];
            if best.iter().all(|&used| used >= 0.9) {
                break;
            }
        }
    });
    println!("the link's use after the cut and after the rise: {best:?}");
    assert!(best.iter().all(|used| (0.9..=1.1).contains(used)));
    stop(star.router);
}
