//! A running port. It outlasts its devices, each of which can be lost, closed and opened again.

mod recovery;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU16, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aqm::Rate;
use crossbeam::utils::CachePadded;
use serde::{Deserialize, Serialize};
use xdp::Hook;

pub(crate) use self::recovery::Readmission;
use super::ethdev::Ethdev;
use super::filters::Addresses;
use super::line::Line;
use super::sockets::Sockets;
use super::{Clock, DeviceCounters, Eal, Pool, PortSetup, Probed};
use crate::wire::ethernet;
use crate::{Device, Error, Mac};

/// In place of DPDK's number for the port, while it has no device.
const DETACHED: u16 = u16::MAX;
/// Where Linux knows no speed. DPDK's drivers for kernel interfaces say the same.
const SPEED_OF_SOCKETS: Rate = Rate(10_000_000_000);

/// A count that one queue writes and any thread reads.
pub(super) type QueueCount = CachePadded<AtomicU64>;

fn read(counts: &[QueueCount]) -> Vec<u64> {
    counts.iter().map(|count| count.load(Relaxed)).collect()
}

/// Dropping it stops and closes its devices.
#[derive(Debug)]
pub(crate) struct Port {
    id: AtomicU16,
    pub(super) line: Line,
    pub(super) clock: Clock,
    /// For each RX queue, the frames that it has had.
    pub(super) received: Box<[QueueCount]>,
    /// For each TX queue, the frames that the device has taken.
    pub(super) sent: Box<[QueueCount]>,
    /// For each TX queue, how many times in a row the device has taken nothing.
    pub(super) refusals: Box<[QueueCount]>,
    mac: Mac,
    setup: PortSetup,
    /// A driver's control calls are not thread-safe: two readings of a PHY at once can show a link as down.
    devices: Mutex<Devices>,
    /// Set if it is on AF_XDP sockets of our own. Its one part then has no device of DPDK's.
    sockets: Option<Sockets>,
    eal: Arc<Eal>,
    /// Last, so that the devices close first.
    pool: Arc<Pool>,
}

#[derive(Debug)]
struct Devices {
    /// First, since a bond must let go of its members before they close.
    bond: Option<Ethdev>,
    parts: Vec<Part>,
    addresses: Addresses,
    is_enabled: bool,
    /// The counts of the devices that have been closed.
    past: DeviceCounters,
}

/// The port's one device, or a member of its bond.
#[derive(Debug)]
struct Part {
    device: Device,
    /// `None` while it is lost.
    ethdev: Option<Ethdev>,
    /// What Linux says of the interface under a virtual device, whose driver does not ask.
    kernel_speed: Option<Rate>,
}

/// One member of a bond.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its device's name.
    pub name: String,
    /// Whether its link is up.
    pub up: bool,
    /// Whether LACP lets it carry traffic.
    pub distributing: bool,
}

impl Part {
    fn link_speed(&self) -> Option<Rate> {
        self.ethdev.as_ref()?.link_speed().map(|speed| self.kernel_speed.unwrap_or(speed))
    }
}

impl Devices {
    fn new(bond: Option<Ethdev>, parts: Vec<Part>) -> Self {
        let (addresses, past) = Default::default();
        Self { bond, parts, addresses, is_enabled: true, past }
    }

    fn open(&self) -> impl Iterator<Item = &Ethdev> {
        self.parts.iter().filter_map(|part| part.ethdev.as_ref())
    }

    /// Whether traffic may use `part`, if its link is up.
    fn carries(&self, part: &Part) -> bool {
        let is_allowed = |own| self.bond.as_ref().is_none_or(|bond| bond.distributes_over(own));
        part.ethdev.as_ref().is_some_and(is_allowed)
    }
}

impl Port {
    pub(super) fn new(
        probed: Probed,
        setup: PortSetup,
        mac: Mac,
        tx_ring: u16,
        pool: &Arc<Pool>,
    ) -> Self {
        let Probed { bond, parts } = probed;
        let (id, eal) = (bond.as_ref().unwrap_or(&parts[0].1).id, parts[0].1.eal.clone());
        let part = |(device, ethdev)| Part { device, ethdev: Some(ethdev), kernel_speed: None };
        let parts = parts.into_iter().map(part).collect();
        let port = Self::without_number(Devices::new(bond, parts), setup, mac, tx_ring, eal, pool);
        port.id.store(id, Relaxed);
        port
    }

    pub(super) fn on_sockets(
        device: Device,
        sockets: Sockets,
        setup: PortSetup,
        mac: Mac,
        tx_ring: u16,
        eal: &Arc<Eal>,
        pool: &Arc<Pool>,
    ) -> Self {
        let devices = Devices::new(None, vec![Part { device, ethdev: None, kernel_speed: None }]);
        let port = Self::without_number(devices, setup, mac, tx_ring, eal.clone(), pool);
        Self { sockets: Some(sockets), ..port }
    }

