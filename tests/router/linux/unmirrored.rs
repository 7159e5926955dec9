//! What the workers do not follow is logged when someone configures it, and nothing else is.

use super::site::Site;

/// Commands that change nothing for forwarded packets, or that the workers follow.
const HARMLESS: [&str; 11] = [
    "ip address add 198.18.9.1/32 dev lo",
    "ip address add 2001:db8:9::1/128 dev lo",
    "ip route add 198.19.9.0/24 via 198.18.1.2 table 7",
    "ip route add 2001:db8:9:9::/64 via 2001:db8:1::2 mtu 1400",
    "ip link add vrrp link lan up type macvlan",
    "ip address add 198.18.0.254/24 dev vrrp",
    "nft add table inet guard",
    "nft add chain inet guard local { type filter hook input priority 0 ; }",
    "nft add rule inet guard local tcp dport 23 drop",
    "nft add chain inet guard transit { type filter hook forward priority 0 ; }",
    "iptables-nft -A INPUT -p tcp --dport 23 -j DROP",
];

/// Each command, with what the log must then name.
const UNMIRRORED: [(&str, &str); 19] = [
    ("ip rule add from 198.18.0.0/24 table 7 priority 100", "`ip rule` 100"),
    ("ip -6 rule add iif lan table main priority 32766", "`ip -6 rule` 32766"),
    ("ip route add 198.19.1.0/24 tos 0x10 via 198.18.1.2", "198.19.1.0/24 for one TOS"),
    ("ip route add 2001:db8:7::/48 from 2001:db8::/64 dev wan", "2001:db8:7::/48 for some sources"),
    ("ip route add 198.19.2.0/24 via 198.18.1.2 table default", "198.19.2.0/24 in the table"),
    ("ip route add 198.19.3.0/24 via 198.18.1.2 mtu 1400", "198.19.3.0/24 with an `mtu`"),
    ("ip route add 198.19.4.0/24 encap ip id 1 dst 198.18.1.2 dev wan", "198.19.4.0/24 by `encap`"),
    (
        "nft add rule inet guard transit udp dport 9 drop",
        "chain \"transit\" of the table \"guard\"",
    ),
    ("iptables-nft -P FORWARD DROP", "chain \"FORWARD\" of the table \"filter\""),
    ("iptables-nft -t nat -A POSTROUTING -o wan -j MASQUERADE", "chain \"POSTROUTING\""),
    ("ip6tables-legacy -A FORWARD -j DROP", "ip6tables-legacy table \"filter\""),
    ("tc qdisc add dev wan root pfifo", "the qdisc pfifo on \"wan\""),
    ("tc qdisc add dev lan ingress", "the qdisc ingress on \"lan\""),
    ("ip xfrm policy add dst 198.19.5.0/24 dir fwd action block", "`ip xfrm policy`"),
    ("sysctl net.ipv4.conf.lan.rp_filter=1", "net.ipv4.conf.lan.rp_filter = 1"),
    ("sysctl net.ipv4.ip_forward=0", "net.ipv4.conf.wan.forwarding = 0"),
    ("sysctl net.ipv6.conf.wan.mtu=1400", "net.ipv6.conf.wan.mtu = 1400"),
    ("ip link set wan arp off", "`arp off` on \"wan\""),
    ("ip link set wan master switch", "the master of \"wan\""),
];

#[test]
fn each_thing_that_is_not_mirrored_is_logged_once() {
    let site = Site::new("", "");
    let run = |command: &str| match command.split_once(' ').unwrap() {
        ("sysctl", setting) => {
            let (key, value) = setting.trim_start_matches("net.").split_once('=').unwrap();
            site.twins.sysctl(key, value).unwrap();
        }
        (tool, arguments) => {
            _ = site.twins.run_tool(tool, "nftables iptables iproute2", arguments).unwrap()
        }
    };
    let times = |words: &str| site.router.log().matches(words).count();
    HARMLESS.into_iter().chain(["ip link add switch type bridge"]).for_each(run);
    // Once this is logged, all that came before has been looked at.
    run("ip rule add priority 99 blackhole to 198.19.99.0/24");
    site.until(|| times("`ip rule` 99") > 0);
    assert_eq!(times("not mirrored"), 1, "{}", site.router.log());

    UNMIRRORED.into_iter().for_each(|(command, _)| run(command));
    site.until(|| UNMIRRORED.iter().all(|(_, words)| times(words) > 0));
    run("ip rule add priority 98 blackhole to 198.19.98.0/24");
    site.until(|| times("`ip rule` 98") > 0);
    let log = site.stop();
    UNMIRRORED.iter().for_each(|(_, words)| assert_eq!(log.matches(words).count(), 1, "{log}"));
}
