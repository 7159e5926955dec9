//! Turns a plan into open devices and ready workers.

mod drivers;
mod eal_args;
mod memory;
mod pcap;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aqm::{Egress, Medium, Rate};

use self::memory::Demand;
use crate::dpdk::{self, BURST, Clock, Eal, Pool, PortSetup, Probed};
use crate::forward::{Forwarder, InterfaceFacts, Sorted};
use crate::interface::Watch;
use crate::slow::{Gate, Rings};
use crate::wire::flow::FlowHasher;
use crate::worker::{Assignment, Exchange, Inlet, Mailbox, Outlet, Source};
use crate::{Device, Error, Interface, Plan, Port, Role, Table};

/// Stands for the speed of a link that is down or does not tell.
pub(crate) const ASSUMED_SPEED: Rate = Rate(10_000_000_000);
/// Copper can take this long to negotiate.
const LINK_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Setup {
    pub(crate) eal: Arc<Eal>,
    pub(crate) pools: Vec<Arc<Pool>>,
    pub(crate) devices: Vec<Arc<dpdk::Port>>,
    pub(crate) interfaces: Watch,
    /// The most buffers that the drivers are known to keep when they close.
    pub(crate) forfeit: usize,
    pub(crate) queue_slots: Vec<usize>,
    pub(crate) table: Table,
    /// Set if there are twins.
    pub(crate) rings: Option<Arc<Rings>>,
    /// One for each worker.
    pub(crate) assignments: Vec<Assignment>,
}

/// A seed from the operating system, so that no sender can aim at another's flow.
pub(crate) fn secret_seed() -> u64 {
    RandomState::new().hash_one(())
}

pub(crate) fn set_up(plan: &Plan) -> Result<Setup, Error> {
    let demand = Demand::of(plan);
    let eal = Eal::start(&eal_args::for_plan(plan, demand.bytes()))?;
    tracing::info!("running on {}", eal.version());
    let probed =
        plan.ports.iter().map(|port| probe(&eal, port).map_err(|error| error.on_port(&port.name)));
    let probed = probed.collect::<Result<Vec<_>, _>>()?;
    let memory = demand.take(&eal, &probed.iter().map(Probed::node).collect::<Vec<_>>())?;

    let (mut devices, mut rx_queues, mut tx_queues) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (port, probed)) in plan.ports.iter().zip(probed).enumerate() {
        let (device, rx, tx) =
            port_setup(port, &probed, plan.workers.len(), memory.pools.len() == 1)
                .and_then(|setup| probed.start(&setup, memory.pool_of(index)))
                .map_err(|error| error.on_port(&port.name))?;
        devices.push(device);
        rx_queues.push(rx);
        tx_queues.push(tx);
    }

    let interfaces = Watch::start(plan)?;
    let table = Table::new(plan.most_routes).map_err(|error| {
        Error::new(
            format!("cannot reserve address space for the routing table: {error}"),
            "lift `ulimit -v`, and set the sysctl vm.overcommit_memory to 0 or 1",
        )
    })?;
    let hasher = || FlowHasher::outer(secret_seed());
    let (facts, pool) = (interface_facts(plan, &devices), memory.pools[0].clone());
    let forwarder = Forwarder::new(plan, facts, table.reader(), hasher(), pool);
    let rings = plan.has_twins.then(|| Rings::new(plan.workers.len(), hasher()));
    let clock = Clock::new(&eal);
    let mut assignments = assignments(plan, &forwarder, rings.as_ref(), clock);
    let link_deadline = Instant::now() + LINK_WAIT;
    for (index, (rx, tx)) in rx_queues.into_iter().zip(tx_queues).enumerate() {
        let port = &plan.ports[index];
        let medium = Medium::Ethernet(link_speed(port, &devices[index], link_deadline));
        let buffers = memory.queue_slots[index];
        let egress =
            Egress::with_buffers(&port.egress, medium, buffers, secret_seed(), clock.now())
                .map_err(|invalid| Error::new(invalid.cause, invalid.cure).on_port(&port.name))?;
        let owner = assignments[0].owners[index];
        assignments[owner].outlets[index] = Some(Outlet::new(egress, tx));
        let sources = Source::all(rx, interfaces.of(index), memory.pool_of(index))?;
        assign_inlets(index, sources, &mut assignments);
    }
    let forfeit = plan.ports.iter().map(|port| drivers::buffers_never_returned(&port.device)).sum();
    Ok(Setup {
        eal,
        pools: memory.pools,
        devices,
        interfaces,
        forfeit,
        queue_slots: memory.queue_slots,
        table,
        rings,
        assignments,
    })
}

