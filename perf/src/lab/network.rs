//! The lab's three namespaces, their addresses, and the router file that joins them.
//!
//! ```text
//! senders eth0 --- lan [ router ] wan --- eth0 receivers     data, and ping both ways
//!         acks <------ delay line ------- acks               all that returns to a flow
//! ```

use std::collections::BTreeMap;
use std::fs::File;
use std::net::Ipv4Addr;

use anyhow::Result;
use sim::Flow;

use super::experiment::first_window;
use crate::rig::Namespace;

const SENDER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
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

/// A bridge whose `wan` side has the `egress` table, on one worker.
pub(super) fn router_file(egress: &toml::Table, core: usize) -> Result<String> {
    let (egress, core) = (egress.clone(), core as i64);
    // The default ring of 512 frames overflows if the worker loses its core for a moment.
    let file = toml::toml! {
        workers = [core]

        [[port]]
        name = "lan"
        device = "net_af_packet0,iface=lan,framecnt=4096"
        bridge = "wan"

        [[port]]
        name = "wan"
        device = "net_af_packet1,iface=wan,framecnt=4096"
        egress = egress
    };
    Ok(toml::to_string(&file)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disciplines_table_lands_below_the_egress_table() {
        let text = router_file(&"rate = '1Mbit'\n[may]\nh = 3".parse().unwrap(), 1).unwrap();
        let file: toml::Table = text.parse().unwrap();
        assert_eq!(file["port"][1]["egress"]["may"]["h"].as_integer(), Some(3));
    }
}
