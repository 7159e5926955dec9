//! Nexthop objects (`ip nexthop`), which `netlink-packet-route` has no type for.

use netlink_packet_core::{parse_ip, parse_u16, parse_u32};

use super::{Parsed, Path, Raw, attributes};

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
pub(super) const DUMP: Raw = Raw { message_type: 106, payload: &[0; HEADER_LEN] };

// From linux/nexthop.h.
const HEADER_LEN: usize = 8;
const MEMBER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;
const NEXTHOP_GRP_TYPE_RES: u16 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::linux) enum Nexthop {
    Blackhole,
    Path(Path),
    Group {
        /// Each one's id and weight.
        members: Vec<(u32, u16)>,
        is_resilient: bool,
    },
}

impl Nexthop {
    /// The object, with its id.
    pub(super) fn parse(payload: &[u8]) -> Parsed<(u32, Self)> {
        let (mut id, mut path, mut members) = (None, Path::default(), None);
        let (mut is_blackhole, mut is_resilient) = (false, false);
        for (kind, value) in attributes(payload, HEADER_LEN)? {
            match kind {
                NHA_ID => id = Some(parse_u32(&value)?),
                NHA_GROUP => members = Some(value),
                NHA_GROUP_TYPE => is_resilient = parse_u16(&value)? == NEXTHOP_GRP_TYPE_RES,
                NHA_BLACKHOLE => is_blackhole = true,
                NHA_OIF => path.link = parse_u32(&value)?,
                NHA_GATEWAY => path.gateway = Some(parse_ip(&value)?),
                NHA_ENCAP => path.encapsulates = true,
                _ => {}
            }
        }
        let nexthop = match members.as_deref().map(<[u8]>::as_chunks) {
            Some((members, [])) => {
                Self::Group { members: members.iter().map(member).collect(), is_resilient }
            }
            Some(_) => return Err("a nexthop group is cut short".into()),
            None if is_blackhole => Self::Blackhole,
            None => Self::Path(path),
        };
        Ok(Some((id.ok_or("a nexthop has no id")?, nexthop)))
    }
}

fn member(&[id @ .., low, high, _, _]: &[u8; MEMBER_LEN]) -> (u32, u16) {
    (u32::from_ne_bytes(id), u16::from_le_bytes([low, high]).saturating_add(1))
}
