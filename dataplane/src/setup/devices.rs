//! Starts DPDK, and opens each port's device with the queues and the memory that it needs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aqm::Rate;

use super::memory::{Demand, Memory};
use super::{ASSUMED_SPEED, drivers, eal_args};
use crate::buffers::RingLengths;
use crate::dpdk::{
    self, Abilities, Eal, Pool, PortSetup, Probed, ProbedSockets, RxQueue, Started, TxQueue,
};
use crate::{Buffers, Device, Error, Plan, Port, Rings, Role};

/// Every port of a plan, running. Each list is in the plan's order.
pub(super) struct Devices {
    pub(super) rx_queues: Vec<Vec<RxQueue>>,
    /// One for each worker where the device has that many, and at least one.
    pub(super) tx_queues: Vec<Vec<TxQueue>>,
    pub(super) ports: Vec<Arc<dpdk::Port>>,
    /// The most buffers that the drivers are known to keep when they close.
    pub(super) kept_at_close: usize,
    pub(super) memory: Memory,
    pub(super) eal: Arc<Eal>,
}

/// One port's device, before its start.
enum Opened {
    Driver(Probed),
    Sockets(ProbedSockets),
}

impl Opened {
    fn new(eal: &Arc<Eal>, device: &Device) -> Result<Self, Error> {
        match ProbedSockets::open(device)? {
            Some(sockets) => Ok(Self::Sockets(sockets)),
            None => Probed::open(eal, device).map(Self::Driver),
        }
    }

    fn abilities(&self) -> &Abilities {
        match self {
            Self::Driver(probed) => probed.abilities(),
            Self::Sockets(probed) => probed.abilities(),
        }
    }

    /// Its NUMA node, or -1.
    fn node(&self) -> i32 {
        if let Self::Driver(probed) = self { probed.node() } else { -1 }
    }

    fn start(self, setup: &PortSetup, eal: &Arc<Eal>, pool: &Arc<Pool>) -> Result<Started, Error> {
        match self {
            Self::Driver(probed) => probed.start(setup, pool),
            Self::Sockets(probed) => probed.start(setup, eal, pool),
        }
    }
}

/// Every port of a plan, ready to start.
struct Prepared {
    /// First, so that they close before their pools go.
    ports: Vec<(Opened, PortSetup)>,
    memory: Memory,
    eal: Arc<Eal>,
}

impl Devices {
    pub(super) fn start(plan: &Plan, buffers: &Buffers) -> Result<Self, Error> {
        let plan = &with_arguments(plan, buffers, |device| device.devargs().to_owned());
        let Prepared { ports, memory, eal } = Prepared::new(plan, buffers)?;
        memory.shortage.iter().for_each(|shortage| tracing::warn!("{shortage}"));
        let with_drivers =
            plan.ports.iter().zip(&ports).filter(|(_, (own, _))| matches!(own, Opened::Driver(_)));
        let parts = with_drivers.flat_map(|(port, _)| port.device.parts());
        let kept_at_close = parts.map(|part| drivers::buffers_never_returned(&part)).sum();
        let mut devices = Self {
            rx_queues: Vec::new(),
            tx_queues: Vec::new(),
            ports: Vec::new(),
            kept_at_close,
            memory,
            eal,
        };
        for (index, (port, (probed, setup))) in plan.ports.iter().zip(ports).enumerate() {
            let started = probed.start(&setup, &devices.eal, devices.memory.pool_of(index));
            let mut started = started.map_err(|error| error.on_port(&port.name))?;
            for warning in started.warnings {
                tracing::warn!("{}", warning.on_port(&port.name));
            }
            for (part, device) in port.device.parts().iter().enumerate() {
                started.port.set_kernel_speed(part, drivers::kernel_speed(device));
            }
            started.tx.truncate(plan.workers.len());
            devices.rx_queues.push(started.rx);
            devices.tx_queues.push(started.tx);
            devices.ports.push(started.port);
        }
        Ok(devices)
    }
}

/// Starts DPDK, opens the plan's devices and takes its memory, and then lets go of it all.
/// No port is started, and no capture is overwritten. Returns what a router would warn of.
///
/// DPDK can start once in a process, so no [`Dataplane`](crate::Dataplane) can follow.
pub fn try_devices(plan: &Plan) -> Result<Vec<Error>, Error> {
    try_devices_with(plan, &Buffers::default())
}

