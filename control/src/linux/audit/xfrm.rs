//! IPsec policies.

use std::io;

use super::{Finding, TwinNames};
use crate::linux::netlink::{Netlink, Raw};

// From linux/xfrm.h.
const XFRMNLGRP_POLICY: u32 = 4;
const GET_POLICIES: Raw = Raw { message_type: 0x15, payload: &[] };
/// The place of `dir` in `struct xfrm_userpolicy_info`.
const DIRECTION: usize = 160;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_POLICY_FWD: u8 = 2;

pub(super) const GROUPS: [u32; 1] = [XFRMNLGRP_POLICY];

pub(super) fn scan(netlink: &mut Netlink, _: &TwinNames) -> io::Result<Vec<Finding>> {
    netlink.dump(GET_POLICIES, |payload| {
        let direction = *payload.get(DIRECTION).ok_or("an IPsec policy is cut short")?;
        let effect = "forwarded packets bypass it, and leave in the clear";
        Ok(matches!(direction, XFRM_POLICY_OUT | XFRM_POLICY_FWD)
            .then(|| Finding::new("`ip xfrm policy`", effect)))
    })
}
