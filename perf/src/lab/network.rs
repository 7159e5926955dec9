//! The lab's three namespaces, their addresses, and the router file that joins them.
//!
//! ```text
//! senders eth0 --- lan [ router ] wan --- eth0 receivers     data, and ping both ways
//!         acks <------ delay line ------- acks               all that returns to a flow
//! ```

use std::fs::File;
use std::net::Ipv4Addr;

use anyhow::Result;

use crate::rig::Namespace;

const SENDER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const RECEIVER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// Linux has no socket option for ECN, so a flow asks for it by the route to this address.
pub(super) const ECN_RECEIVER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 3);
const SENDER_MAC: &str = "02:00:00:00:00:01";
const RECEIVER_MAC: &str = "02:00:00:00:00:02";
const FLOW_NETWORK: &str = "198.19.0.0/16";
const FIRST_FLOW: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
/// Least, first and most. Linux grows a buffer only as its window needs, so the most can be so
/// large that only the router holds a flow back.
const SOCKET_BUFFERS: &str = "4096 131072 268435456";

/// The address that the flow at `index` sends from.
pub(super) fn flow_address(index: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_FLOW.to_bits() + index as u32)
}

/// The inverse of [`flow_address`]. Any other address gives an index past the last flow.
pub(super) fn flow_index(address: Ipv4Addr) -> usize {
    address.to_bits().wrapping_sub(FIRST_FLOW.to_bits()) as usize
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
    pub fn new() -> Result<Self> {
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
            // Agree to ECN when asked, and ask only where a route says so.
            host.sysctl("ipv4.tcp_ecn", "2")?;
            host.veth("eth0", &router, port)?;
            host.ip(&format!("link set dev eth0 address {mac}"))?;
            host.ip(&format!("address add {address}/24 dev eth0"))?;
        }

        // Neighbours are static, since the bottleneck may drop ARP like anything else.
        receivers.ip(&format!("neighbor add {SENDER} lladdr {SENDER_MAC} dev eth0"))?;
        for address in [RECEIVER, ECN_RECEIVER] {
            senders.ip(&format!("neighbor add {address} lladdr {RECEIVER_MAC} dev eth0"))?;
        }
        receivers.ip(&format!("address add {ECN_RECEIVER}/24 dev eth0"))?;
        senders.ip(&format!("route add {ECN_RECEIVER} dev eth0 features ecn"))?;
        senders.ip(&format!("route add local {FLOW_NETWORK} dev lo"))?;
        // Keeps a sender from filling its whole buffer with data that it cannot send yet.
        senders.sysctl("ipv4.tcp_notsent_lowat", "131072")?;

        let acks_to_senders = senders.tun("acks")?;
        let acks_from_receivers = receivers.tun("acks")?;
        receivers.ip(&format!("route add {FLOW_NETWORK} dev acks"))?;
        Ok(Self { senders, router, receivers, acks_from_receivers, acks_to_senders })
    }
}

/// A bridge whose `wan` side has the `egress` table, on one worker.
pub(super) fn router_file(egress: &str, core: usize) -> Result<String> {
    let (egress, core) = (egress.parse::<toml::Table>()?, core as i64);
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
        let text = router_file("rate = '1Mbit'\n[may]\nh = 3", 1).unwrap();
        let file: toml::Table = text.parse().unwrap();
        assert_eq!(file["port"][1]["egress"]["may"]["h"].as_integer(), Some(3));
    }
}
