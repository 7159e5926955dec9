//! A scenario's circuits at the lab's own addresses, as files for the router.

use std::net::Ipv4Addr;

use anyhow::Result;
use aqm::{Direction, Rate};
use serde_json::{Map, Value, json};
use sim::{Scenario, Subscribers};

use super::network::{RECEIVER, SENDER, host_address, peer_address};

pub(super) const DEVICES_FILE: &str = "ShapedDevices.csv";
pub(super) const NETWORK_FILE: &str = "network.json";

/// Each of the lab's addresses that is in a circuit, with that circuit. The one that is pinged is last.
pub(super) fn addresses(scenario: &Scenario, all: &Subscribers) -> Vec<(usize, Ipv4Addr)> {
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
