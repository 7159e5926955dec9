//! An Ethernet device: probed, then started with what it says that it can do.

use std::sync::{Arc, Mutex};

use aqm::Rate;
use dpdk_sys as sys;

use super::{Eal, Pool, RxQueue, TxQueue, c_string, failure, log};
use crate::{Error, Mac};

const RX_DESCRIPTORS: u16 = 2048;
/// Short, so that the standing queue forms where the discipline sees it.
const TX_DESCRIPTORS: u16 = 256;

/// A driver's control calls are not thread-safe: two readings of a PHY at once can show a link as down.
static CONTROL: Mutex<()> = Mutex::new(());

/// A device that DPDK has taken. Dropping it closes it.
#[derive(Debug)]
pub(crate) struct Probed {
    id: u16,
    max_rx_queues: u16,
    mtu_limit: u16,
    rss_flows: u64,
    rx_offloads: u64,
    tx_offloads: u64,
    _eal: Arc<Eal>,
}

/// How to start a device.
pub(crate) struct PortSetup {
    pub(crate) rx_queues: u16,
    pub(crate) mtu: u16,
    pub(crate) mac: Option<Mac>,
    pub(crate) promiscuous: bool,
    /// Whether every mbuf that it will send comes from one pool.
    pub(crate) single_pool: bool,
}

fn checked(step: &str, code: i32) -> Result<(), Error> {
    if code >= 0 {
        return Ok(());
    }
    Err(Error::new(
        format!("the driver could not {step}: {}", failure(code)),
        "check the port's `device` and `mtu` against that driver's page in DPDK's NIC guide",
    ))
}

impl Probed {
    /// Creates a virtual device, then takes it.
    pub(crate) fn create(eal: &Arc<Eal>, name: &str, devargs: &str) -> Result<Self, Error> {
        log::take_complaints();
        // SAFETY: the EAL is running, and DPDK copies the string.
        checked("create the device", unsafe { sys::rte_dev_probe(c_string(devargs).as_ptr()) })?;
        Self::find(eal, name)
    }

    /// Takes a device that the EAL has probed. Call it once for each.
    pub(crate) fn find(eal: &Arc<Eal>, name: &str) -> Result<Self, Error> {
        // SAFETY: the EAL is running.
        let id = u16::try_from(unsafe { sys::fw_port_of(c_string(name).as_ptr()) }).map_err(|_| {
            Error::new(
                format!("no driver of DPDK's took {name} as an Ethernet device"),
                "see DPDK's messages above and `dmesg`; if it lacks the driver: apt-get install librte-meta-net",
            )
        })?;
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `id` is a port, and `info` is ours.
        checked("describe the device", unsafe { sys::rte_eth_dev_info_get(id, &mut info) })?;
        let framing = if info.max_mtu == u16::MAX { 18 } else { 0 };
        Ok(Self {
            id,
            max_rx_queues: info.max_rx_queues,
            mtu_limit: info.max_rx_pktlen.saturating_sub(framing).min(info.max_mtu.into()) as u16,
            rss_flows: info.flow_type_rss_offloads & sys::FW_RSS_FLOWS,
            rx_offloads: info.rx_offload_capa,
            tx_offloads: info.tx_offload_capa,
            _eal: eal.clone(),
        })
    }

    pub(crate) fn max_rx_queues(&self) -> u16 {
        self.max_rx_queues
    }

    pub(crate) fn has_rss(&self) -> bool {
        self.rss_flows != 0
    }

    pub(crate) fn mtu_limit(&self) -> u16 {
        self.mtu_limit
    }

    /// The device's NUMA node, or -1.
    pub(crate) fn node(&self) -> i32 {
        // SAFETY: `id` is a port.
        unsafe { sys::rte_eth_dev_socket_id(self.id) }
    }

    /// The most buffers that the device's rings keep.
    pub(crate) fn buffers_held(rx_queues: u16) -> usize {
        usize::from(rx_queues) * usize::from(RX_DESCRIPTORS) + 4 * usize::from(TX_DESCRIPTORS)
    }

    fn configuration(&self, setup: &PortSetup) -> sys::rte_eth_conf {
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = setup.mtu.into();
        if setup.rx_queues > 1 && self.has_rss() {
            conf.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = self.rss_flows;
        }
        if setup.mtu > 1500 {
            // Our buffers hold a whole frame, but some devices fill only a page of each.
            conf.rxmode.offloads = self.rx_offloads & sys::FW_RX_OFFLOAD_SCATTER;
        }
        if setup.single_pool {
            conf.txmode.offloads = self.tx_offloads & sys::FW_TX_OFFLOAD_FAST_FREE;
        }
        conf
    }

