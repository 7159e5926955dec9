//! FRR over the twins.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use perf::rig::{Namespace, Router};
use serde_json::Value;

use super::daemon::Frr;
use super::site::{FAR, Probe, Site, frame_to, ip, meanwhile};
use crate::harness::{FAIRWAY, stop, total, wait_for};

fn example(name: &str) -> String {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("configs/scale-out");
    let text = fs::read_to_string(directory.join(name)).unwrap();
    text.lines().filter(|line| !line.starts_with("socket")).collect::<Vec<_>>().join("\n")
}

#[test]
fn when_one_of_two_routers_is_killed_its_traffic_moves_to_the_other() {
    let [middle, west, east] = [(); 3].map(|()| Namespace::new().unwrap());
    middle.disable_ipv6().unwrap();
    let sides = [(&west, "west", 1), (&east, "east", 2)];
    for (peer, side, number) in sides {
        peer.sysctl("ipv6.conf.default.accept_dad", "0").unwrap();
        for family in ["ipv4", "ipv6"] {
            peer.sysctl(&format!("{family}.fib_multipath_hash_policy"), "1").unwrap();
        }
        ip(peer, &format!("address add 198.19.{number}.1/24 dev lo"));
        ip(peer, &format!("address add 2001:db8:f{number}::1/64 dev lo"));
        for (machine, subnet) in [("a", 10 + number), ("b", 20 + number)] {
            middle.veth(&format!("{machine}-{side}"), peer, &format!("to-{machine}")).unwrap();
            ip(peer, &format!("address add 198.18.{subnet}.2/24 dev to-{machine}"));
            ip(peer, &format!("address add 2001:db8:{subnet}::2/64 dev to-{machine}"));
        }
    }
    let _peers =
        sides.map(|(peer, side, _)| Frr::start(peer, "bgpd", &example(&format!("{side}.conf"))));
    let [(a, _frr_a), (b, _frr_b)] = ["a", "b"].map(|name| {
        let config = example(&format!("{name}.toml"));
        let router = Router::start(Path::new(FAIRWAY), &middle, &config).unwrap();
        let twins = router.twins(&format!("fairway-{name}")).unwrap();
        (router, Frr::start(&twins, "bgpd", &example(&format!("{name}.conf"))))
    });

    let targets = [("-4", "198.19.2.1"), ("-6", "2001:db8:f2::1")];
    let flows = targets.map(|(_, to)| [(); 32].map(|()| Probe::new(&west, &east, to)));
    let sent = |router: &Router| {
        let east = &wait_for(router, |_| true)["ports"][1];
        east["tx_packets"].as_i64().unwrap() - east["from_linux"].as_i64().unwrap()
    };
    for flows in &flows {
        let before = [&a, &b].map(sent);
        wait_for(&b, |_| {
            flows.iter().all(Probe::arrives) && sent(&a) > before[0] && sent(&b) > before[1]
        });
    }
    drop(a);
    for flows in &flows {
        wait_for(&b, |_| {
            let before = sent(&b);
            flows.iter().all(Probe::arrives) && sent(&b) >= before + 32
        });
    }
    for (family, to) in targets {
        assert!(!ip(&west, &format!("{family} route show match {to}")).contains("to-a"));
    }
    stop(b);
}

/// A TCP SYN to port 179 of the router.
fn syn(from: &str) -> Vec<u8> {
    let mut frame = frame_to(from, "198.18.1.9", 179).frame();
    (frame[4], frame[23]) = (1, 6);
    frame[38..].fill(0);
    (frame[46], frame[47]) = (0x50, 0x02);
    let sum = |bytes: &[u8]| {
        let words = bytes.chunks(2).map(|word| u32::from(u16::from_be_bytes([word[0], word[1]])));
        (!((words.sum::<u32>() - 1) % 0xffff + 1) as u16).to_be_bytes()
    };
    frame[24..26].fill(0);
    let (header, segment) =
        (sum(&frame[14..34]), sum(&[&frame[26..], &[0, 6, 0, 26][..]].concat()));
    frame[24..26].copy_from_slice(&header);
    frame[50..52].copy_from_slice(&segment);
    frame
}

#[test]
fn a_session_outlives_a_flood_at_its_port_and_a_full_queue() {
    const HOLD: u64 = 6;
    let site = Site::new("", "egress.rate = '1Mbit'\negress.discipline = 'droptail'");
    let config = |own: u8, peer: u8| {
        format!(
            "router bgp 6450{own}\n bgp router-id 198.18.1.{own}\n no bgp ebgp-requires-policy\n \
             neighbor 198.18.1.{peer} remote-as 6450{peer}\n neighbor 198.18.1.{peer} timers 1 {HOLD}\n \
             neighbor 198.18.1.{peer} timers connect 1\n"
        )
    };
    let (ours, theirs) = (
        Frr::start(&site.twins, "bgpd", &config(9, 2)),
        Frr::start(site.far(), "bgpd", &config(2, 9)),
    );
    let sessions = || [ours.neighbor(FAR[0]), theirs.neighbor("198.18.1.9")];
    site.until(|| sessions().iter().all(|session| session["bgpState"] == "Established"));
    site.until_forwarded(FAR[0]);
    let drops = || sessions().map(|session| session["connectionsDropped"].as_u64().unwrap());
    let before = drops();

    // The peer's own address is among the forged ones. The queue towards it fills with 24 s of frames.
    let forged = (0..2000).map(|index| format!("198.19.{}.{}", 1 + index / 250, 1 + index % 250));
    let syns: Vec<_> = forged.flat_map(|from| [syn(&from), syn(FAR[0])]).collect();
    let filler = perf::rig::Datagram { len: 1514, ..frame_to("198.18.0.1", FAR[0], 9) }.frame();
    let [near, far] = [site.near(), site.far()].map(|host| host.frame_socket("eth0").unwrap());
    let mut syns = syns.chunks(200).cycle();
    let flood = || {
        syns.next().unwrap().iter().for_each(|frame| _ = far.send(frame));
        (0..20).for_each(|_| _ = near.send(&filler));
        std::thread::sleep(Duration::from_millis(2));
    };
    meanwhile(flood, || {
        let is_flooded = |stats: &Value| {
            ["linux_limit", "queue_full"]
                .iter()
                .all(|reason| total(stats, &format!("/drops/{reason}")) > 0)
        };
        wait_for(&site.router, is_flooded);
        let (begun, back) = (Instant::now(), Probe::new(site.far(), site.near(), "198.18.0.1"));
        while begun.elapsed() < Duration::from_secs(HOLD + 2) {
            site.until(|| back.arrives());
            std::thread::sleep(Duration::from_millis(200));
        }
    });
    assert_eq!(drops(), before);
    assert!(sessions().iter().all(|session| session["bgpState"] == "Established"));
    println!("{} frames were over the limit", total(&site.stats(), "/drops/linux_limit"));
    site.stop();
}
