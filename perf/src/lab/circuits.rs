//! A scenario's circuits at the lab's own addresses, as files for the router and as classes for HTB.

use std::net::Ipv4Addr;

use anyhow::Result;
use aqm::{Direction, Nanos, Plan, Rate};
use serde_json::{Map, Value, json};
use sim::{Scenario, Subscribers};

use super::Experiment;
use super::network::{RECEIVER, SENDER, host_address, peer_address};
use crate::rig::Namespace;

pub(super) const DEVICES_FILE: &str = "ShapedDevices.csv";
pub(super) const NETWORK_FILE: &str = "network.json";
const FULL_FRAME: u64 = 1538;
/// The least that `tc` takes for a rate.
const MIN_HTB_RATE: Rate = Rate(8000);

/// Each of the lab's addresses that is in a circuit, with that circuit. The one that is pinged is last.
fn addresses(scenario: &Scenario, all: &Subscribers) -> Vec<(usize, Ipv4Addr)> {
    let is_down = all.direction == Direction::Down;
    let of_flow = |flow: &sim::Flow| {
        Some((
            flow.circuit?,
            if is_down { peer_address(flow.peer) } else { host_address(flow.host) },
        ))
    };
    let mut addresses: Vec<_> = scenario.flows.iter().filter_map(of_flow).collect();
    let pinged = all.ping.or(addresses.first().map(|&(circuit, _)| circuit));
    addresses.sort_unstable();
    addresses.dedup();
    addresses.extend(pinged.map(|circuit| (circuit, if is_down { RECEIVER } else { SENDER })));
    addresses
}

fn megabits(rate: Rate) -> f64 {
    rate.0 as f64 / 1e6
}

/// The name and the text of each file that the router needs.
pub(super) fn files(scenario: &Scenario) -> Result<Vec<(&'static str, String)>> {
    let Some(all @ Subscribers { roster, .. }) = &scenario.subscribers else {
        return Ok(Vec::new());
    };
    let mut own = vec![Vec::new(); roster.circuits.len()];
    addresses(scenario, all)
        .into_iter()
        .for_each(|(circuit, address)| own[circuit].push(address.to_string()));
    let mut csv = csv::Writer::from_writer(Vec::new());
    let rates = ["Download Min", "Upload Min", "Download Max", "Upload Max"];
    csv.write_record(
        ["Circuit ID", "Circuit Name", "Parent Node ID", "IPv4", "IPv6"].into_iter().chain(rates),
    )?;
    for (circuit, v4) in roster.circuits.iter().zip(own) {
        let v6: Vec<_> = circuit
            .addresses
            .iter()
            .filter(|it| it.addr().is_ipv6())
            .map(ToString::to_string)
            .collect();
        let parent = circuit.parent.map_or("", |site| &roster.sites[site].id);
        let [down, up] = circuit.plans;
        let rates = [down.min, up.min, down.max, up.max].map(|rate| megabits(rate).to_string());
        let texts =
            [&*circuit.id, &circuit.name, parent, &v4.join(" "), &v6.join(" ")].map(str::to_owned);
        csv.write_record(texts.into_iter().chain(rates))?;
    }
    // The top, and then each site's.
    let mut children = vec![Map::new(); roster.sites.len() + 1];
    for (index, site) in roster.sites.iter().enumerate().rev() {
        let [down, up] = site.plans;
        let object = json!({
            "id": site.id, "virtual": site.is_virtual, "children": std::mem::take(&mut children[index + 1]),
            "downloadBandwidthMbps": megabits(down.max), "downloadBandwidthMbpsMin": megabits(down.min),
            "uploadBandwidthMbps": megabits(up.max), "uploadBandwidthMbpsMin": megabits(up.min),
        });
        children[site.parent.map_or(0, |it| it + 1)].shift_insert(0, site.name.to_string(), object);
    }
    let network = Value::from(children.swap_remove(0)).to_string();
    Ok(vec![(DEVICES_FILE, String::from_utf8(csv.into_inner()?)?), (NETWORK_FILE, network)])
}

/// Makes `router` a Linux bridge that shapes the same tree with HTB, with a FIFO of `queue` at its
/// maximum for each circuit.
///
/// HTB shares what the minimums leave by quantum, so each is in proportion to its maximum. It takes
/// its minimums as given, so those that do not fit are scaled down here.
pub(super) fn shape_with_htb(
    router: &Namespace,
    Experiment { scenario, link, .. }: &Experiment,
    queue: Nanos,
) -> Result<()> {
    let Some(all @ Subscribers { roster, direction, .. }) = &scenario.subscribers else {
        return Ok(());
    };
    for command in
        ["link add br0 up type bridge", "link set lan master br0", "link set wan master br0"]
    {
        router.ip(command)?;
    }
    let tc = |arguments: String| router.run_tool("tc", "iproute2", &arguments).map(drop);
    // Class 1 is the port's. The sites follow, and then the circuits.
    let (way, first_circuit) = (*direction as usize, roster.sites.len() + 2);
    let class_of = |parent| roster.shaper_of(parent).map_or(1, |site| site + 2);
    let sites = roster.sites.iter().zip(roster.site_plans([link.rate(); 2])).zip(2..);
    let sites = sites
        .filter(|((site, _), _)| !site.is_virtual)
        .map(|((site, plans), class)| (class, class_of(site.parent), plans[way]));
    let circuits = roster
        .circuits
        .iter()
        .zip(first_circuit..)
        .map(|(own, class)| (class, class_of(own.parent), own.plans[way]));
    let classes: Vec<(usize, usize, Plan)> = sites.chain(circuits).collect();

    let (overhead, mpu) = (link.charge(1000).saturating_sub(1000), link.charge(0));
    let add = |class: usize, parent: String, min: Rate, max: Rate, quantum: u64| {
        let (min, burst) =
            (min.max(MIN_HTB_RATE).0, max.bytes_in(Nanos::from_millis(1)) as u64 + FULL_FRAME);
        tc(format!(
            "class add dev wan parent 1:{parent} classid 1:{class:x} htb rate {min} ceil {} cburst {burst} \
             quantum {quantum} overhead {overhead} mpu {mpu}",
            max.0
        ))
    };
    tc("qdisc add dev wan root handle 1: htb".into())?;
    add(1, String::new(), link.rate(), link.rate(), FULL_FRAME)?;
    let slowest = classes.iter().map(|(.., plan)| plan.max.0).min().unwrap_or(1);
    for &(class, parent, plan) in &classes {
        let room =
            classes.iter().find(|other| other.0 == parent).map_or(link.rate(), |other| other.2.max);
        let promised: u64 =
            classes.iter().filter(|other| other.1 == parent).map(|other| other.2.min.0).sum();
        let min = Rate((plan.min.0 as f64 * (room.0 as f64 / promised as f64).min(1.0)) as u64);
        add(class, format!("{parent:x}"), min, plan.max, FULL_FRAME * plan.max.0 / slowest)?;
        if class >= first_circuit {
            let limit = (plan.max.bytes_in(queue) as u64).max(4 * FULL_FRAME);
            tc(format!("qdisc add dev wan parent 1:{class:x} bfifo limit {limit}"))?;
        }
    }
    let end = ["dst", "src"][way];
    addresses(scenario, all).into_iter().try_for_each(|(circuit, address)| {
        let class = first_circuit + circuit;
        tc(format!("filter add dev wan parent 1: protocol ip prio 1 u32 match ip {end} {address}/32 flowid 1:{class:x}"))
    })
}
