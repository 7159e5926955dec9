//! What Linux announces.

use nix::libc;

use super::netlink::Message;
use super::objects::{self, Link, Neighbor, Route};

const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;

pub(super) enum Event {
    /// With the message's flags.
    Route(Route, i32),
    RouteGone(Route),
    Neighbor(Neighbor),
    Link(Link),
    LinkGone(Link),
    AddressGone,
    /// A nexthop object has changed or gone.
    Object(u32),
}

impl Event {
    pub(super) fn read(Message { kind, flags, body }: Message<'_>) -> Option<Self> {
        Some(match kind {
            libc::RTM_NEWROUTE => Self::Route(Route::read(body)?, flags),
            libc::RTM_DELROUTE => Self::RouteGone(Route::read(body)?),
            libc::RTM_NEWNEIGH => Self::Neighbor(Neighbor::read(body)?),
            libc::RTM_DELNEIGH => {
                Self::Neighbor(Neighbor { mac: None, stale: false, ..Neighbor::read(body)? })
            }
            libc::RTM_NEWLINK => Self::Link(Link::read(body)?),
            libc::RTM_DELLINK => Self::LinkGone(Link::read(body)?),
            libc::RTM_DELADDR => Self::AddressGone,
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => Self::Object(objects::nexthop_id(body)?),
            _ => return None,
        })
    }
}
