//! One of DPDK's Ethernet devices, from its probe to its close.

use std::sync::Arc;

use aqm::Rate;
use dpdk_sys as sys;

use super::abilities::Abilities;
use super::{Eal, Pool, PortSetup, c_string, checked, failure, log};
use crate::buffers::RingLengths;
use crate::{Device, Error, Mac};

/// A device that DPDK has taken. Dropping it stops and closes it, which frees the buffers in its rings.
#[derive(Debug)]
pub(super) struct Ethdev {
    pub(super) id: u16,
    pub(super) abilities: Abilities,
    on_bus: *mut sys::rte_device,
    pub(super) eal: Arc<Eal>,
}

// SAFETY: DPDK's control calls may come from any thread, one at a time.
unsafe impl Send for Ethdev {}

impl Ethdev {
    /// Takes a device, which is probed first unless the EAL has done so.
    pub(super) fn open(eal: &Arc<Eal>, device: &Device) -> Result<Self, Error> {
        let name = device.name();
        // SAFETY: the EAL is running.
        let find = || u16::try_from(unsafe { sys::fw_port_of(c_string(name).as_ptr()) }).ok();
        let is_nic = matches!(device, Device::Pci { .. });
        log::take_complaints();
        // SAFETY: the EAL is running, and DPDK copies the string.
        let probe = || unsafe { sys::rte_dev_probe(c_string(device.devargs()).as_ptr()) };
        let code = if find().is_none() { probe() } else { 0 };
        if !is_nic {
            checked("create the device", code)?;
        }
        let id = find().ok_or_else(|| {
            Error::new(
                format!("no driver of DPDK's took {name} as an Ethernet device: {}", failure(code)),
                "see `dmesg`; if DPDK lacks the driver: sudo apt-get install librte-meta-net",
            )
        })?;
        Self::of(eal, id, is_nic)
    }

    pub(super) fn of(eal: &Arc<Eal>, id: u16, is_nic: bool) -> Result<Self, Error> {
        // SAFETY: `id` is a port. This forgets what the last device with that number left.
        unsafe { sys::fw_take_failure(id) };
        let info = describe(id)?;
        Ok(Self {
            id,
            abilities: Abilities::of(id, &info, is_nic),
            on_bus: info.device,
            eal: eal.clone(),
        })
    }

    /// A bond's abilities change with its members.
    pub(super) fn describe_anew(&mut self) -> Result<(), Error> {
        self.abilities = Abilities::of(self.id, &describe(self.id)?, self.abilities.is_nic);
        Ok(())
    }

    /// The device's NUMA node, or -1.
    pub(super) fn node(&self) -> i32 {
        // SAFETY: the port is open.
        unsafe { sys::rte_eth_dev_socket_id(self.id) }
    }

