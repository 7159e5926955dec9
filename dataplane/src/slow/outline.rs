//! As much of an untagged frame as the punt path needs to know.

use crate::wire::ethernet::{self, HEADER_LEN};
use crate::wire::ip::{ICMP, ICMPV6, Ip, TCP};
use crate::wire::{bytes_at, control};

const TCP_DATA_OFFSET: usize = 12;
const ARP_OPERATION: usize = 6;
const ARP_SENDER_IP: usize = 14;
const ARP_TARGET_IP: usize = 24;
const ND_TARGET: usize = 8;
const NEIGHBOR_SOLICITATION: u8 = 135;
const NEIGHBOR_ADVERTISEMENT: u8 = 136;

#[derive(Default)]
pub(super) struct Outline<'a> {
    pub(super) ethertype: u16,
    /// Without IP, MACs stand in for the addresses.
    pub(super) source: &'a [u8],
    pub(super) destination: &'a [u8],
    /// Zero without IP, as is `ttl`.
    pub(super) protocol: u8,
    pub(super) ttl: u8,
    /// What follows the IP headers, or else Ethernet's. Empty in a fragment.
    payload: &'a [u8],
}

/// One step in finding a neighbour, by ARP or ND, with the address that is sought.
pub(super) enum Discovery<'a> {
    Request(&'a [u8]),
    Reply(&'a [u8]),
    Other,
}

pub(super) struct Segment {
    pub(super) flags: u8,
    pub(super) has_data: bool,
}

impl<'a> Outline<'a> {
    pub(super) fn of(frame: &'a [u8]) -> Self {
        let Some((link, payload)) = frame.split_at_checked(HEADER_LEN) else {
            return Self::default();
        };
        let ethertype = ethernet::ethertype(link).unwrap_or_default();
        let Some(packet) = Ip::of_type(ethertype, payload) else {
            let (source, destination) = (&link[6..12], &link[..6]);
            return Self { ethertype, source, destination, payload, ..Self::default() };
        };
        let [source, destination] = packet.addresses();
        let payload = packet.payload().map_or(&[][..], |(_, bytes)| bytes);
        Self {
            ethertype,
            source,
            destination,
            protocol: packet.transport().protocol(),
            ttl: packet.ttl(),
            payload,
        }
    }

    /// The source's and the destination's.
    pub(super) fn ports(&self) -> [u16; 2] {
        [0, 2].map(|at| bytes_at(self.payload, at).map_or(0, u16::from_be_bytes))
    }

    pub(super) fn segment(&self) -> Option<Segment> {
        let [offset, flags] = bytes_at(self.payload, TCP_DATA_OFFSET)?;
        let has_data = self.payload.len() > 4 * usize::from(offset >> 4);
        (self.protocol == TCP).then_some(Segment { flags, has_data })
    }

    pub(super) fn discovery(&self) -> Option<Discovery<'a>> {
        let address = |at: usize, len: usize| self.payload.get(at..at + len);
        let step = if self.ethertype == ethernet::ARP {
            match bytes_at(self.payload, ARP_OPERATION) {
                Some([0, 1]) => address(ARP_TARGET_IP, 4).map(Discovery::Request),
                Some([0, 2]) => address(ARP_SENDER_IP, 4).map(Discovery::Reply),
                _ => None,
            }
        } else if control::is_neighbor_discovery(self.protocol, self.ttl, self.payload) {
            match self.payload[0] {
                NEIGHBOR_SOLICITATION => address(ND_TARGET, 16).map(Discovery::Request),
                NEIGHBOR_ADVERTISEMENT => address(ND_TARGET, 16).map(Discovery::Reply),
                _ => None,
            }
        } else {
            return None;
        };
        step.or(Some(Discovery::Other))
    }

    /// Whether it is the ICMP error that says that a neighbour did not answer.
    pub(super) fn is_host_unreachable(&self) -> bool {
        matches!((self.protocol, self.payload), (ICMP, [3, 1, ..]) | (ICMPV6, [1, 3, ..]))
    }

    /// Whether its IP destination is a multicast group or the limited broadcast address.
    pub(super) fn is_for_a_group(&self) -> bool {
        match self.destination {
            [224..=239, _, _, _] | [255, 255, 255, 255] => true,
            address => address.len() == 16 && address[0] == 0xff,
        }
    }

    /// Whether it is addressed to a group that no router or bridge passes on.
    pub(super) fn is_for_a_link_local_group(&self) -> bool {
        match self.destination {
            [224, 0, 0, _] | [0x01, 0x80, 0xc2, 0, 0, _] => true,
            address => address.len() == 16 && address[..2] == [0xff, 0x02],
        }
    }

    pub(super) fn has_link_local_source(&self) -> bool {
        self.source.len() == 16 && matches!(self.source, [0xfe, 0x80..=0xbf, ..])
    }
}
