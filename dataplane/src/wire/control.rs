//! Control messages that are for whoever receives them, whatever their IP destination.

use super::ethernet::{self, HEADER_LEN};
use super::ip::{DHCP_CLIENT_PORT, ICMPV6, Ip, UDP};
use super::{be16_at, bytes_at};

/// From the start of the UDP header (RFC 2131, section 2).
const DHCP_CLIENT_MAC: usize = 8 + 28;

/// Whether an IP payload is a message of RFC 4861 that no router has passed on.
pub(crate) fn is_neighbor_discovery(protocol: u8, ttl: u8, payload: &[u8]) -> bool {
    matches!((protocol, ttl, payload), (ICMPV6, 255, [133..=137, ..]))
}

/// Whether an untagged frame is for the station at its destination MAC, though the IP address is not
/// that station's: a DHCP offer of that address, or neighbour discovery for one that it proxies.
pub(crate) fn is_for_receiver(frame: &[u8]) -> bool {
    let packet = ethernet::ethertype(frame).and_then(|it| Ip::of_type(it, &frame[HEADER_LEN..]));
    match packet.and_then(|packet| Some((packet, packet.payload()?))) {
        Some((Ip::V4(_), (UDP, datagram))) => {
            be16_at(datagram, 2) == Some(DHCP_CLIENT_PORT)
                && bytes_at::<6>(datagram, DHCP_CLIENT_MAC) == bytes_at(frame, 0)
        }
        Some((Ip::V6(packet), (protocol, payload))) => {
            is_neighbor_discovery(protocol, packet.hop_limit(), payload)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::Sample;
    use super::*;

    #[test]
    fn a_dhcp_reply_is_for_the_receiver_only_if_it_names_its_mac() {
        let reply = |port: u8, client: u8| {
            let datagram = [&[0, 67, 0, port][..], &[0; 32], &[2, 0, 0, 0, 0, client], &[0; 200]];
            is_for_receiver(&Sample::v4().carrying(&datagram.concat()))
        };
        assert_eq!([reply(68, 1), reply(68, 2), reply(67, 1)], [true, false, false]);
    }

    #[test]
    fn neighbor_discovery_is_for_the_receiver_and_a_ping_is_not() {
        let icmp = |ttl, kind| {
            is_for_receiver(&Sample { protocol: ICMPV6, ttl, ..Sample::v6() }.carrying(&[kind; 24]))
        };
        assert_eq!([icmp(255, 135), icmp(254, 135), icmp(255, 128)], [true, false, false]);
    }
}
