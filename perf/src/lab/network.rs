//! The lab's three namespaces, their addresses, and the router file that joins them.
//!
//! ```text
//! senders eth0 --- lan [ router ] wan --- eth0 receivers     data, and ping both ways
//!         acks <------ delay line ------- acks               all that returns to a flow
//! ```
//!
//! In a run that is two-way, what returns also crosses the router, between two delay lines.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::Ipv4Addr;

use anyhow::Result;
use aqm::Direction;
use sim::{Flow, Subscribers};

use super::Experiment;
use super::circuits::{DEVICES_FILE, NETWORK_FILE};
use super::experiment::first_window;
use crate::rig::Namespace;

pub(super) const SENDER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const RECEIVER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
pub(super) const HOST_INTERFACE: &str = "eth0";
const FIRST_PORT: u16 = 10_000;
const SENDER_MAC: &str = "02:00:00:00:00:01";
const RECEIVER_MAC: &str = "02:00:00:00:00:02";
const HOST_NETWORK: &str = "198.19.0.0/16";
const FIRST_HOST: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
const PEER_NETWORK: &str = "198.18.128.0/17";
const FIRST_PEER: Ipv4Addr = Ipv4Addr::new(198, 18, 128, 1);
const LINUX_INITIAL_WINDOW: u32 = 10;
/// Least, first and most. Linux grows a buffer only as its window needs, so the most can be so
/// large that only the router holds a flow back.
const SOCKET_BUFFERS: &str = "4096 131072 268435456";

/// The address that a sending host has.
pub(super) fn host_address(host: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_HOST.to_bits() + host)
}

/// The port that the flow at `index` sends to, by which every part of the lab knows its packets.
pub(super) fn flow_port(index: usize) -> u16 {
    FIRST_PORT + index as u16
}

/// The inverse of [`flow_port`]. Any other port gives an index past the last flow.
pub(super) fn flow_index(port: u16) -> usize {
    port.wrapping_sub(FIRST_PORT).into()
}

/// The address that a receiving host has.
pub(super) fn peer_address(peer: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_PEER.to_bits() + peer)
}

pub(super) struct Network {
    pub senders: Namespace,
    pub router: Namespace,
    pub receivers: Namespace,
    /// Gives what the receivers send to the flows.
    pub acks_from_receivers: File,
    /// Takes what the senders are to receive.
    pub acks_to_senders: File,
}

impl Network {
    pub fn new(flows: &[Flow]) -> Result<Self> {
        let (senders, receivers) = (Namespace::new()?, Namespace::new()?);
        let router = Namespace::new()?;
        router.disable_ipv6()?;

        for (host, port, address, mac) in
            [(&senders, "lan", SENDER, SENDER_MAC), (&receivers, "wan", RECEIVER, RECEIVER_MAC)]
        {
            host.disable_ipv6()?;
            // A flow's packets leave by one interface, and its ACKs come in by another.
            host.sysctl("ipv4.conf.all.rp_filter", "0")?;
            host.sysctl("ipv4.conf.default.rp_filter", "0")?;
            host.sysctl("ipv4.tcp_rmem", SOCKET_BUFFERS)?;
            host.sysctl("ipv4.tcp_wmem", SOCKET_BUFFERS)?;
            // Each connection starts afresh, whatever the last one between these hosts met.
            host.sysctl("ipv4.tcp_no_metrics_save", "1")?;
            // Agree to ECN when asked.
            host.sysctl("ipv4.tcp_ecn", "2")?;
            host.veth(HOST_INTERFACE, &router, port)?;
            host.ip(&format!("link set dev eth0 address {mac}"))?;
            host.ip(&format!("address add {address}/24 dev eth0"))?;
        }

        // Neighbours are static, since the bottleneck may drop ARP like anything else.
        receivers.ip(&format!("neighbor add {SENDER} lladdr {SENDER_MAC} dev eth0"))?;
        senders.ip(&format!("neighbor add {RECEIVER} lladdr {RECEIVER_MAC} dev eth0"))?;
        receivers.ip(&format!("route add local {PEER_NETWORK} dev lo"))?;
        senders.ip(&format!("route add {PEER_NETWORK} via {RECEIVER}"))?;
        let windows = flows.iter().filter_map(|flow| Some((flow.peer, first_window(flow)?)));
        for (peer, window) in windows.collect::<BTreeMap<_, _>>() {
            if window != LINUX_INITIAL_WINDOW {
                senders.ip(&format!(
                    "route add {} via {RECEIVER} initcwnd {window}",
                    peer_address(peer)
                ))?;
            }
        }
        senders.ip(&format!("route add local {HOST_NETWORK} dev lo"))?;
        // Keeps a sender from filling its whole buffer with data that it cannot send yet.
        senders.sysctl("ipv4.tcp_notsent_lowat", "131072")?;

        let acks_to_senders = senders.tun("acks")?;
        let acks_from_receivers = receivers.tun("acks")?;
        receivers.ip(&format!("route add {HOST_NETWORK} dev acks"))?;
        Ok(Self { senders, router, receivers, acks_from_receivers, acks_to_senders })
    }
}

/// A bridge on one worker, whose side towards the receivers has the link's `egress` table.
pub(super) fn router_file(experiment: &Experiment, core: usize) -> Result<String> {
    let (scenario, core) = (&experiment.scenario, core as i64);
    let (egress, measure) = (scenario.links[0].egress_table.clone(), experiment.is_two_way());
    let direction = scenario.subscribers.as_ref().map(|all| all.direction);
    let [near, far] =
        if direction == Some(Direction::Down) { ["wan", "lan"] } else { ["lan", "wan"] };
    // The default ring of 512 frames overflows if the worker loses its core for a moment.
    let mut file = toml::toml! {
        workers = [core]
        measure = measure

        [[port]]
        name = near
        device = "net_af_packet0,iface=lan,framecnt=4096"
        bridge = far

        [[port]]
        name = far
        device = "net_af_packet1,iface=wan,framecnt=4096"
        egress = egress
    };
    if let Some(Subscribers { policy, .. }) = &scenario.subscribers {
        let [target, max_target] =
            [policy.target, policy.max_target].map(|it| format!("{}ns", it.0));
        file.extend(toml::toml! {
            [subscribers]
            file = DEVICES_FILE
            network = NETWORK_FILE
            ports = "lan"
            target = target
            max_target = max_target
        });
    }
    file.extend(
        experiment.dashboard.into_iter().flat_map(|port| toml::toml! { dashboard.listen = port }),
    );
    Ok(toml::to_string(&file)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disciplines_table_lands_below_the_egress_table() {
        let scenario = "duration = '2s'\nflow = [{ path = ['a', 'b'], kind = 'cubic', rtt = '10ms' }]\n\
                        link = [{ from = 'a', to = 'b', egress = { rate = '1Mbit', may.h = 3 } }]";
        let experiment =
            Experiment::new(&sim::Source::new("test", scenario), &Default::default(), None);
        let text = router_file(&experiment.unwrap(), 1).unwrap();
        let file: toml::Table = text.parse().unwrap();
        assert_eq!(file["port"][1]["egress"]["may"]["h"].as_integer(), Some(3));
    }
}