    /// Sets up the queues, to receive into `pool`. Returns the lengths that the driver has taken.
    pub(super) fn configure(&self, setup: &PortSetup, pool: &Pool) -> Result<RingLengths, Error> {
        let (id, node, abilities) = (self.id, self.node() as u32, &self.abilities);
        let conf = abilities.configuration(setup);
        let (mut rx_ring, mut tx_ring) =
            (setup.rings.rx / abilities.rings_per_queue, setup.rings.tx);
        // SAFETY: we own the port, which no thread polls yet. Null selects a queue's defaults.
        unsafe {
            let code = sys::rte_eth_dev_configure(id, setup.rx_queues, setup.tx_queues, &conf);
            checked("configure the device", code)?;
            // ena and mlx5 hear of the MTU only by this call. A bond makes it for its members.
            // On a virtual device, it would change the MTU of Linux's interface.
            if abilities.is_nic && !abilities.is_bond {
                let code = sys::rte_eth_dev_set_mtu(id, conf.rxmode.mtu as u16);
                checked("set its MTU", if code == -libc::ENOTSUP { 0 } else { code })?;
            }
            checked(
                "size its rings",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx_ring, &mut tx_ring),
            )?;
            let mut rx_conf = describe(id)?.default_rxconf;
            // Without this, one full queue holds up the frames for all the others.
            rx_conf.rx_drop_en |= u8::from(setup.rx_queues > 1 && abilities.has_rss());
            for queue in 0..setup.rx_queues {
                let code =
                    sys::rte_eth_rx_queue_setup(id, queue, rx_ring, node, &rx_conf, pool.as_ptr());
                checked("set up a receive queue", code)?;
            }
            for queue in 0..setup.tx_queues {
                let code = sys::rte_eth_tx_queue_setup(id, queue, tx_ring, node, std::ptr::null());
                checked("set up a transmit queue", code)?;
            }
        }
        Ok(RingLengths { rx: rx_ring.saturating_mul(abilities.rings_per_queue), tx: tx_ring })
    }

    pub(super) fn start(&self) -> Result<(), Error> {
        // SAFETY: the port is open.
        checked("start the device", unsafe { sys::rte_eth_dev_start(self.id) })
    }

    /// A pause from the switch would fill the TX ring, and one from us would move our queue to the switch.
    /// Call it after the start, which turns pause frames on again in some drivers.
    pub(super) fn refuse_pause_frames(&self) -> Result<(), Error> {
        const CURE: &str = "turn flow control off on the switch's port";
        if !self.abilities.has_own_link {
            return Ok(());
        }
        let mut conf = sys::rte_eth_fc_conf::default();
        // SAFETY: the port is open, and `conf` is ours.
        unsafe {
            if sys::rte_eth_dev_flow_ctrl_get(self.id, &mut conf) != 0 {
                let cause = "the driver has no control of pause frames, so they may be on";
                return Err(Error::new(cause, CURE));
            }
            // It is set even if it reads as off, since the link may not have negotiated yet.
            let was_on =
                std::mem::replace(&mut conf.mode, sys::RTE_ETH_FC_NONE) != sys::RTE_ETH_FC_NONE;
            match sys::rte_eth_dev_flow_ctrl_set(self.id, &mut conf) {
                code if code < 0 && was_on => Err(Error::new(
                    format!("the driver could not turn pause frames off: {}", failure(code)),
                    CURE,
                )),
                _ => Ok(()),
            }
        }
    }

    pub(super) fn mac(&self) -> Result<Mac, Error> {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: the port is open, and `address` is ours.
        checked("read its MAC address", unsafe {
            sys::rte_eth_macaddr_get(self.id, &mut address)
        })?;
        Ok(address.addr_bytes)
    }

    /// `None` while the link is down; zero if it is up at a speed that the driver does not know.
    pub(super) fn link_speed(&self) -> Option<Rate> {
        // SAFETY: the port is open.
        let speed = u64::try_from(unsafe { sys::fw_link_speed(self.id) }).ok()?;
        Some(Rate(if self.abilities.invents_speed { 0 } else { speed * 1_000_000 }))
    }

    pub(super) fn set_link(&self, up: bool) -> bool {
        let set = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        // SAFETY: the port is open, and these may be called while it is polled.
        unsafe { set(self.id) == 0 }
    }

    /// Whether the driver has asked for a reset, or found its device gone, since the last call.
    pub(super) fn take_failure(&self) -> bool {
        // SAFETY: `id` is a port.
        unsafe { sys::fw_take_failure(self.id) }
    }

    /// Closes the device and gives it back to Linux, so that it can be probed anew.
    pub(super) fn unplug(self) {
        let (on_bus, _running) = (self.on_bus, self.eal.clone());
        drop(self);
        // SAFETY: the bus keeps a device after its port is closed, until this call.
        unsafe { sys::rte_dev_remove(on_bus) };
    }
}

impl Drop for Ethdev {
    fn drop(&mut self) {
        // SAFETY: a port gives its device up only when no queue can reach it.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}

fn describe(id: u16) -> Result<sys::rte_eth_dev_info, Error> {
    let mut info = sys::rte_eth_dev_info::default();
    // SAFETY: `info` is ours, and DPDK checks `id`.
    checked("describe the device", unsafe { sys::rte_eth_dev_info_get(id, &mut info) })?;
    Ok(info)
}