    /// Starts the device, receiving into `pool`.
    pub(crate) fn start(
        self,
        setup: &PortSetup,
        pool: &Arc<Pool>,
    ) -> Result<(Arc<Port>, Vec<RxQueue>, TxQueue), Error> {
        log::take_complaints();
        let (id, node, conf) = (self.id, self.node() as u32, self.configuration(setup));
        // From here on, the device is closed before the pool can go.
        let mut port = Port { device: self, mac: Mac::default(), _pool: pool.clone() };
        let (mut rx_ring, mut tx_ring) = (RX_DESCRIPTORS, TX_DESCRIPTORS);
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: we own the port, which no thread polls yet. Null selects a queue's defaults.
        unsafe {
            checked(
                "configure the device",
                sys::rte_eth_dev_configure(id, setup.rx_queues, 1, &conf),
            )?;
            checked(
                "size its rings",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx_ring, &mut tx_ring),
            )?;
            for queue in 0..setup.rx_queues {
                let code = sys::rte_eth_rx_queue_setup(
                    id,
                    queue,
                    rx_ring,
                    node,
                    std::ptr::null(),
                    pool.as_ptr(),
                );
                checked("set up a receive queue", code)?;
            }
            checked(
                "set up its transmit queue",
                sys::rte_eth_tx_queue_setup(id, 0, tx_ring, node, std::ptr::null()),
            )?;
            checked("read its MAC address", sys::rte_eth_macaddr_get(id, &mut address))?;
            address.addr_bytes = setup.mac.unwrap_or(address.addr_bytes);
            let filters_mac =
                setup.mac.is_none() || sys::rte_eth_dev_default_mac_addr_set(id, &mut address) == 0;
            checked("start the device", sys::rte_eth_dev_start(id))?;
            // A device that has no such mode has no filter either.
            if setup.promiscuous || !filters_mac || sys::rte_eth_allmulticast_enable(id) != 0 {
                let code = sys::rte_eth_promiscuous_enable(id);
                checked("take every frame", if code == -libc::ENOTSUP { 0 } else { code })?;
            }
        }
        port.mac = address.addr_bytes;
        let port = Arc::new(port);
        let rx_queues =
            (0..setup.rx_queues).map(|index| RxQueue { port: port.clone(), index }).collect();
        Ok((port.clone(), rx_queues, TxQueue { port }))
    }
}

impl Drop for Probed {
    fn drop(&mut self) {
        // SAFETY: every queue holds its port, so nothing polls it now.
        unsafe { sys::rte_eth_dev_close(self.id) };
    }
}

/// A running device. Dropping it stops and closes it, which frees the buffers in its rings.
#[derive(Debug)]
pub(crate) struct Port {
    device: Probed,
    mac: Mac,
    _pool: Arc<Pool>,
}

/// What a device lost by its own count. The router never received these frames, or had sent them.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceCounters {
    /// Frames that found the receive ring full.
    pub rx_missed: u64,
    /// Frames that arrived damaged.
    pub rx_errors: u64,
    /// Times that the pool had no buffer.
    pub rx_no_buffer: u64,
    /// Frames that it took and could not send.
    pub tx_errors: u64,
}

impl Port {
    #[inline]
    pub(super) fn id(&self) -> u16 {
        self.device.id
    }

    pub(crate) fn mac(&self) -> Mac {
        self.mac
    }

    /// `None` while the link is down; zero if it is up at a speed that the driver does not know.
    pub(crate) fn link_speed(&self) -> Option<Rate> {
        let _alone = CONTROL.lock();
        // SAFETY: the port is open.
        u64::try_from(unsafe { sys::fw_link_speed(self.id()) })
            .ok()
            .map(|mbits| Rate(mbits * 1_000_000))
    }

    /// Turns the link on or off. Returns whether the driver could.
    pub(crate) fn set_link(&self, up: bool) -> bool {
        let _alone = CONTROL.lock();
        let set = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        // SAFETY: the port is open, and these may be called while it is polled.
        unsafe { set(self.id()) == 0 }
    }

    pub(crate) fn counters(&self) -> DeviceCounters {
        let _alone = CONTROL.lock();
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open. A driver without statistics leaves them zero.
        unsafe { sys::rte_eth_stats_get(self.id(), &mut stats) };
        DeviceCounters {
            rx_missed: stats.imissed,
            rx_errors: stats.ierrors,
            rx_no_buffer: stats.rx_nombuf,
            tx_errors: stats.oerrors,
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: every queue holds its port, so nothing polls it now.
        unsafe { sys::rte_eth_dev_stop(self.id()) };
    }
}
