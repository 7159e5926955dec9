//! Tunnel headers: which session a packet belongs to, and what it carries.

use super::ethernet::{self, LABEL_LEN};
use super::ip::{Ip, UDP};
use super::pseudowire::behind_control_word;
use super::{be16_at, bytes_at};

const IPIP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
const ETHERIP: u8 = 97;
const L2TP_V3: u8 = 115;
const MPLS_IN_IP: u8 = 137;
/// As SRv6 carries it (RFC 8986).
const ETHERNET_IN_IP: u8 = 143;

pub(super) const L2TP_PORT: u16 = 1701;
pub(super) const GTP_U_PORT: u16 = 2152;

const UDP_LEN: usize = 8;
const ETHERIP_LEN: usize = 2;

/// What a header is followed by.
#[derive(Clone, Copy)]
pub(super) enum Payload<'a> {
    Ip(Ip<'a>),
    /// From the top of the label stack on.
    Mpls(&'a [u8]),
    /// Encrypted, cut short, or of another protocol.
    Opaque,
}

/// One level of encapsulation.
pub(super) struct Tunnel<'a> {
    /// Its key, endpoint id, session id or labels. Zero if it has none.
    pub(super) session: u64,
    pub(super) inner: Payload<'a>,
}

impl<'a> Payload<'a> {
    /// What an Ethernet frame holds behind its VLAN tags and PPPoE header.
    #[inline(always)]
    pub(super) fn of_frame(frame: &'a [u8]) -> Self {
        ethernet::payload(frame).map_or(Self::Opaque, |(kind, start)| {
            Self::of_type(kind, frame.get(start..).unwrap_or_default())
        })
    }

    #[inline(always)]
    fn of_type(ethertype: u16, bytes: &'a [u8]) -> Self {
        match Ip::of_type(ethertype, bytes) {
            Some(packet) => Self::Ip(packet),
            None if ethernet::MPLS.contains(&ethertype) => Self::Mpls(bytes),
            None => Self::Opaque,
        }
    }

    /// The tunnel that this is the outside of, if its header is whole.
    pub(super) fn open(self) -> Option<Tunnel<'a>> {
        match self {
            Self::Ip(packet) => packet.payload().and_then(|(protocol, rest)| in_ip(protocol, rest)),
            Self::Mpls(stack) => mpls(stack),
            Self::Opaque => None,
        }
    }
}

impl<'a> From<Option<Ip<'a>>> for Payload<'a> {
    fn from(packet: Option<Ip<'a>>) -> Self {
        packet.map_or(Self::Opaque, Self::Ip)
    }
}

fn be32_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes_at(bytes, at).map(u32::from_be_bytes)
}

fn in_ip(protocol: u8, bytes: &[u8]) -> Option<Tunnel<'_>> {
    let inner = match protocol {
        UDP => return in_udp(bytes),
        GRE => return gre(bytes),
        L2TP_V3 => return l2tp_v3(bytes),
        MPLS_IN_IP => return mpls(bytes),
        IPIP => Payload::Ip(Ip::of_type(ethernet::IPV4, bytes)?),
        IPV6_IN_IP => Payload::Ip(Ip::of_type(ethernet::IPV6, bytes)?),
        ETHERIP => Payload::of_frame(bytes.get(ETHERIP_LEN..)?),
        ETHERNET_IN_IP => Payload::of_frame(bytes),
        _ => return None,
    };
    Some(Tunnel { session: 0, inner })
}

/// Any program may happen to use a tunnel's port, so these headers are checked strictly.
fn in_udp(datagram: &[u8]) -> Option<Tunnel<'_>> {
    let bytes = datagram.get(UDP_LEN..)?;
    match (be16_at(datagram, 0)?, be16_at(datagram, 2)?) {
        (_, GTP_U_PORT) => gtp_u(bytes),
        (L2TP_PORT, _) | (_, L2TP_PORT) => l2tp(bytes),
        _ => None,
    }
}

/// RFC 2784 and RFC 2890, and PPTP's version 1 (RFC 2637).
fn gre(bytes: &[u8]) -> Option<Tunnel<'_>> {
    const CHECKSUM: u16 = 0x8000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const PPTP_ACKNOWLEDGMENT: u16 = 0x0080;
    const PPTP: u16 = KEY | 1;
    const BRIDGED_ETHERNET: u16 = 0x6558;

    let (flags, kind) = (be16_at(bytes, 0)?, be16_at(bytes, 2)?);
    if flags & !(SEQUENCE | PPTP_ACKNOWLEDGMENT) == PPTP {
        // The other half of its key is the payload's length.
        return Some(Tunnel { session: be16_at(bytes, 6)?.into(), inner: Payload::Opaque });
    }
    if flags & !(CHECKSUM | KEY | SEQUENCE) != 0 {
        return None;
    }
    let behind = |fields: u16| 4 + 4 * (flags & fields).count_ones() as usize;
    let key = if flags & KEY == 0 { 0 } else { be32_at(bytes, behind(CHECKSUM))? };
    let rest = bytes.get(behind(CHECKSUM | KEY | SEQUENCE)..)?;
    let inner = match kind {
        BRIDGED_ETHERNET => Payload::of_frame(rest),
        _ => Payload::of_type(kind, rest),
    };
    Some(Tunnel { session: key.into(), inner })
}

