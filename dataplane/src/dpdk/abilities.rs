//! What a device can do, by its driver's word and by what is known of that driver.

use std::ffi::CStr;

use aqm::Rate;
use dpdk_sys as sys;

use super::PortSetup;

/// Two VLAN tags. At an MTU of 1500, ixgbe and igb take frames with one at most.
const TAG_ROOM: u16 = 8;
const VMXNET3: &str = "net_vmxnet3";
/// These refuse any other number of receive queues.
const POWER_OF_TWO_QUEUES: [&str; 3] = ["net_ixgbe_vf", "net_txgbe_vf", VMXNET3];
/// A hypervisor's devices, which have no pause frames.
const PARAVIRTUAL: [&str; 5] = ["net_virtio", "net_ena", "net_gve", "net_mana", VMXNET3];

/// What a device can do.
#[derive(Clone, Debug)]
pub(crate) struct Abilities {
    pub(crate) max_rx_queues: u16,
    pub(crate) max_tx_queues: u16,
    pub(crate) max_mtu: u16,
    /// Zero for a virtual device, or if the driver does not say.
    pub(crate) max_speed: Rate,
    /// Whether it is on the PCI bus.
    pub(crate) is_nic: bool,
    /// Whether it is an SR-IOV virtual function, whose PF filters for it.
    pub(super) is_vf: bool,
    pub(super) is_bond: bool,
    /// Whether it has a cable of its own, and so the say over pause frames.
    pub(super) has_own_link: bool,
    /// Whether it drops frames that come from any MAC that it has been given. i40e does, before
    /// DPDK 23.07.
    pub(super) prunes_sources: bool,
    needs_power_of_two: bool,
    /// vmxnet3 fills two for each receive queue.
    pub(super) rings_per_queue: u16,
    /// Whether its link speed is a constant in the driver.
    pub(super) invents_speed: bool,
    rss_flows: u64,
    rx_offloads: u64,
    tx_offloads: u64,
    reports_removal: bool,
}

impl Abilities {
    pub(super) fn of(id: u16, info: &sys::rte_eth_dev_info, is_nic: bool) -> Self {
        // SAFETY: `info` describes the open port `id`, so it points at a driver's name and at flags.
        let (driver, flags, megabits) = unsafe {
            (
                CStr::from_ptr(info.driver_name).to_string_lossy(),
                *info.dev_flags,
                sys::fw_max_speed(id),
            )
        };
        let framing = if info.max_mtu == u16::MAX { 18 } else { 0 };
        let is_vf = driver.ends_with("vf");
        Self {
            max_rx_queues: info.max_rx_queues,
            max_tx_queues: info.max_tx_queues,
            max_mtu: info.max_rx_pktlen.saturating_sub(framing).min(info.max_mtu.into()) as u16,
            max_speed: Rate(if is_nic { u64::from(megabits) * 1_000_000 } else { 0 }),
            is_nic,
            is_vf,
            has_own_link: is_nic && !is_vf && !PARAVIRTUAL.contains(&&*driver),
            prunes_sources: driver == "net_i40e",
            is_bond: driver == "net_bonding",
            needs_power_of_two: POWER_OF_TWO_QUEUES.contains(&&*driver),
            rings_per_queue: if driver == VMXNET3 { 2 } else { 1 },
            invents_speed: driver == VMXNET3,
            rss_flows: info.flow_type_rss_offloads & sys::FW_RSS_FLOWS,
            rx_offloads: info.rx_offload_capa,
            tx_offloads: info.tx_offload_capa,
            reports_removal: flags & sys::FW_DEV_INTR_RMV != 0,
        }
    }