/// As [`try_devices`], with room for circuits, or with rings of other lengths.
pub fn try_devices_with(plan: &Plan, buffers: &Buffers) -> Result<Vec<Error>, Error> {
    let harmless = with_arguments(plan, buffers, |device| {
        let spare = |argument| {
            if str::starts_with(argument, "tx_pcap=") { "tx_pcap=/dev/null" } else { argument }
        };
        let arguments: Vec<_> = device.devargs().split(',').map(spare).collect();
        arguments.join(",")
    });
    Ok(Prepared::new(&harmless, buffers)?.memory.shortage.take().into_iter().collect())
}

/// The plan, in which each virtual device, in a bond or not, has these `arguments` and those it lacked.
fn with_arguments(plan: &Plan, buffers: &Buffers, arguments: impl Fn(&Device) -> String) -> Plan {
    let mut plan = plan.clone();
    for (index, port) in plan.ports.iter_mut().enumerate() {
        let rewrite = |device: Device| match &device {
            Device::Pci { .. } => device,
            Device::Virtual { name, .. } => {
                let missing =
                    drivers::missing_arguments(&device, port.mtu, buffers.rings_of(index));
                Device::Virtual { name: name.clone(), devargs: arguments(&device) + &missing }
            }
        };
        let mut parts: Vec<_> = port.device.parts().into_iter().map(rewrite).collect();
        port.device =
            if port.device.is_bond() { Device::bond(index, &parts) } else { parts.remove(0) };
    }
    plan
}

impl Prepared {
    fn new(plan: &Plan, buffers: &Buffers) -> Result<Self, Error> {
        let eal = Eal::start(&eal_args::for_plan(plan, Demand::of(plan, &[], buffers).bytes()))?;
        tracing::info!("running on {}", eal.version());
        let probe = |port: &Port| {
            Opened::new(&eal, &port.device).map_err(|error| error.on_port(&port.name))
        };
        let probed = plan.ports.iter().map(probe).collect::<Result<Vec<_>, _>>()?;
        let speeds: Vec<_> = probed.iter().map(|device| device.abilities().max_speed).collect();
        let nodes: Vec<_> = probed.iter().map(Opened::node).collect();
        let demand = Demand::of(plan, &speeds, buffers);
        let memory = demand.take(&eal, &nodes)?;
        let prepare = |(index, (port, probed)): (usize, (&Port, Opened))| {
            let setup = port_setup(
                port,
                probed.abilities(),
                plan.workers.len() as u16,
                (demand.rings[index], buffers.rings_of(index)),
                memory.pools.len() == 1,
            );
            Ok((probed, setup.map_err(|error| error.on_port(&port.name))?))
        };
        let ports =
            plan.ports.iter().zip(probed).enumerate().map(prepare).collect::<Result<_, Error>>()?;
        Ok(Self { ports, memory, eal })
    }
}

fn port_setup(
    port: &Port,
    device: &Abilities,
    workers: u16,
    (rings, chosen_rings): (RingLengths, Rings),
    single_pool: bool,
) -> Result<PortSetup, Error> {
    let mtu =
        if drivers::misreports_mtu(&port.device) { port.mtu.min(device.max_mtu) } else { port.mtu };
    if mtu > device.max_mtu {
        return Err(Error::new(
            format!("the device takes an MTU of {} at most, not {mtu}", device.max_mtu),
            format!("set `mtu = {}`", device.max_mtu),
        ));
    }
    let named = drivers::named_rx_queues(&port.device).map(|queues| queues as u16);
    let rx_queues = device.rx_queues(named.unwrap_or(if device.has_rss() { workers } else { 1 }));
    // The queues of most virtual devices come in pairs, as those of af_xdp, tap and ring do.
    let is_paired = !device.is_nic && !port.device.is_virtual("pcap");
    let tx_queues = if is_paired { rx_queues } else { workers };
    Ok(PortSetup {
        rx_queues,
        tx_queues: tx_queues.min(device.max_tx_queues),
        rings,
        chosen_rings,
        mtu,
        mac: port.mac,
        vlans: port.vlans.iter().map(|vlan| vlan.id).collect(),
        promiscuous: matches!(port.role, Role::Bridge { .. }),
        single_pool,
    })
}

/// The link's speed. Waits for it only where it is to be the rate, and not for LACP, which needs the workers.
pub(super) fn link_speed(port: &Port, device: &dpdk::Port, deadline: Instant) -> Rate {
    let is_awaited = port.egress.rate.is_none() && !port.device.is_bond();
    while is_awaited && device.link_speed().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
    }
    device.link_speed().filter(|speed| speed.0 > 0).unwrap_or(ASSUMED_SPEED)
}
