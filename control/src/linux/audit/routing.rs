//! Policy rules, traffic control, and devices that are stacked on a twin.

use std::io;

use netlink_packet_core::Parseable;
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::tc::{TcHeader, TcMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Rtnl};
use nix::libc;

use super::{Finding, TwinNames};
use crate::linux::netlink::{Netlink, Parsed, attributes, parse_link_message};

pub(super) const GROUPS: [u32; 4] =
    [libc::RTNLGRP_LINK, libc::RTNLGRP_TC, libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE];

const TC_HEADER_LEN: usize = 20;
const TABLES: &str = "the workers route by the tables `local` and `main` alone";
const OWN_TRAFFIC: &str = "it sees the router's own traffic, and no forwarded packet";

pub(super) fn scan(netlink: &mut Netlink, twins: &TwinNames) -> io::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for link in netlink.dump(Rtnl::GetLink(LinkMessage::default()), parse_link_message)? {
        findings.extend(check_link(&link, twins));
    }
    let qdiscs = Rtnl::GetQueueDiscipline(TcMessage::default());
    findings.extend(netlink.dump(qdiscs, |payload| check_qdisc(payload, twins))?);
    match netlink.dump(Rtnl::GetRule(RuleMessage::default()), check_rule) {
        // The kernel was built without them.
        Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
        rules => findings.extend(rules?),
    }
    Ok(findings)
}

fn check_link(link: &LinkMessage, twins: &TwinNames) -> Vec<Finding> {
    let (mut name, mut lower, mut kind) = ("", None, None);
    let (mut has_master, mut has_xdp) = (false, false);
    for attribute in &link.attributes {
        match attribute {
            LinkAttribute::IfName(own) => name = own,
            LinkAttribute::Link(index) => lower = twins.get(index),
            LinkAttribute::Controller(_) => has_master = true,
            LinkAttribute::Xdp(all) => {
                has_xdp = all.iter().any(|own| matches!(own, LinkXdp::ProgId(_)))
            }
            LinkAttribute::LinkInfo(all) => {
                kind = all
                    .iter()
                    .find_map(|own| if let LinkInfo::Kind(kind) = own { Some(kind) } else { None });
            }
            _ => {}
        }
    }
    let mut findings = Vec::new();
    let mut found = |what, effect| findings.push(Finding::new(what, effect));
    match (kind, lower) {
        (Some(InfoKind::Vrf), _) => found(format!("the VRF {name:?}"), TABLES),
        (Some(InfoKind::Vlan), Some(twin)) => found(
            format!("the VLAN device {name:?} on {twin:?}"),
            "the workers take only the VLANs of the router file, so add a [[port.vlan]] there",
        ),
        (Some(InfoKind::MacVtap | InfoKind::MacSec), Some(twin)) => {
            found(format!("the device {name:?} on {twin:?}"), OWN_TRAFFIC);
        }
        _ => {}
    }
    if twins.contains_key(&link.header.index) {
        if has_master {
            let effect = "the workers route as if it were in no bridge, bond or VRF";
            found(format!("the master of {name:?}"), effect);
        }
        if has_xdp {
            found(format!("the XDP program on {name:?}"), OWN_TRAFFIC);
        }
        if link.header.flags.contains(LinkFlags::Noarp) {
            let effect = "the workers send only to neighbours that have an entry with a MAC";
            found(format!("`arp off` on {name:?}"), effect);
        }
    }
    findings
}

/// The qdisc that Linux gives a link by itself has no handle.
fn check_qdisc(payload: &[u8], twins: &TwinNames) -> Parsed<Finding> {
    let header = TcHeader::parse(payload)?;
    let Some(twin) = twins.get(&header.index.cast_unsigned()).filter(|_| header.handle.major != 0)
    else {
        return Ok(None);
    };
    let all = attributes(payload, TC_HEADER_LEN)?;
    let (_, kind) =
        all.iter().find(|(kind, _)| *kind == libc::TCA_KIND).ok_or("a qdisc has no kind")?;
    let kind = netlink_packet_core::parse_string(kind)?;
    Ok(Some(Finding::new(format!("the qdisc {kind} on {twin:?}"), OWN_TRAFFIC)))
}

/// Any rule but those that every namespace starts with.
fn check_rule(payload: &[u8]) -> Parsed<Finding> {
    let RuleMessage { header, attributes, .. } = RuleMessage::parse(payload)?;
    let command = match header.family {
        AddressFamily::Inet => "ip rule",
        AddressFamily::Inet6 => "ip -6 rule",
        _ => return Ok(None),
    };
    let mut priority = 0;
    let mut is_plain =
        header.action == RuleAction::ToTable && header.tos == 0 && header.flags.is_empty();
    for attribute in attributes {
        match attribute {
            RuleAttribute::Priority(own) => priority = own,
            RuleAttribute::Table(_)
            | RuleAttribute::Protocol(_)
            | RuleAttribute::SuppressPrefixLen(u32::MAX) => {}
            _ => is_plain = false,
        }
    }
    let is_default = matches!(
        (priority, header.table),
        (0, libc::RT_TABLE_LOCAL) | (32766, libc::RT_TABLE_MAIN) | (32767, libc::RT_TABLE_DEFAULT)
    );
    Ok((!is_plain || !is_default).then(|| Finding::new(format!("`{command}` {priority}"), TABLES)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Not every kernel that runs the tests can make these devices.
    #[test]
    fn vrfs_and_devices_that_a_twins_frames_never_reach_are_found() {
        let twins = TwinNames::from([(2, "wan".to_owned())]);
        let found = |kind, lower| {
            let mut link = LinkMessage::default();
            link.attributes = vec![
                LinkAttribute::IfName("red".into()),
                LinkAttribute::Link(lower),
                LinkAttribute::LinkInfo(vec![LinkInfo::Kind(kind)]),
            ];
            check_link(&link, &twins).into_iter().map(|finding| finding.what).collect::<String>()
        };
        assert_eq!(found(InfoKind::Vrf, 0), "the VRF \"red\"");
        assert_eq!(found(InfoKind::Vlan, 2), "the VLAN device \"red\" on \"wan\"");
        assert_eq!(found(InfoKind::MacSec, 2), "the device \"red\" on \"wan\"");
        assert_eq!(found(InfoKind::Vlan, 3), "");
        assert_eq!(found(InfoKind::MacVlan, 2), "");
    }
}
