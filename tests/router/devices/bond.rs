//! Two routers, each the other's LACP partner over two links.

use std::path::Path;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use perf::rig::{Datagram, Namespace, Router};
use serde_json::Value;

use super::Flow;
use crate::harness::{FAIRWAY, WRAPPINGS, Wrapping, datagram, stop, total, wait_for};
use crate::linux::site::collect;
use crate::watch::eventually;

const FAILOVER: Duration = Duration::from_secs(2);
const CONFIG: &str = "\
    [[port]]\nname = 'bond'\nbridge = 'edge'\ntx_ring = 128\n\
    egress = { limit = 2048, discipline = 'droptail' }\n\
    members = ['net_af_packet0,iface=link0,qdisc_bypass=0', 'net_af_packet1,iface=link1']\n\
    [[port]]\nname = 'edge'\ndevice = 'net_af_packet2,iface=edge'\negress.limit = 256\n";

fn wait_for_members(routers: &[Router], distributing: [bool; 2]) -> Vec<Value> {
    let reached = |stats: &Value| {
        let (bond, count) =
            (&stats["ports"][0], distributing.iter().filter(|&&it| it).count() as u64);
        (0..2).all(|member| bond["members"][member]["distributing"] == distributing[member])
            && bond["up"] == (count > 0)
            // A veth runs at 10 Gbit/s.
            && (count == 0 || bond["rate_bps"] == count * 10_000_000_000)
    };
    routers.iter().map(|router| wait_for(router, reached)).collect()
}

fn sent_by(middle: &Namespace, link: &str) -> u64 {
    let links: Value =
        serde_json::from_str(&middle.ip(&format!("-json -statistics link show {link}")).unwrap())
            .unwrap();
    links[0]["stats64"]["tx"]["packets"].as_u64().unwrap()
}

/// Checks that flows from `host` reach `partner` by both links, each whole and in order on one.
fn assert_spreads(host: &Namespace, partner: &Namespace, wrap: Wrapping) {
    let flow = |port: u16| {
        let first = datagram(&format!("198.19.0.1:{port}"), "198.19.1.1:9");
        [0, 1, 2].map(|sequence| wrap(&Datagram { sequence, ..first }.frame()))
    };
    let flows: Vec<_> = (1..=32).map(flow).collect();
    let captures = ["link0", "link1"].map(|link| partner.capture_socket(link).unwrap());
    let sender = host.frame_socket("eth0").unwrap();
    for sequence in 0..3 {
        flows.iter().for_each(|flow| _ = sender.send(&flow[sequence]).unwrap());
    }
    let (all, mut seen) = (flows.as_flattened(), [Vec::new(), Vec::new()]);
    eventually("every frame", || {
        for (capture, seen) in captures.iter().zip(&mut seen) {
            collect(capture, seen);
            seen.retain(|frame| all.contains(frame));
        }
        (seen.concat().len() == all.len()).then_some(())
    });
    assert!(seen.iter().all(|link| !link.is_empty()), "one member has them all");
    for flow in &flows {
        assert!(seen.iter().any(|link| link.iter().filter(|it| flow.contains(it)).eq(flow)));
    }
}

/// Slows one member until its ring is full. Checks that what it refuses is neither lost without a
/// count, nor doubled, nor reordered.
fn assert_keeps_order_when_full(host: &Namespace, middles: &[Namespace; 2], router: &Router) {
    const FRAMES: u32 = 1500;
    const FLOWS: u32 = 32;
    let tc = |words: &str| middles[0].run_tool("tc", "iproute2", words).unwrap();
    tc("qdisc add dev link0 root tbf rate 1mbit burst 2000 limit 1000000");
    let captures = ["link0", "link1"].map(|link| middles[1].capture_socket(link).unwrap());
    captures.iter().for_each(|it| setsockopt(it, sockopt::RcvBufForce, &(64 << 20)).unwrap());
    let frame = |sequence: u32| {
        let from = format!("198.19.0.1:{}", sequence % FLOWS);
        Datagram { sequence, ..datagram(&from, "198.19.1.1:9") }.frame()
    };
    let (sender, mut seen) = (host.frame_socket("eth0").unwrap(), Vec::new());
    let sequence = |frame: &[u8]| u32::from_be_bytes(*frame.last_chunk().unwrap());
    let dropped = total(&wait_for(router, |_| true), "/drops");
    (0..FRAMES).for_each(|sequence| _ = sender.send(&frame(sequence)).unwrap());
    // A worker that loses its core for long takes the link for stalled, and drops its queue.
    wait_for(router, |stats| {
        captures.iter().for_each(|capture| collect(capture, &mut seen));
        seen.retain(|found| *found == frame(sequence(found)));
        seen.len() as u64 + total(stats, "/drops") - dropped >= FRAMES.into()
    });
    for flow in 0..FLOWS {
        let own = seen.iter().map(|found| sequence(found)).filter(|it| it % FLOWS == flow);
        assert!(own.is_sorted_by(|earlier, later| earlier < later), "flow {flow}");
    }
    tc("qdisc delete dev link0 root");
}

#[test]
fn a_bond_uses_both_members_and_outlives_the_loss_of_either() {
    let [middles, hosts] = [(); 2].map(|()| [(); 2].map(|()| Namespace::new().unwrap()));
    let join = |link| middles[0].veth(link, &middles[1], link).unwrap();
    for (side, (middle, host)) in middles.iter().zip(&hosts).enumerate() {
        middle.disable_ipv6().unwrap();
        middle.veth("edge", host, "eth0").unwrap();
        host.ip(&format!("address add 198.18.0.{}/24 dev eth0", side + 1)).unwrap();
    }
    ["link0", "link1"].into_iter().for_each(join);
    let start = |middle| Router::start(Path::new(FAIRWAY), middle, CONFIG).unwrap();
    let first = start(&middles[0]);
    // With no partner, the links are up and the port is not.
    let alone = wait_for_members(std::slice::from_ref(&first), [false, false]);
    assert_eq!(alone[0]["ports"][0]["members"][1]["up"], true);
    let routers = [first, start(&middles[1])];

    let flows: Vec<_> = (0..32).map(|_| Flow::new(&hosts[0], &hosts[1], "198.18.0.2")).collect();
    let longest_gap = || flows.iter().map(|flow| flow.passes_within(FAILOVER)).max().unwrap();
    let both_carry = || {
        wait_for_members(&routers, [true, true]);
        let before = ["link0", "link1"].map(|link| sent_by(&middles[0], link));
        (0..4).for_each(|_| _ = longest_gap());
        // More than LACP alone would send.
        assert!(
            sent_by(&middles[0], "link0") > before[0] + 10
                && sent_by(&middles[0], "link1") > before[1] + 10
        );
    };
    both_carry();
    WRAPPINGS.into_iter().for_each(|wrap| assert_spreads(&hosts[0], &middles[1], wrap));
    assert_keeps_order_when_full(&hosts[0], &middles, &routers[0]);

    middles[1].ip("link set link0 down").unwrap();
    println!("a lost carrier held a flow up for {:?}", longest_gap());
    wait_for_members(&routers, [false, true]);
    middles[1].ip("link set link0 up").unwrap();
    both_carry();

    middles[0].ip("link delete link1").unwrap();
    println!("a deleted member held a flow up for {:?}", longest_gap());
    wait_for_members(&routers, [true, false]);
    middles[0].ip("link delete link0").unwrap();
    wait_for_members(&routers, [false, false]);
    ["link0", "link1"].into_iter().for_each(join);
    both_carry();
    routers.into_iter().for_each(|router| _ = stop(router));
}
