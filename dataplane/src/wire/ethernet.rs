//! Ethernet, and the tags and labels that can stand between it and IP.

use super::{be16_at, pseudowire};

/// A MAC address.
pub type Mac = [u8; 6];

pub(crate) const HEADER_LEN: usize = 14;
pub(crate) const TAG_LEN: usize = 4;
pub(crate) const MAX_TAGS: usize = 3;
pub(crate) const ETHERTYPE: usize = 12;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const ARP: u16 = 0x0806;
pub(crate) const DOT1Q: u16 = 0x8100;
/// 802.1Q, 802.1ad, and the QinQ type from before 802.1ad.
const VLAN: [u16; 3] = [DOT1Q, 0x88a8, 0x9100];
pub(super) const MPLS: [u16; 2] = [0x8847, 0x8848];
pub(super) const PPPOE_DISCOVERY: u16 = 0x8863;
pub(super) const PPPOE_SESSION: u16 = 0x8864;

const PPPOE_LEN: usize = 6;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;
pub(super) const LABEL_LEN: usize = 4;
const MAX_LABELS: usize = 8;

#[inline(always)]
pub(crate) fn ethertype(frame: &[u8]) -> Option<u16> {
    be16_at(frame, ETHERTYPE)
}

/// A MAC as a little-endian word.
#[inline(always)]
pub(crate) fn word([a, b, c, d, e, f]: Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

/// Whether `mac` is a multicast address or the broadcast address.
#[inline(always)]
pub(crate) fn is_group(mac: &Mac) -> bool {
    mac[0] & 1 == 1
}

/// The id in the first tag, if the tag and the type behind it are whole.
pub(crate) fn vlan_id(frame: &[u8]) -> Option<u16> {
    be16_at(frame, HEADER_LEN + 2).and(be16_at(frame, HEADER_LEN)).map(|control| control & 0xfff)
}

/// The ids of a frame's first two tags, of any type. Zero stands for no tag.
#[inline]
pub(crate) fn tag_ids(frame: &[u8]) -> [u16; 2] {
    let id = |at| be16_at(frame, at).filter(|it| VLAN.contains(it)).and(be16_at(frame, at + 2));
    id(ETHERTYPE)
        .map_or([0; 2], |outer| [outer & 0xfff, id(ETHERTYPE + TAG_LEN).unwrap_or(0) & 0xfff])
}

/// Gives a tagged frame's first tag another id, and leaves its priority.
#[inline]
pub(crate) fn set_tag_id(frame: &mut [u8], id: u16) {
    let [high, low] = id.to_be_bytes();
    (frame[HEADER_LEN], frame[HEADER_LEN + 1]) = (frame[HEADER_LEN] & 0xf0 | high, low);
}

/// A frame's VLAN ids.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tags {
    /// Its own first two.
    pub(crate) own: [u16; 2],
    /// Those of the frame in it, if it is a pseudowire's.
    pub(crate) inner: Option<[u16; 2]>,
}

impl Tags {
    #[inline]
    pub(crate) fn of(frame: &[u8]) -> Self {
        let link = network(frame).map(|it| it.link).filter(|&link| link > 0);
        Self { own: tag_ids(frame), inner: link.map(|link| tag_ids(&frame[link..])) }
    }
}

/// Tags the frame that starts [`TAG_LEN`] bytes into `frame`.
pub(crate) fn write_tag(frame: &mut [u8], id: u16) {
    frame.copy_within(TAG_LEN..TAG_LEN + ETHERTYPE, 0);
    let tag = [DOT1Q, id].map(u16::to_be_bytes);
    frame[ETHERTYPE..ETHERTYPE + TAG_LEN].copy_from_slice(tag.as_flattened());
}

/// The type behind any VLAN tags, and where that payload starts.
#[inline(always)]
pub(crate) fn skip_tags(frame: &[u8]) -> Option<(u16, usize)> {
    let (mut kind, mut start) = (ethertype(frame)?, HEADER_LEN);
    for _ in 0..MAX_TAGS {
        if !VLAN.contains(&kind) {
            break;
        }
        kind = be16_at(frame, start + 2)?;
        start += TAG_LEN;
    }
    Some((kind, start))
}

/// Whether a frame's payload, behind any VLAN tags, is within `mtu`.
#[inline(always)]
pub(crate) fn fits(frame: &[u8], mtu: usize) -> bool {
    frame.len() <= mtu + HEADER_LEN
        || skip_tags(frame).is_some_and(|(_, start)| frame.len() <= mtu + start)
}

/// Where a frame's IP header should be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Network {
    /// [`IPV4`] or [`IPV6`].
    pub(crate) ethertype: u16,
    pub(crate) start: usize,
    /// Where the Ethernet header that it is behind starts: zero, unless that is in a pseudowire.
    pub(crate) link: usize,
    /// MPLS does not name its payload, so behind it IP is a guess, good for reading only.
    pub(crate) guessed: bool,
}

/// The type behind any VLAN tags and PPPoE header, and where that payload starts.
#[inline(always)]
pub(crate) fn payload(frame: &[u8]) -> Option<(u16, usize)> {
    let (kind, start) = skip_tags(frame)?;
    if kind != PPPOE_SESSION {
        return Some((kind, start));
    }
    let ethertype = match be16_at(frame, start + PPPOE_LEN)? {
        PPP_IPV4 => IPV4,
        PPP_IPV6 => IPV6,
        _ => return None,
    };
    Some((ethertype, start + PPPOE_LEN + 2))
}

/// Looks for IP behind VLAN tags, PPPoE and MPLS, and in an Ethernet pseudowire.
#[inline]
pub(crate) fn network(frame: &[u8]) -> Option<Network> {
    match payload(frame)? {
        (ethertype @ (IPV4 | IPV6), start) => {
            Some(Network { ethertype, start, link: 0, guessed: false })
        }
        (kind, start) if MPLS.contains(&kind) => {
            pseudowire::network(frame, start + label_stack_len(frame.get(start..)?)?)
        }
        _ => None,
    }
}

/// The length of the MPLS label stack that `bytes` start with, if it is whole and not too deep.
pub(super) fn label_stack_len(bytes: &[u8]) -> Option<usize> {
    let labels = bytes.as_chunks::<LABEL_LEN>().0;
    let bottom = labels.iter().take(MAX_LABELS).position(|label| label[2] & 1 == 1)?;
    Some((bottom + 1) * LABEL_LEN)
}
