//! A port's devices between their probe and their start.

use std::sync::Arc;

use dpdk_sys as sys;

use super::abilities::Abilities;
use super::ethdev::Ethdev;
use super::{Eal, Pool, Port, RxQueue, TxQueue, c_string, checked, log};
use crate::buffers::RingLengths;
use crate::setup::secret_seed;
use crate::wire::flow::FlowHasher;
use crate::{Device, Error, Mac, Rings};

/// How to start a device.
#[derive(Clone, Debug)]
pub(crate) struct PortSetup {
    pub(crate) rx_queues: u16,
    pub(crate) tx_queues: u16,
    pub(crate) rings: RingLengths,
    /// Those of the lengths that the operator has chosen.
    pub(crate) chosen_rings: Rings,
    pub(crate) mtu: u16,
    pub(crate) mac: Option<Mac>,
    pub(crate) vlans: Vec<u16>,
    pub(crate) promiscuous: bool,
    /// Whether every mbuf that it will send comes from one pool.
    pub(crate) single_pool: bool,
}

/// A device that DPDK has taken, or a bond and its members. Dropping it closes them.
pub(crate) struct Probed {
    /// First, since a bond must let go of its members before they close.
    pub(super) bond: Option<Ethdev>,
    pub(super) parts: Vec<(Device, Ethdev)>,
}

/// A running port and its queues.
pub(crate) struct Started {
    pub(crate) port: Arc<Port>,
    pub(crate) rx: Vec<RxQueue>,
    pub(crate) tx: Vec<TxQueue>,
    /// What works less well than it should.
    pub(crate) warnings: Vec<Error>,
}

impl Probed {
    /// Takes `device`, or each of its members.
    pub(crate) fn open(eal: &Arc<Eal>, device: &Device) -> Result<Self, Error> {
        let open = |part| Ethdev::open(eal, &part).map(|ethdev| (part, ethdev));
        let parts = device.parts().into_iter().map(open).collect::<Result<Vec<_>, _>>()?;
        let bond = device.is_bond().then(|| bond(eal, device.name(), &parts)).transpose()?;
        Ok(Self { bond, parts })
    }

    /// The device that the workers poll.
    fn polled(&self) -> &Ethdev {
        self.bond.as_ref().unwrap_or(&self.parts[0].1)
    }

    pub(crate) fn abilities(&self) -> &Abilities {
        &self.polled().abilities
    }

    /// The NUMA node of the device or of the first member, or -1.
    pub(crate) fn node(&self) -> i32 {
        self.parts[0].1.node()
    }

    /// The most buffers that a device's rings keep. A driver may lengthen its TX rings.
    pub(crate) fn buffers_held(queues: usize, rings: RingLengths) -> usize {
        queues * (usize::from(rings.rx) + (2 * usize::from(rings.tx)).max(1024))
    }

    /// Starts the device, receiving into `pool`.
    pub(crate) fn start(self, setup: &PortSetup, pool: &Arc<Pool>) -> Result<Started, Error> {
        log::take_complaints();
        let device = self.polled();
        let rings = device.configure(setup, pool)?;
        let mac = setup.mac.map_or_else(|| device.mac(), Ok)?;
        // A bond is always told, or it would change its MAC with its first member.
        let has_mac = setup.mac.is_none() && self.bond.is_none() || device.set_mac(mac);
        // Members keep their own MACs, so they take the bond's frames only by taking all.
        let setup =
            PortSetup { promiscuous: setup.promiscuous || self.bond.is_some(), ..setup.clone() };
        device.start()?;
        device.open_filters(&setup, has_mac)?;
        let pauses = self.parts.iter().filter_map(|(_, part)| part.refuse_pause_frames().err());
        let doubt = device.doubt().filter(|_| setup.promiscuous || !has_mac);
        let warnings =
            pauses.chain(doubt).chain(refused_rings(setup.chosen_rings, rings)).collect();

        let member_hasher = self.bond.is_some().then(|| FlowHasher::outer(secret_seed()));
        let (rx_queues, tx_queues) = (setup.rx_queues, setup.tx_queues);
        let port = Arc::new(Port::new(self, setup, mac, rings.tx, pool));
        let tx_queue = |index| TxQueue::new(port.clone(), index).of_bond(member_hasher);
        Ok(Started {
            rx: (0..rx_queues).map(|index| RxQueue::new(port.clone(), index)).collect(),
            tx: (0..tx_queues).map(tx_queue).collect(),
            port,
            warnings,
        })
    }
}

/// A warning for each chosen length that the driver has changed.
fn refused_rings(chosen: Rings, taken: RingLengths) -> impl Iterator<Item = Error> {
    let both = [("rx_ring", chosen.rx, taken.rx), ("tx_ring", chosen.tx, taken.tx)];
    both.into_iter().filter_map(|(key, chosen, taken)| {
        let chosen = chosen.filter(|&chosen| chosen != taken)?;
        let cause = format!("`{key}` is {chosen}, and the device's ring holds {taken} instead");
        Some(Error::new(cause, format!("remove `{key}`, or choose a length that the driver takes")))
    })
}

fn bond(eal: &Arc<Eal>, name: &str, members: &[(Device, Ethdev)]) -> Result<Ethdev, Error> {
    // SAFETY: the EAL is running, and DPDK copies the name.
    let id = unsafe { sys::fw_bond_create(c_string(name).as_ptr(), members[0].1.node()) };
    checked("create the bond", id)?;
    let mut bond = Ethdev::of(eal, id as u16, false)?;
    for (device, member) in members {
        member.join(bond.id, device.name())?;
    }
    bond.describe_anew()?;
    members.iter().for_each(|(_, member)| bond.abilities.include(&member.abilities));
    Ok(bond)
}

impl Ethdev {
    /// Makes this device, called `name`, a member of `bond`. A running bond starts it.
    pub(super) fn join(&self, bond: u16, name: &str) -> Result<(), Error> {
        // SAFETY: DPDK checks both ports. The driver lets members come and go while the bond is polled.
        checked(&format!("add {name} to the bond"), unsafe { sys::fw_bond_add(bond, self.id) })
    }

    /// Workers may use the member until the end of the burst that they are in.
    pub(super) fn remove_member(&self, member: &Self) {
        // SAFETY: as above.
        unsafe { sys::fw_bond_remove(self.id, member.id) };
    }

    /// Whether LACP lets `member` carry traffic.
    pub(super) fn distributes_over(&self, member: &Self) -> bool {
        // SAFETY: both ports are open.
        unsafe { sys::fw_bond_distributes(self.id, member.id) }
    }
}