fn probe(eal: &Arc<Eal>, port: &Port) -> Result<Probed, Error> {
    match &port.device {
        Device::Pci { address, .. } => Probed::find(eal, address),
        Device::Virtual { name, .. } => Probed::create(eal, name, &drivers::devargs(port)),
    }
}

fn port_setup(
    port: &Port,
    device: &Probed,
    workers: usize,
    single_pool: bool,
) -> Result<PortSetup, Error> {
    let mtu = if drivers::misreports_mtu(&port.device) {
        port.mtu.min(device.mtu_limit())
    } else {
        port.mtu
    };
    if mtu > device.mtu_limit() {
        return Err(Error::new(
            format!("the device takes an MTU of {} at most, not {mtu}", device.mtu_limit()),
            format!("set `mtu = {}`", device.mtu_limit()),
        ));
    }
    let wanted = drivers::named_rx_queues(&port.device).unwrap_or(if device.has_rss() {
        workers
    } else {
        1
    });
    Ok(PortSetup {
        rx_queues: device.max_rx_queues().min(wanted as u16),
        mtu,
        mac: port.mac,
        promiscuous: matches!(port.role, Role::Bridge { .. }),
        single_pool,
    })
}

/// The link's speed. Waits for it only where it is to be the rate.
fn link_speed(port: &Port, device: &dpdk::Port, deadline: Instant) -> Rate {
    while port.egress.rate.is_none() && device.link_speed().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
    }
    device.link_speed().filter(|speed| speed.0 > 0).unwrap_or(ASSUMED_SPEED)
}

fn interface_facts(plan: &Plan, devices: &[Arc<dpdk::Port>]) -> Vec<InterfaceFacts> {
    let hasher = |port: &Port| FlowHasher::new(port.egress.flow_key(), secret_seed());
    let hashers: Vec<_> = plan.ports.iter().map(hasher).collect();
    let facts = |Interface { port, vlan, mtu, .. }| InterfaceFacts {
        mac: devices[port].mac(),
        mtu: mtu.into(),
        ip_mtu: mtu.into(),
        peer: if let Role::Bridge { peer } = plan.ports[port].role { Some(peer) } else { None },
        hasher: hashers[port],
        port,
        vlan,
        enabled: true,
    };
    Interface::all(&plan.ports).into_iter().map(facts).collect()
}

/// Each worker's assignment, as yet without queues. Ports are dealt to their owners in turn.
fn assignments(
    plan: &Plan,
    forwarder: &Forwarder,
    rings: Option<&Arc<Rings>>,
    clock: Clock,
) -> Vec<Assignment> {
    let workers = plan.workers.len();
    let assignment = |(worker, (unsorted, sorted))| Assignment {
        clock,
        forwarder: forwarder.clone(),
        gate: rings.map(|rings| Gate::new(rings.clone(), worker, plan.ports.len())),
        inlets: Vec::new(),
        outlets: plan.ports.iter().map(|_| None).collect(),
        owners: (0..plan.ports.len()).map(|port| port % workers).collect(),
        unsorted,
        sorted,
        mailbox: Mailbox::new(),
        sleep_when_idle: plan.sleep_when_idle,
    };
    let sorted = Exchange::between(workers, Sorted::MOST_PER_PORT);
    Exchange::between(workers, BURST).into_iter().zip(sorted).enumerate().map(assignment).collect()
}

fn assign_inlets(port: usize, queues: Vec<Source>, assignments: &mut [Assignment]) {
    let (workers, alone) = (assignments.len(), queues.len() == 1);
    for (index, queue) in queues.into_iter().enumerate() {
        let mut inlet = Inlet::new(port, queue);
        if alone && workers > 1 {
            inlet = inlet.spread(FlowHasher::outer(secret_seed()), workers);
        }
        assignments[(port + index) % workers].inlets.push(inlet);
    }
}
