//! Packets to send through a router, and an account of what it made of them.
//!
//! Each probe has a source address of its own. That makes it a flow of its own, and tells which
//! probe a fragment or an ICMP error belongs to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use perf::rig::Datagram;

use super::stations::{checksum, show};

/// The prefixes of the sources.
pub const SOURCES: [&str; 2] = ["198.18.128.0/17", "2001:db8:80::/48"];
pub const SERIALS: u16 = 1 << 15;

const ETHERNET_LEN: usize = 14;
const UDP: u8 = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Plain,
    LastHop,
    /// Of this IP length.
    Long(usize),
    /// The same, and IPv4 may fragment it.
    Fragmentable(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub to_mac: [u8; 6],
    pub to: IpAddr,
    pub shape: Shape,
}

impl Probe {
    pub fn frame(&self, serial: u16) -> Vec<u8> {
        let [high, low] = serial.to_be_bytes();
        let from: IpAddr = match self.to {
            IpAddr::V4(_) => Ipv4Addr::new(198, 18, 128 | high, low).into(),
            IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xdb8, 0x80, 0, 0, 0, 1, serial).into(),
        };
        let (ttl, len) = match self.shape {
            Shape::Plain => (64, 64),
            Shape::LastHop => (1, 64),
            Shape::Long(len) | Shape::Fragmentable(len) => (64, len),
        };
        let datagram = Datagram::new(SocketAddr::new(from, 9), SocketAddr::new(self.to, 9));
        let (to_mac, len) = (self.to_mac, ETHERNET_LEN + len);
        let mut frame = Datagram { to_mac, ttl, len, sequence: serial.into(), ..datagram }.frame();
        if matches!(self.shape, Shape::Fragmentable(_)) && self.to.is_ipv4() {
            let header = &mut frame[ETHERNET_LEN..][..20];
            // An id in place of DF.
            header[5..7].copy_from_slice(&[1, 0]);
            header[10..12].fill(0);
            let sum = checksum(header);
            header[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        frame
    }
}

/// The serial number of the probe that starts with this IP header.
fn serial_of(packet: &[u8]) -> Option<u16> {
    match (packet.first()? >> 4, packet.get(6..24)?) {
        (4, &[_, _, _, UDP, _, _, 198, 18, high @ 128..=255, low, ..]) => {
            Some(u16::from_be_bytes([high & 127, low]))
        }
        (6, &[UDP, _, 0x20, 1, 0xd, 0xb8, 0, 0x80, .., high, low]) => {
            Some(u16::from_be_bytes([high, low]))
        }
        _ => None,
    }
}

/// The sender and the message, if the packet is an ICMP error.
fn icmp_error(packet: &[u8]) -> Option<(IpAddr, &[u8])> {
    match packet {
        [0x45, ..] if packet[9] == 1 => {
            Some((<[u8; 4]>::try_from(&packet[12..16]).ok()?.into(), &packet[20..]))
        }
        [0x60..0x70, ..] if packet[6] == 58 && packet[40] < 128 => {
            Some((<[u8; 16]>::try_from(&packet[8..24]).ok()?.into(), &packet[40..]))
        }
        _ => None,
    }
}

/// The serial number of the probe that a frame is, is a part of, or complains of.
pub fn cause_of(frame: &[u8]) -> Option<u16> {
    let packet = &frame[ETHERNET_LEN..];
    serial_of(icmp_error(packet).map_or(packet, |(_, message)| &message[8..]))
}

/// All that is to be said of a frame that the probe `sent` caused, but for its serial number.
pub fn describe(frame: &[u8], sent: &[u8]) -> String {
    let (packet, sent) = (&frame[ETHERNET_LEN..], &sent[ETHERNET_LEN..]);
    let link = format!("{} > {}, {} bytes", show(&frame[6..12]), show(&frame[..6]), packet.len());
    if let Some((from, message)) = icmp_error(packet) {
        let rest = u32::from_be_bytes(message[4..8].try_into().unwrap());
        return format!("{link}, ICMP {}/{} ({rest}) from {from}", message[0], message[1]);
    }
    let (ttl, fragment, is_intact) = if packet[0] >> 4 == 4 {
        let fragment = u16::from_be_bytes([packet[6], packet[7]]);
        let offset = usize::from(fragment & 0x1fff) * 8;
        let is_intact = checksum(&packet[..20]) == 0
            && usize::from(u16::from_be_bytes([packet[2], packet[3]])) == packet.len()
            && [0..2, 4..6, 12..20].into_iter().all(|field| packet[field.clone()] == sent[field])
            && sent[20 + offset..].starts_with(&packet[20..]);
        (packet[8], fragment, is_intact)
    } else {
        (packet[7], 0, packet[..7] == sent[..7] && packet[8..] == sent[8..])
    };
    let state = if is_intact { "forwarded" } else { "damaged" };
    format!("{link}, {state} with TTL {ttl} and fragment field {fragment:#x}")
}