/// A G-PDU (3GPP TS 29.281, section 5).
fn gtp_u(bytes: &[u8]) -> Option<Tunnel<'_>> {
    const HEADER_LEN: usize = 8;
    const VERSION_1: u8 = 0x30;
    const EXTENSION: u8 = 0x04;
    /// If any of the three is set, the fields of all are there.
    const OPTIONS: u8 = 0x07;
    const G_PDU: u8 = 0xff;
    const MAX_EXTENSIONS: usize = 8;

    let [flags, kind] = bytes_at(bytes, 0)?;
    let len = HEADER_LEN + usize::from(be16_at(bytes, 2)?);
    if (flags & 0xf0, kind, len) != (VERSION_1, G_PDU, bytes.len()) {
        return None;
    }
    let mut start = if flags & OPTIONS == 0 { HEADER_LEN } else { HEADER_LEN + 4 };
    for _ in 0..=MAX_EXTENSIONS {
        // Each header ends with the type of the next.
        if flags & EXTENSION == 0 || *bytes.get(start - 1)? == 0 {
            let rest = bytes.get(start..)?;
            let inner = Ip::by_version(rest).or_else(|| guess_frame(rest)).into();
            return Some(Tunnel { session: be32_at(bytes, 4)?.into(), inner });
        }
        start += 4 * usize::from(*bytes.get(start).filter(|&&words| words > 0)?);
    }
    None
}

/// A data message over UDP, of version 2 (RFC 2661, section 3.1) or 3.
fn l2tp(bytes: &[u8]) -> Option<Tunnel<'_>> {
    const LENGTH: u16 = 0x4000;
    const SEQUENCE: u16 = 0x0800;
    const OFFSET: u16 = 0x0200;
    const PRIORITY: u16 = 0x0100;
    const PPP_ADDRESS_AND_CONTROL: &[u8] = &[0xff, 0x03];

    if let Some(rest) = bytes.strip_prefix(&[0, 3, 0, 0]) {
        return l2tp_v3(rest);
    }
    let flags = be16_at(bytes, 0)?;
    if flags & !(LENGTH | SEQUENCE | OFFSET | PRIORITY) != 2 {
        return None;
    }
    let ids = if flags & LENGTH == 0 { 2 } else { 4 };
    let mut start = if flags & SEQUENCE == 0 { ids + 4 } else { ids + 8 };
    if flags & OFFSET != 0 {
        start += 2 + usize::from(be16_at(bytes, start)?);
    }
    let ppp = bytes.get(start..)?;
    let unframed = ppp.strip_prefix(PPP_ADDRESS_AND_CONTROL);
    // The protocol's leading zero may be left out too (RFC 1661, section 6.5).
    let packet = match unframed.unwrap_or(ppp) {
        [0, 0x21, rest @ ..] | [0x21, rest @ ..] => Ip::of_type(ethernet::IPV4, rest),
        [0, 0x57, rest @ ..] | [0x57, rest @ ..] => Ip::of_type(ethernet::IPV6, rest),
        _ => None,
    };
    let session = be32_at(bytes, ids)?.into();
    (packet.is_some() || unframed.is_some()).then(|| Tunnel { session, inner: packet.into() })
}

/// From the session id on (RFC 3931, section 4.1). Only the two ends know how long the cookie and
/// the sublayer behind it are.
fn l2tp_v3(bytes: &[u8]) -> Option<Tunnel<'_>> {
    let packet = [4, 8, 12, 16].into_iter().find_map(|start| guess_frame(bytes.get(start..)?));
    Some(Tunnel { session: be32_at(bytes, 0)?.into(), inner: packet.into() })
}

/// MPLS does not name its payload: IP, or a pseudowire with or without a control word (RFC 4385).
fn mpls(bytes: &[u8]) -> Option<Tunnel<'_>> {
    let (stack, rest) = bytes.split_at(ethernet::label_stack_len(bytes)?);
    let labels = stack.as_chunks::<LABEL_LEN>().0.iter();
    // Without the traffic class and the TTL, which may vary within a flow.
    let session = labels.fold(0, |all: u64, &entry| {
        all.rotate_left(21) ^ u64::from(u32::from_be_bytes(entry) >> 12)
    });
    let in_frame = || guess_frame(rest).or_else(|| guess_frame(behind_control_word(rest)?));
    let packet = Ip::guess(rest).or_else(in_frame);
    Some(Tunnel { session, inner: packet.into() })
}

/// The IP packet in what may be an Ethernet frame.
fn guess_frame(bytes: &[u8]) -> Option<Ip<'_>> {
    match Payload::of_frame(bytes) {
        Payload::Ip(packet) if packet.is_plausible() => Some(packet),
        _ => None,
    }
}
