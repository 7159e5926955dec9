use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::DropReason;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn hop_of(routes: &Routes, address: IpAddr) -> u32 {
    let mut hop = [0];
    match address {
        IpAddr::V4(v4) => routes.v4.lookup(&[v4.octets()], &mut hop),
        IpAddr::V6(v6) => routes.v6.lookup(&[v6.octets()], &mut hop),
    }
    hop[0]
}

fn verdict(table: &Table, address: &str, flow: u32) -> Result<(usize, u8), DropReason> {
    let routes = table.reader();
    let hop = routes.hops.resolve(hop_of(&routes, ip(address)), || Ok(flow))?;
    Ok((hop.tag(), hop.mac()[5]))
}

#[test]
fn any_changes_agree_with_a_plain_search_and_leave_no_block_behind() {
    let mut random = fastrand::Rng::with_seed(1);
    // Few bits vary, so that prefixes often nest.
    let address = |random: &mut fastrand::Rng| match random.bool() {
        true => IpAddr::from(Ipv4Addr::from_bits(0xc612_0000 | random.u32(..) & 0x0001_81c3)),
        false => IpAddr::from(Ipv6Addr::from_bits(
            0x2001_0db8 << 96 | random.u128(..) & 0x8001_0100_0000_0080_0000_0181,
        )),
    };
    let (mut table, mut plain) = (Table::new(10_000).unwrap(), BTreeMap::new());
    for step in 0..3000 {
        let host = IpNet::from(address(&mut random));
        let len = if step % 100 == 0 { 0 } else { random.u8(14..=host.prefix_len()) };
        let prefix = IpNet::new(host.addr(), len).unwrap().trunc();
        let action = random.bool().then(|| Action::Connected(random.usize(..5)));
        table.set_route(prefix, action.as_ref());
        plain.insert(prefix, action);
        table.reclaim();
        let probe = address(&mut random);
        // In this order, the last prefix that holds an address is the longest.
        let mut holding = plain.iter().rev().filter(|(prefix, _)| prefix.contains(&probe));
        let expected = holding.find_map(|(_, action)| action.as_ref());
        let found = table.hops.action(hop_of(&table.reader(), probe));
        assert_eq!(found, expected.unwrap_or(&Action::Unreachable), "{probe} at step {step}");
    }
    plain.into_keys().for_each(|prefix| table.set_route(prefix, None));
    // What is left is the hop of no match and that of the martians.
    assert_eq!(table.numbers().map(|numbers| numbers.in_use()).collect::<Vec<_>>(), [0, 0, 2]);
}

#[test]
fn a_reader_never_loses_its_route_while_longer_ones_come_and_go_beside_it() {
    let mut table = Table::new(100).unwrap();
    table.set_route(net("2001:db8::/32"), Some(&Action::Blackhole));
    let (routes, done, probe) = (table.reader(), AtomicBool::new(false), ip("2001:db8::1"));
    let expected = hop_of(&routes, probe);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                assert_eq!(hop_of(&routes, probe), expected);
            }
        });
        for _ in 0..2000 {
            table.set_route(net("2001:db8::2/128"), Some(&Action::Local));
            table.set_route(net("2001:db8::2/128"), None);
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_route_with_no_blocks_left_waits_and_harms_no_other() {
    let mut table = Table::with_blocks(100, [1, 4]).unwrap();
    table.set_route(net("2001:db8:1::/48"), Some(&Action::Blackhole));
    table.set_route(net("2001:db8:200::/56"), Some(&Action::Local));
    assert_eq!(table.a_refused_route(), Some(net("2001:db8:200::/56")));
    assert_eq!(verdict(&table, "2001:db8:1::1", 0), Err(DropReason::Blackhole));
    assert_eq!(verdict(&table, "2001:db8:200::1", 0), Err(DropReason::NoRoute));
    table.set_route(net("2001:db8:1::/48"), None);
    table.reclaim();
    assert_eq!(verdict(&table, "2001:db8:200::1", 0), Err(DropReason::Local));
    assert_eq!(table.size().refused, 0);
}

#[test]
fn a_neighbor_draws_traffic_only_where_its_own_link_is_the_route() {
    let mut table = Table::new(100).unwrap();
    let host = "198.18.0.9";
    table.set_neighbor(1, ip(host), Some([2, 0, 0, 0, 0, 1]));
    table.set_route(net("198.18.0.0/24"), Some(&Action::Connected(0)));
    assert_eq!(verdict(&table, host, 0), Err(DropReason::NoNeighbor));
    table.set_neighbor(0, ip(host), Some([2, 0, 0, 0, 0, 7]));
    for longer in ["198.18.0.0/25", "198.18.0.9/32"].map(net) {
        assert_eq!(verdict(&table, host, 0), Ok((0, 7)));
        table.set_route(longer, Some(&Action::Blackhole));
        assert_eq!(verdict(&table, host, 0), Err(DropReason::Blackhole));
        table.set_route(longer, Some(&Action::Connected(1)));
        assert_eq!(verdict(&table, host, 0), Ok((1, 1)));
        table.set_route(longer, None);
    }
    table.watch(0, ip(host));
    assert_eq!(table.was_used(0, ip(host)), Some(false));
    assert_eq!(verdict(&table, host, 0), Ok((0, 7)));
    assert_eq!(table.was_used(0, ip(host)), Some(true));
}

#[test]
fn paths_share_flows_by_weight() {
    let mut table = Table::new(100).unwrap();
    let path = |interface, weight| Gateway { interface, address: ip("fe80::1"), weight };
    table.set_route(net("0.0.0.0/0"), Some(&Action::Via(vec![path(0, 1), path(1, 3)])));
    table.set_neighbor(1, ip("fe80::1"), Some([2; 6]));
    assert_eq!(table.unresolved_gateways().collect::<Vec<_>>(), [&path(0, 1)]);
    let on_second = (0..1024).filter(|&flow| verdict(&table, "198.19.0.1", flow) == Ok((1, 2)));
    assert_eq!(on_second.count(), 768);
}