    fn without_number(
        devices: Devices,
        setup: PortSetup,
        mac: Mac,
        tx_ring: u16,
        eal: Arc<Eal>,
        pool: &Arc<Pool>,
    ) -> Self {
        let counts = |queues| (0..queues).map(|_| QueueCount::default()).collect();
        let max_frame_len = usize::from(setup.mtu) + ethernet::HEADER_LEN + 2 * ethernet::TAG_LEN;
        let ring_slots = usize::from(tx_ring) * usize::from(setup.tx_queues) * devices.parts.len();
        Self {
            id: AtomicU16::new(DETACHED),
            line: Line::new(max_frame_len, ring_slots),
            clock: Clock::new(&eal),
            received: counts(setup.rx_queues),
            sent: counts(setup.tx_queues),
            refusals: counts(setup.tx_queues),
            mac,
            setup,
            devices: Mutex::new(devices),
            sockets: None,
            eal,
            pool: pool.clone(),
        }
    }

    /// DPDK's number for the port, unless its device is lost. It holds for the rest of a worker's burst.
    #[inline]
    pub(super) fn id(&self) -> Option<u16> {
        Some(self.id.load(Acquire)).filter(|&id| id != DETACHED)
    }

    fn devices(&self) -> MutexGuard<'_, Devices> {
        self.devices.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn eal(&self) -> &Eal {
        &self.eal
    }

    pub(crate) fn mac(&self) -> Mac {
        self.mac
    }

    /// `None` while the link is down; zero if it is up at a speed that is not known. A bond has the
    /// sum of the members that carry traffic. The TX queues keep to the speed that was last read.
    pub(crate) fn link_speed(&self) -> Option<Rate> {
        let devices = self.devices();
        let carrying = devices.parts.iter().filter(|part| devices.carries(part));
        let speed = match self.sockets {
            Some(_) => devices.parts[0].kernel_speed.or(Some(SPEED_OF_SOCKETS)),
            None => carrying.filter_map(Part::link_speed).reduce(|sum, own| Rate(sum.0 + own.0)),
        };
        speed.inspect(|&speed| self.line.set_speed(speed))
    }

    /// Overrules what the driver of a part says of its speed.
    pub(crate) fn set_kernel_speed(&self, part: usize, speed: Option<Rate>) {
        self.devices().parts[part].kernel_speed = speed;
    }

    /// Turns the link on or off. Returns whether the driver could.
    pub(crate) fn set_link(&self, up: bool) -> bool {
        let mut devices = self.devices();
        devices.is_enabled = up;
        devices.open().filter(|device| !device.set_link(up)).count() == 0
    }

    /// Lets in frames for these unicast addresses, besides the port's own. They replace the last set.
    pub(crate) fn set_extra_macs(&self, macs: &[Mac]) -> Result<(), Error> {
        let mut devices = self.devices();
        let old = std::mem::replace(&mut devices.addresses.unicast, macs.to_vec());
        devices.open().try_for_each(|device| device.set_unicast(&old, macs))
    }

    /// Lets in frames for these multicast groups, on a device that may not take all.
    pub(crate) fn set_multicast(&self, groups: &[Mac]) -> Result<(), Error> {
        let mut devices = self.devices();
        devices.addresses.multicast = groups.to_vec();
        devices.open().try_for_each(|device| device.set_multicast(groups))
    }

    pub(crate) fn counters(&self) -> DeviceCounters {
        let devices = self.devices();
        let first = self.sockets.as_ref().map_or(devices.past, Sockets::counters);
        devices.open().fold(first, |sum, device| sum + device.counters())
    }

    /// The drivers' own counters, summed over a bond's members. A device that is opened again starts anew.
    pub(crate) fn xstats(&self) -> BTreeMap<String, u64> {
        let mut sums = BTreeMap::<_, u64>::new();
        for (name, count) in self.devices().open().flat_map(Ethdev::xstats) {
            let sum = sums.entry(name).or_default();
            *sum = sum.wrapping_add(count);
        }
        let of_sockets = self.sockets.iter().flat_map(Sockets::xstats);
        sums.extend(of_sockets.map(|(name, count)| (name.to_owned(), count)));
        sums
    }

    pub(crate) fn is_on_sockets(&self) -> bool {
        self.sockets.is_some()
    }

    /// Its XDP program, if the port fails open.
    pub(crate) fn wired_hook(&self) -> Option<Arc<Hook>> {
        self.sockets.as_ref().map(|all| all.hook.clone()).filter(|hook| hook.peer().is_some())
    }

    /// Empty unless the port is a bond.
    pub(crate) fn members(&self) -> Vec<MemberStatus> {
        let devices = self.devices();
        let status = |part: &Part| MemberStatus {
            name: part.device.name().to_owned(),
            up: part.link_speed().is_some(),
            distributing: devices.carries(part),
        };
        devices.parts.iter().filter(|_| devices.bond.is_some()).map(status).collect()
    }

    /// The frames that each RX queue has had.
    pub(crate) fn received(&self) -> Vec<u64> {
        read(&self.received)
    }

    /// The frames that the device has taken from each TX queue.
    pub(crate) fn sent(&self) -> Vec<u64> {
        read(&self.sent)
    }

    /// For each TX queue, how many times in a row the device has taken nothing.
    pub(crate) fn refusals(&self) -> Vec<u64> {
        read(&self.refusals)
    }
}
