use std::net::IpAddr;

use std::fmt::Write;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const ROUTER: &str = r#"workers = [0]
socket = "/run/edge.sock"
eal.args = ["--file-prefix", "edge", "--log-level=debug"]
linux = { namespace = "edge", enabled = false }
[[port]]
name = "lan"
device = "1A:00.0, rxq_cqe_comp_en=0"
addresses = ["198.18.0.254/24", "2001:db8:a::1/64", "fe80::1/64"]
mac = "02-AB-cd-00-00-01"
mtu = 9000
[[port]]
name = "wan"
device = "net_af_packet0,iface=wan0"
addresses = ["198.18.1.254/24", "fe80::1/64"]
[port.egress]
rate = "10 Gbps"
limit = 1000
[port.egress.Drop_Tail]
[[port]]
name = "left <&> side"
device = "net_null0"
[[port]]
name = "right"
device = "net_null1"
bridge = "left <&> side"
[[route]]
to = "0.0.0.0/0"
via = ["198.18.1.1", "198.18.0.1"]
[[route]]
to = "::/0"
via = "fe80::2"
port = "wan"
[[route]]
to = "198.19.0.7"
blackhole = true
[[neighbor]]
address = "198.18.1.9"
mac = "02:00:00:00:01:01"
"#;

fn parse(text: &str) -> Result<RouterConfig, String> {
    settings::parse("f", text.as_bytes(), |file| RouterConfig::resolve(file, Path::new("")))
        .map_err(|error| error.to_string())
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// Each case replaces the first `from` in [`ROUTER`], and gives the line and a part of the message.
#[track_caller]
fn refuses(cases: &[(&str, &str, usize, &str)]) {
    for (from, to, line, saying) in cases {
        let message = parse(&ROUTER.replacen(from, to, 1)).expect_err(to);
        let placed = message.starts_with(&format!("f:{line}: "));
        assert!(placed && message.contains(saying), "wanted {line}, {saying}; got {message}");
    }
}

#[test]
fn a_full_file_resolves() {
    let config = parse(ROUTER).unwrap();
    let lan = &config.ports[0];
    assert_eq!(lan.device.name(), "0000:1a:00.0");
    assert_eq!(lan.device.devargs(), "0000:1a:00.0,rxq_cqe_comp_en=0");
    assert_eq!((lan.mac, lan.mtu), (Some([2, 0xab, 0xcd, 0, 0, 1]), 9000));
    assert_eq!(lan.addresses()[0].to_string(), "198.18.0.254/24");
    assert_eq!(config.ports[2].role, Role::Bridge { peer: 3 });
    assert_eq!(config.ports[3].role, Role::Bridge { peer: 2 });
    let targets: Vec<_> = config.statics.routes.iter().map(|route| route.target.clone()).collect();
    let ecmp = Target::Via(vec![(1, ip("198.18.1.1")), (0, ip("198.18.0.1"))]);
    assert_eq!(targets, [ecmp, Target::Via(vec![(1, ip("fe80::2"))]), Target::Blackhole]);
    assert_eq!(config.statics.routes[2].to.prefix_len(), 32);
    let neighbor = Neighbor { interface: 1, address: ip("198.18.1.9"), mac: [2, 0, 0, 0, 1, 1] };
    assert_eq!(config.statics.neighbors, [neighbor]);
    assert!(!config.sleeps_when_idle());
    assert!(config.to_string().contains("fair at 10Gbit, limit 1000 packets"));
}

#[test]
fn the_least_file_gets_the_defaults() {
    let config = parse("[[port]]\nname = 'a'\ndevice = 'net_ring0'\nbridge = 'a'").unwrap();
    assert_eq!(config.socket, Path::new("/run/fairway/control.sock"));
    assert_eq!(config.workers, [core_affinity::get_core_ids().unwrap().last().unwrap().id]);
    assert_eq!(
        config.linux,
        Linux { namespace: "fairway".into(), enabled: true, max_routes: 4_000_000 }
    );
    assert_eq!((&config.ports[0].role, config.ports[0].mtu), (&Role::Bridge { peer: 0 }, 1500));
    assert!(config.sleeps_when_idle());
    assert!(parse("").unwrap_err().contains("no ports"));
}

#[test]
fn a_route_that_changes_is_replaced_and_not_removed() {
    let old = parse(ROUTER).unwrap().statics;
    let new = parse(&ROUTER.replace("fe80::2", "fe80::3").replace("198.18.1.9", "198.18.1.8"));
    let new = new.unwrap().statics;
    let added = Statics { routes: vec![new.routes[1].clone()], neighbors: new.neighbors.clone() };
    assert_eq!(new.changed_from(&old), added);
    assert_eq!(old.missing_from(&new), Statics { routes: vec![], ..old });
}

#[test]
fn vlans_of_one_port_are_bridged_in_pairs() {
    let file = "subscribers = { file = 'c.csv', ports = ['t.100', 'flats'] }\n\
        [[port]]\nname = 't'\ndevice = 'net_null0'\n\
        [[port.vlan]]\nid = 200\nname = 'flats'\n\
        [[port.vlan]]\nid = 100\nbridge = 101\n\
        [[port.vlan]]\nid = 201\nbridge = 200\n";
    let config = parse(file).unwrap();
    let others = [100, 101, 200, 201, 7].map(|id| config.ports[0].bridged_vlan(id));
    assert_eq!(others, [Some(101), Some(100), Some(201), Some(200), None]);
    assert!(config.to_string().contains("vlan 200 as flats: bridged to vlan 201"));
    assert!(!config.plan().has_twins);
    for (from, to, saying) in [
        ("bridge = 101", "bridge = 100", "f:10: VLAN 100 is bridged to itself"),
        ("bridge = 101", "bridge = 4095", "f:10: 4095 is not a VLAN id"),
        ("bridge = 200", "bridge = 101", "f:13: VLAN 101 is already bridged to VLAN 100"),
        ("bridge = 200", "bridge = 202", "VLAN 200 is bridged to no other"),
        ("bridge = 101", "addresses = '198.18.0.1/24'", "all routed or all bridged"),
        ("null0'", "null0'\naddresses = '198.18.0.1/24'", "all routed or all bridged"),
        ("bridge = 101", "bridge = 101\nmtu = 1400", "has its port's `mtu`"),
        ("'t.100'", "'t.10'", "did you mean"),
        ("'t.100'", "'t'", "leave none for the subscribers' uploads"),
    ] {
        let message = parse(&file.replacen(from, to, 1)).expect_err(to);
        assert!(message.contains(saying), "{message}");
    }
}

#[test]
fn a_vlan_is_an_interface_of_its_own() {
    let file = "[[port]]\nname = 'wan'\ndevice = 'net_null0'\n\
        [[port.vlan]]\nid = 7\naddresses = '198.18.7.1/24'\n\
        [[port.vlan]]\nid = 8\nname = 'voice'\nmtu = 1400\naddresses = '198.18.8.1/24'\n\
        [[route]]\nto = '0.0.0.0/0'\nvia = '198.18.8.2'";
    let config = parse(file).unwrap();
    assert!(config.to_string().contains("vlan 7 as wan.7: 198.18.7.1/24; mtu 1500"));
    assert_eq!(config.statics.routes[0].target, Target::Via(vec![(2, ip("198.18.8.2"))]));
    for (from, to, saying) in [
        ("id = 7", "id = 4095", "f:5: 4095 is not a VLAN id"),
        ("id = 8", "id = 7", "f:8: VLAN 7 is listed twice"),
        ("'voice'", "'wan.7'", "f:9: two ports are named"),
        ("'wan'", "'a-name-too-long'", "cannot name a Linux interface"),
        ("1400", "1501", "from 68 to 1500"),
        ("8.1/24", "7.2/24", "f:11: 198.18.7.2/24 overlaps"),
        ("'wan'", "'wan'\nbridge = 'wan'", "passes every VLAN"),
        ("addresses = '198.18.7.1/24'", "", "neither routed nor bridged"),
    ] {
        let message = parse(&file.replacen(from, to, 1)).expect_err(to);
        assert!(message.contains(saying), "{message}");
    }
}

#[test]
fn a_bridge_may_be_said_on_both_sides() {
    let both = ROUTER.replace("\"net_null0\"", "'net_null0'\nbridge = 'right'");
    assert_eq!(parse(&both).unwrap(), parse(ROUTER).unwrap());
}

#[test]
fn a_bridge_of_two_ports_may_pass_a_lost_link_on() {
    let ends = |left: &str, right: &str| {
        let file = ROUTER.replace("\"net_null0\"", &format!("'net_null0'\n{left}"));
        parse(&file.replace("\"net_null1\"", &format!("'net_null1'\n{right}")))
    };
    let (on, off) = ("propagate_link = true", "propagate_link = false");
    for (left, right) in [(on, ""), ("", on), (on, on)] {
        assert_eq!(ends(left, right).unwrap().propagating, [[2, 3]]);
    }
    assert!(ends(off, "").unwrap().propagating.is_empty());
    assert!(ends(on, off).unwrap_err().contains("set it at one end only"));
    let refusal = ends("", "").unwrap().can_become(&ends(on, "").unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("`propagate_link` needs a restart"));
    for role in ["bridge = 'a'", "addresses = []"] {
        let file = format!("[[port]]\nname = 'a'\ndevice = 'net_ring0'\n{role}\n{on}");
        assert!(parse(&file).unwrap_err().starts_with("f:5: port \"a\" is not bridged to another"));
    }
}

#[test]
fn only_a_bridge_of_two_af_xdp_ports_fails_open() {
    let bridge = |left: &str, right: &str| {
        parse(&format!(
            "[[port]]\nname = 'a'\ndevice = 'net_af_xdp0,iface=a0'\nbridge = 'b'\n{left}\n\
             [[port]]\nname = 'b'\n{right}"
        ))
    };
    let (on, xdp) = ("fail_open = true", "device = 'net_af_xdp1,iface=b0,force_copy=1'\n");
    for (left, right) in [(on, ""), ("", on), (on, on)] {
        assert_eq!(bridge(left, &format!("{xdp}{right}")).unwrap().failing_open, [[0, 1]]);
    }
    let refusal = bridge("", xdp).unwrap().can_become(&bridge(on, xdp).unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("`fail_open` needs a restart"));
    for (right, cure) in [
        (&*format!("{xdp}fail_open = false"), "set it at one end only"),
        ("device = 'net_af_packet1,iface=b0'", "device = \"net_af_xdp0,iface=b0\""),
        ("device = '01:00.0'", "second path by OSPF and BFD"),
        ("members = ['net_af_xdp1,iface=b0']", "bridge each member by itself"),
        ("device = 'net_af_xdp1,iface=b0,xdp_prog=own.o'", "with `xdp_prog=own.o`"),
    ] {
        let refusal = bridge(on, right).unwrap_err();
        assert!(refusal.starts_with("f:5: ") && refusal.contains(cure), "{refusal}");
    }
    for role in ["bridge = 'a'", "addresses = []"] {
        let file = format!("[[port]]\nname = 'a'\n{xdp}{role}\n{on}");
        assert!(parse(&file).unwrap_err().contains("is not bridged to another"));
    }
}

#[test]
fn rings_are_powers_of_two_that_count_in_the_pool_and_need_a_restart() {
    let port =
        |keys| parse(&format!("[[port]]\nname = 'a'\ndevice = '01:00.0'\nbridge = 'a'\n{keys}"));
    let megabytes = |keys| {
        let config = port(keys).unwrap();
        *config.plan().megabytes_with(&[0], &config.buffers()).start()
    };
    // Each buffer has 2 KiB for its frame.
    assert_eq!(megabytes("rx_ring = 32768") - megabytes(""), (32_768 - 2048) / 512);
    assert!(megabytes("tx_ring = 32768") >= megabytes("") + (32_768 - 1024) / 512);
    for wrong in ["rx_ring = 1000", "rx_ring = 64", "tx_ring = 65536", "tx_ring = -128"] {
        let refusal = port(wrong).unwrap_err();
        assert!(refusal.starts_with("f:5: ") && refusal.contains("a power of two"), "{refusal}");
    }
    let refusal = port("").unwrap().can_become(&port("tx_ring = 512").unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("`tx_ring` needs a restart"));
}

#[test]
fn linux_may_give_a_port_its_subnet_later() {
    let dhcp = "[[port]]\nname = 'wan'\ndevice = 'net_null0'\naddresses = []
        [[route]]\nto = '0.0.0.0/0'\nvia = '198.18.1.1'\nport = 'wan'";
    assert_eq!(
        parse(dhcp).unwrap().statics.routes[0].target,
        Target::Via(vec![(0, ip("198.18.1.1"))])
    );
    assert!(parse(&format!("linux.enabled = false\n{dhcp}")).unwrap_err().contains("no address"));
}

#[test]
fn wrong_host_settings_are_refused() {
    refuses(&[
        ("[0]", "[99999]", 1, "no core 99999"),
        ("[0]", "[0,\n0]", 2, "listed twice"),
        ("[0]", "[]", 1, "no workers"),
        ("workers = [0]", "idle = 'pol'", 1, "did you mean `poll`"),
        ("edge.sock", &"s".repeat(103), 2, "108 bytes"),
        ("--file-prefix", "-l0-1", 3, "`workers`"),
        ("--file-prefix", "--lcore=1", 3, "`workers`"),
        ("--file-prefix", "--vdev=net_null9", 3, "`device`"),
        ("--file-prefix", "--no-pci", 3, "port \"lan\""),
        ("--file-prefix", "-m 512", 3, "\"-m\", \"512\""),
        ("namespace = \"edge\"", "namespace = '../x'", 4, "cannot name"),
    ]);
}

#[test]
fn wrong_ports_are_refused() {
    refuses(&[
        ("\"wan\"", "'lan'", 12, "two ports are named"),
        ("\"lan\"", "'sixteen-letters-x'", 6, "Linux interface"),
        ("\"lan\"", "'lo'", 6, "Linux interface"),
        ("\"right\"", "\"a\\nb\"", 23, "printable"),
        ("net_null0", "0000:1a:0.0", 21, "already uses the device"),
        ("net_null1", "net_null0,size=64", 24, "already uses the device"),
        ("net_null0", "net_af_packet1,iface=wan0", 21, "already uses the interface"),
        ("net_null0", "eth0", 21, "net_af_packet0,iface=eth0"),
        ("net_null0", "01:00.8", 21, "neither a PCI address"),
        ("bridge = \"left <&> side\"", "", 19, "neither routed nor bridged"),
        ("bridge = \"left <&> side\"", "bridge = 'left'", 25, "did you mean `left <&> side`"),
        ("bridge = \"left <&> side\"", "bridge = 'wan'", 25, "has addresses"),
        ("\"net_null0\"", "'net_null0'\nbridge = 'left <&> side'", 26, "already bridged"),
        ("198.18.1.254/24", "198.18.1.254/16", 14, "overlaps 198.18.0.254/24"),
        ("198.18.1.254/24", "198.18.0.1/30", 14, "overlaps 198.18.0.254/24"),
        ("198.18.1.254/24", "198.18.1.254", 14, "no prefix length"),
        ("198.18.1.254/24", "198.18.1.254/33", 14, "0 to 32"),
        ("198.18.1.254/24", "198.18.1.0/24", 14, "network or broadcast"),
        ("2001:db8:a::1/64", "198.18.0.254/25", 8, "listed twice"),
        ("02-AB", "03-AB", 9, "multicast"),
        ("02-AB-cd-00-00-01", "00:00:00:00:00:00", 9, "all zeros"),
        ("02-AB", "+2-AB", 9, "not a MAC"),
        ("9000", "9217", 10, "to 9216"),
        ("9000", "1279", 10, "IPv6"),
        ("\"10 Gbps\"", "100", 16, "cure: add the unit"),
        ("rate", "rat", 16, "did you mean `rate`"),
        ("limit = 1000", "limit = 0", 17, "out of range"),
    ]);
}

#[test]
fn a_bond_keeps_each_members_arguments() {
    let text = ROUTER
        .replace("device = \"net_null0\"", "members = ['2:00.1, a=[1,2]', 'net_tap0,iface=x']");
    let config = parse(&text).unwrap();
    let members = [
        Device::Pci { address: "0000:02:00.1".into(), devargs: "0000:02:00.1,a=[1,2]".into() },
        Device::Virtual { name: "net_tap0".into(), devargs: "net_tap0,iface=x".into() },
    ];
    assert_eq!(config.ports[2].device.parts(), members);
    assert!(config.to_string().contains("LACP bond of 0000:02:00.1,a=[1,2] and net_tap0,iface=x;"));
}

#[test]
fn wrong_bonds_are_refused() {
    let device = "device = \"net_null0\"";
    let bond = |name, first| {
        let members: Vec<_> =
            (first..first + 15).map(|number| format!("net_ring{number}")).collect();
        format!("members = {members:?}\n[[port]]\nname = '{name}'\nbridge = '{name}'\n")
    };
    let too_many = bond("x", 0) + &bond("y", 15) + device;
    refuses(&[
        (device, "", 19, "`device` is missing"),
        (device, "members = []", 21, "no members"),
        (device, "members = 'net_null0'", 21, "list"),
        (
            device,
            "device = 'net_null0'\nmembers = ['net_null2']",
            22,
            "both `device` and `members`",
        ),
        (device, "members = ['net_null0',\n'net_null0']", 22, "already uses the device"),
        (device, "members = ['1a:00.0']", 21, "port \"lan\" already uses"),
        (device, "members = ['net_null1']", 24, "already uses the device"),
        (device, "members = ['eth0']", 21, "net_af_packet0,iface=eth0"),
        (device, "members = ['net_null0,a=1;b=2']", 21, "commas"),
        (device, "device = 'net_bonding0,mode=4'", 21, "`members`"),
        (device, &too_many, 22, "32 devices at most"),
    ]);
}

#[test]
fn wrong_routes_and_neighbors_are_refused() {
    let again = "[[neighbor]]\naddress = '198.18.1.9'\nmac = '2:0:0:0:0:1'\n[[neighbor]]";
    refuses(&[
        ("198.19.0.7", "0.0.0.0/0", 34, "already a route"),
        ("198.19.0.7", "198.19.0.7/16", 34, "\"198.19.0.0/16\""),
        ("198.19.0.7", "198.18.1.0/24", 34, "subnet of port \"wan\""),
        ("198.19.0.7", "default", 34, "IPv4 or IPv6"),
        ("198.19.0.7", "0.0.0.0", 34, "0.0.0.0/0"),
        ("198.18.0.1\"", "2001:db8:a::2\"", 28, "use an IPv4 gateway"),
        ("198.18.0.1\"", "198.18.1.1\"", 28, "listed twice"),
        ("198.18.0.1\"", "198.18.7.1\"", 28, "not on the subnet"),
        ("198.18.0.1\"", "198.18.0.254\"", 28, "own address"),
        ("198.18.0.1\"", "224.0.0.1\"", 28, "unicast"),
        ("port = \"wan\"", "", 31, "link-local"),
        ("port = \"wan\"", "port = 'right'", 32, "does not route"),
        ("fe80::2", "2001:db8:a::2", 31, "is on port \"lan\""),
        ("fe80::2", "2001:db8:f::2", 31, "not on the subnet"),
        ("blackhole = true", "", 33, "no gateway"),
        ("blackhole = true", "blackhole = true\nvia = '198.18.1.1'", 35, "remove `via`"),
        ("198.18.1.9", "198.18.7.9", 37, "not on the subnet"),
        ("[[neighbor]]", again, 40, "listed twice"),
        ("[[neighbor]]", "[[neighbour]]", 36, "did you mean `neighbor`"),
        ("\"198.18.0.1\"", &"'198.18.0.1',".repeat(16), 28, "the limit is 16"),
    ]);
}

#[test]
fn the_most_routes_fit_in_a_file_and_one_more_is_refused() {
    let mut text = ROUTER.to_owned();
    for index in 3..1_200_000 {
        let (high, low) = (index >> 16, index & 0xffff);
        let to = format!("2001:db8:f{high:x}:{low:x}::/64");
        writeln!(text, "[[route]]\nto='{to}'\nblackhole=true").unwrap();
    }
    assert_eq!(parse(&text).unwrap().statics.routes.len(), 1_200_000);
    text += "[[route]]\nto = '198.19.0.8'\nblackhole = true";
    assert!(parse(&text).unwrap_err().contains("1200001 routes, and the limit is 1200000"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4096,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    /// Small edits mostly leave valid TOML, so they reach the checks.
    #[test]
    fn fuzz_an_edited_file_is_summarised_or_refused_with_a_cure(
        edits in prop::collection::vec((0..ROUTER.len() - 4, "[0-9af:./, =é-]{0,2}"), 1..3),
    ) {
        let mut text: Vec<_> = ROUTER.chars().collect();
        for (at, new) in edits {
            text.splice(at..=at, new.chars());
        }
        match parse(&String::from_iter(text)) {
            Ok(config) => prop_assert!(config.to_string().contains("port ")),
            Err(message) => prop_assert!(message.contains("\ncure: ")),
        }
    }
}
