//! Linux's links, addresses, neighbours and routes, as netlink describes them (rtnetlink(7)).
//!
//! `netlink-packet-route` reads and writes the messages. These modules keep what the mirror needs.

mod event;
mod link;
mod neighbor;
mod nexthop;
mod requests;
mod route;
mod socket;
#[cfg(test)]
mod tests;

use netlink_packet_core::{DecodeError, NlasIterator};

pub(super) use self::event::{Address, Event, Request};
pub(super) use self::link::{Link, parse_link_message};
pub(super) use self::neighbor::Neighbor;
pub(super) use self::nexthop::Nexthop;
pub(super) use self::requests::{FILE_PROTOCOL, FilePath};
pub(super) use self::route::{Kind, Path, Rank, Route, RouteInfo, Unmirrored};
pub(super) use self::socket::{Message, Netlink, Raw};

/// `None` for a sound message that is of no concern to the router.
pub(super) type Parsed<T> = Result<Option<T>, DecodeError>;

/// The attributes that follow a fixed header, each as its type and value.
pub(super) fn attributes(
    payload: &[u8],
    header_len: usize,
) -> Result<Vec<(u16, Vec<u8>)>, DecodeError> {
    let rest = payload.get(header_len..).ok_or("the header is cut short")?;
    NlasIterator::new(rest).map(|nla| nla.map(|nla| (nla.kind(), nla.value().to_vec()))).collect()
}

/// A copy of `payload` with only the `wanted` attributes. The crate refuses a whole message for one
/// attribute that it cannot read, and new kernels bring such attributes.
fn keep_attributes(
    payload: &[u8],
    header_len: usize,
    wanted: &[u16],
) -> Result<Vec<u8>, DecodeError> {
    let (header, rest) = payload.split_at_checked(header_len).ok_or("the header is cut short")?;
    let mut kept = header.to_vec();
    for nla in NlasIterator::new(rest) {
        let nla = nla?;
        if wanted.contains(&nla.kind()) {
            let len = nla.length().into();
            kept.extend(&nla.into_inner()[..len]);
            kept.resize(kept.len().next_multiple_of(netlink_packet_core::NLA_ALIGNTO), 0);
        }
    }
    Ok(kept)
}
