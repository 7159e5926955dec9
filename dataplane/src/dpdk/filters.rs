//! Which frames a device lets in.
//!
//! A physical function takes all multicast, or everything, when asked. A VF may refuse, or agree and
//! go on filtering, so it is given each address and VLAN by name.

use dpdk_sys as sys;

use super::ethdev::Ethdev;
use super::{PortSetup, checked, failure};
use crate::{Error, Mac};

const TRUST: &str =
    "on the host that has its PF: sudo ip link set PF vf NUMBER trust on spoofchk off";
/// ixgbevf and igbvf silently cut a longer list.
const MAX_VF_GROUPS: usize = 30;

/// The addresses that come and go while a port runs. They outlast a reset of its device.
#[derive(Debug, Default)]
pub(super) struct Addresses {
    /// Besides the port's own, such as VRRP's.
    pub(super) unicast: Vec<Mac>,
    /// The groups that its Linux twins have joined.
    pub(super) multicast: Vec<Mac>,
}

fn address(mac: Mac) -> sys::rte_ether_addr {
    sys::rte_ether_addr { addr_bytes: mac }
}

/// The outcome of a VF's request to its PF.
fn granted(request: &str, code: i32) -> Result<(), Error> {
    if code >= 0 {
        return Ok(());
    }
    Err(Error::new(format!("the VF may not {request}: {}", failure(code)), TRUST))
}

impl Ethdev {
    /// Call it before the start. Returns whether the device has taken `mac` as its own.
    pub(super) fn set_mac(&self, mac: Mac) -> bool {
        // SAFETY: the port is open, and DPDK copies the address.
        unsafe { sys::rte_eth_dev_default_mac_addr_set(self.id, &mut address(mac)) == 0 }
    }

    /// Lets in what a port needs from the start, of a device that is running.
    pub(super) fn open_filters(&self, setup: &PortSetup, has_mac: bool) -> Result<(), Error> {
        if self.abilities.is_vf {
            setup.vlans.iter().try_for_each(|&vlan| self.add_vlan(vlan))?;
        }
        if setup.promiscuous || !has_mac {
            return self.take_everything();
        }
        if self.abilities.is_vf || self.take_all_multicast() == 0 {
            Ok(())
        } else {
            self.take_everything()
        }
    }

    fn take_all_multicast(&self) -> i32 {
        // SAFETY: the port is open.
        unsafe { sys::rte_eth_allmulticast_enable(self.id) }
    }

    pub(super) fn take_everything(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        match unsafe { sys::rte_eth_promiscuous_enable(self.id) } {
            code if self.abilities.is_vf => granted("take every frame", code),
            // A device that has no such mode has no filter either.
            code => checked("take every frame", if code == -libc::ENOTSUP { 0 } else { code }),
        }
    }

    fn add_vlan(&self, vlan: u16) -> Result<(), Error> {
        // SAFETY: the port is open.
        match unsafe { sys::rte_eth_dev_vlan_filter(self.id, vlan, 1) } {
            // It has no filter for VLANs.
            code if [libc::ENOTSUP, libc::ENOSYS].contains(&-code) => Ok(()),
            code => granted(&format!("receive VLAN {vlan}"), code),
        }
    }

    /// Changes the extra unicast addresses from `old` to `new`.
    pub(super) fn set_unicast(&self, old: &[Mac], new: &[Mac]) -> Result<(), Error> {
        // A VRRP backup has the virtual MAC too, and must hear the master, which sends from it.
        if self.abilities.prunes_sources {
            return if new.is_empty() { Ok(()) } else { self.take_everything() };
        }
        for &mac in old.iter().filter(|mac| !new.contains(mac)) {
            // SAFETY: the port is open. An address that it does not have is passed over.
            unsafe { sys::rte_eth_dev_mac_addr_remove(self.id, &mut address(mac)) };
        }
        for &mac in new.iter().filter(|mac| !old.contains(mac)) {
            // SAFETY: the port is open, and DPDK copies the address.
            if unsafe { sys::rte_eth_dev_mac_addr_add(self.id, &mut address(mac), 0) } != 0 {
                self.take_everything()?;
            }
        }
        Ok(())
    }

    /// Names the multicast groups to a VF, which asks for all only if they do not fit. Other devices take all.
    pub(super) fn set_multicast(&self, groups: &[Mac]) -> Result<(), Error> {
        if !self.abilities.is_vf {
            return Ok(());
        }
        let mut list: Vec<_> = groups.iter().copied().map(address).collect();
        let first = if list.is_empty() { std::ptr::null_mut() } else { list.as_mut_ptr() };
        // SAFETY: the port is open, and DPDK copies the list.
        let code = unsafe { sys::rte_eth_dev_set_mc_addr_list(self.id, first, list.len() as u32) };
        if code == 0 && groups.len() <= MAX_VF_GROUPS {
            return Ok(());
        }
        granted(&format!("join {} multicast groups", groups.len()), self.take_all_multicast())
    }

    /// What to warn of, where a VF has agreed to take frames for others.
    pub(super) fn doubt(&self) -> Option<Error> {
        let cause = "a VF takes frames for other MACs only if its PF trusts it, and cannot tell whether it does";
        self.abilities.is_vf.then(|| Error::new(cause, TRUST))
    }
}