    /// Those of a port on AF_XDP sockets of our own.
    pub(super) fn of_sockets(max_rx_queues: u16, max_tx_queues: u16, max_mtu: u16) -> Self {
        Self {
            max_rx_queues,
            max_tx_queues,
            max_mtu,
            max_speed: Rate(0),
            is_nic: false,
            is_vf: false,
            is_bond: false,
            has_own_link: false,
            prunes_sources: false,
            needs_power_of_two: false,
            rings_per_queue: 1,
            invents_speed: false,
            rss_flows: 0,
            rx_offloads: 0,
            tx_offloads: 0,
            reports_removal: false,
        }
    }

    pub(crate) fn has_rss(&self) -> bool {
        self.rss_flows != 0
    }

    /// The most receive queues, up to `wanted`, that the device takes.
    pub(crate) fn rx_queues(&self, wanted: u16) -> u16 {
        let queues = wanted.min(self.max_rx_queues).max(1);
        if self.needs_power_of_two { 1 << queues.ilog2() } else { queues }
    }

    /// Adds what DPDK's bond does not learn from a member.
    pub(super) fn include(&mut self, member: &Self) {
        self.max_mtu = self.max_mtu.min(member.max_mtu);
        self.max_speed.0 += member.max_speed.0;
        self.is_nic |= member.is_nic;
        self.is_vf |= member.is_vf;
        self.needs_power_of_two |= member.needs_power_of_two;
        self.rings_per_queue = self.rings_per_queue.max(member.rings_per_queue);
    }

    /// The MTU to give the driver. A VF gets no more than it must: its PF may refuse that.
    fn device_mtu(&self, mtu: u16) -> u16 {
        if self.is_nic && !self.is_vf { (mtu + TAG_ROOM).min(self.max_mtu) } else { mtu }
    }

    pub(super) fn configuration(&self, setup: &PortSetup) -> sys::rte_eth_conf {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = self.device_mtu(setup.mtu).into();
        conf.intr_conf.set_rmv(self.reports_removal.into());
        if setup.rx_queues > 1 && self.has_rss() {
            conf.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = self.rss_flows;
        }
        if setup.mtu > 1500 {
            // Our buffers hold a whole frame, but some devices fill only a page of each.
            conf.rxmode.offloads |= self.rx_offloads & sys::FW_RX_OFFLOAD_SCATTER;
        }
        if self.is_vf && !setup.vlans.is_empty() {
            conf.rxmode.offloads |= self.rx_offloads & sys::FW_RX_OFFLOAD_VLAN_FILTER;
        }
        if setup.single_pool {
            conf.txmode.offloads = self.tx_offloads & sys::FW_TX_OFFLOAD_FAST_FREE;
        }
        conf
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nic() -> Abilities {
        Abilities { is_nic: true, rss_flows: 1, ..Abilities::of_sockets(4, 4, 9220) }
    }

    #[test]
    fn queue_counts_are_cut_to_what_the_driver_takes() {
        let fussy = Abilities { needs_power_of_two: true, ..nic() };
        assert_eq!([1, 2, 3, 7].map(|workers| nic().rx_queues(workers)), [1, 2, 3, 4]);
        assert_eq!([1, 2, 3, 7].map(|workers| fussy.rx_queues(workers)), [1, 2, 2, 4]);
    }

    #[test]
    fn a_driver_is_known_by_its_name() {
        let quirks = |name: &CStr| {
            let (driver_name, dev_flags) = (name.as_ptr(), &0);
            let info = sys::rte_eth_dev_info { driver_name, dev_flags, ..Default::default() };
            let abilities = Abilities::of(0, &info, true);
            (abilities.has_own_link, abilities.prunes_sources)
        };
        assert_eq!([c"net_i40e", c"net_ice"].map(quirks), [(true, true), (true, false)]);
        assert_eq!([c"net_iavf", c"net_virtio"].map(quirks), [(false, false); 2]);
    }

    #[test]
    fn only_a_physical_function_is_given_room_for_two_tags() {
        assert_eq!([1500, 9216].map(|mtu| nic().device_mtu(mtu)), [1508, 9220]);
        assert_eq!(Abilities { is_vf: true, ..nic() }.device_mtu(1500), 1500);
    }
}
