//! Turns a plan into open devices and ready workers.

mod devices;
mod drivers;
mod eal_args;
mod memory;
mod pcap;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aqm::{Egress, Medium, Rate};

pub use self::devices::try_devices;
use self::devices::{Devices, link_speed};
use crate::dpdk::{self, BURST, Clock, Eal, Pool};
use crate::forward::{Forwarder, InterfaceFacts, Sorted};
use crate::interface::Watch;
use crate::slow::{Gate, Rings};
use crate::wire::flow::FlowHasher;
use crate::worker::{Assignment, Exchange, Inlet, Mailbox, Outlet, Source};
use crate::{Error, Interface, Plan, Port, Role, Table};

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
    let Devices { eal, memory, ports: devices, rx_queues, tx_queues, kept_at_close } =
        Devices::start(plan)?;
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
    for (index, (rx, mut tx)) in rx_queues.into_iter().zip(tx_queues).enumerate() {
        let port = &plan.ports[index];
        let medium = Medium::Ethernet(link_speed(port, &devices[index], link_deadline));
        let buffers = memory.queue_slots[index];
        let egress =
            Egress::with_buffers(&port.egress, medium, buffers, secret_seed(), clock.now())
                .map_err(|invalid| Error::from(invalid).on_port(&port.name))?;
        let owner = assignments[0].owners[index];
        assignments[owner].outlets[index] = Some(Outlet::new(egress, tx.swap_remove(0)));
        let sources = Source::all(rx, interfaces.of(index), memory.pool_of(index))?;
        assign_inlets(index, sources, &mut assignments);
    }
    Ok(Setup {
        eal,
        pools: memory.pools,
        devices,
        interfaces,
        forfeit: kept_at_close,
        queue_slots: memory.queue_slots,
        table,
        rings,
        assignments,
    })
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
