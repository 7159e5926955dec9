//! Firewall and NAT chains that a forwarded packet would cross, from nftables or either iptables.

use std::{fs, io};

use netlink_packet_core::{parse_string, parse_u32_be};
use nix::libc;

use super::{Finding, TwinNames};
use crate::linux::netlink::{Netlink, Parsed, Raw, attributes};

pub(super) const GROUPS: [u32; 1] = [libc::NFNLGRP_NFTABLES as u32];

// From linux/netfilter/nf_tables.h.
const HEADER_LEN: usize = 4;
const GET_CHAINS: Raw = Raw {
    message_type: (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16,
    payload: &[0; HEADER_LEN],
};
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_USE: u16 = 6;
const NFTA_HOOK_HOOKNUM: u16 = 1;

const BYPASSED: &str = "forwarded packets bypass it, so they are neither filtered nor translated";

pub(super) fn scan(netlink: &mut Netlink, _: &TwinNames) -> io::Result<Vec<Finding>> {
    netlink.dump(GET_CHAINS, check_chain)
}

/// Input and output chains work as ever, and an empty chain that accepts does nothing.
fn check_chain(payload: &[u8]) -> Parsed<Finding> {
    let (mut table, mut name, mut hook, mut acts) = (String::new(), String::new(), None, false);
    for (kind, value) in attributes(payload, HEADER_LEN)? {
        match kind {
            NFTA_CHAIN_TABLE => table = parse_string(&value)?,
            NFTA_CHAIN_NAME => name = parse_string(&value)?,
            NFTA_CHAIN_POLICY => acts |= parse_u32_be(&value)?.cast_signed() == libc::NF_DROP,
            NFTA_CHAIN_USE => acts |= parse_u32_be(&value)? > 0,
            NFTA_CHAIN_HOOK => {
                let number =
                    attributes(&value, 0)?.into_iter().find(|own| own.0 == NFTA_HOOK_HOOKNUM);
                hook = number.map(|(_, value)| parse_u32_be(&value)).transpose()?;
            }
            _ => {}
        }
    }
    let is_on_the_way = hook.is_some_and(|hook| match payload[0].into() {
        libc::NFPROTO_NETDEV => true,
        libc::NFPROTO_IPV4 | libc::NFPROTO_IPV6 | libc::NFPROTO_INET => {
            ![libc::NF_INET_LOCAL_IN, libc::NF_INET_LOCAL_OUT].contains(&hook.cast_signed())
        }
        _ => false,
    });
    let what = || format!("the netfilter chain {name:?} of the table {table:?}");
    Ok((is_on_the_way && acts).then(|| Finding::new(what(), BYPASSED)))
}

/// The tables that `iptables-legacy` has touched in the calling thread's namespace.
pub(super) fn legacy_tables() -> Vec<Finding> {
    let mut findings = Vec::new();
    for family in ["ip", "ip6"] {
        let names = fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names"));
        for table in names.unwrap_or_default().lines() {
            let what =
                format!("all but INPUT and OUTPUT in the {family}tables-legacy table {table:?}");
            findings.push(Finding::new(what, BYPASSED));
        }
    }
    findings
}
