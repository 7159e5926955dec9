//! Turns a plan into open devices and ready workers.

mod devices;
mod drivers;
mod eal_args;
mod layout;
mod memory;
mod pcap;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aqm::Rate;
use typed_index_collections::TiVec;

use self::devices::{Devices, link_speed};
pub use self::devices::{try_devices, try_devices_with};
pub(crate) use self::layout::{Layout, Stage, unused_stage};
use crate::dpdk::{self, Clock, Eal, Pool, TxQueue};
use crate::forward::{Forwarder, InterfaceState};
use crate::ids::{InterfaceId, PortId, WorkerId};
use crate::interface::Watch;
use crate::slow::{self, LinuxEnd, Punt};
use crate::wire::flow::FlowHasher;
use crate::worker::{
    Assignment, Destination, Exchange, Heartbeat, Mailbox, Output, RxStage, Source, TxStage,
};
use crate::{Buffers, Error, Interface, Plan, Role, Table};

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
    pub(crate) kept_at_close: usize,
    pub(crate) layouts: TiVec<PortId, Layout>,
    /// Each port's link speed.
    pub(crate) speeds: Vec<Rate>,
    /// Keys the flow hash of every port.
    pub(crate) flow_seed: u64,
    pub(crate) table: Table,
    /// Set if there are twins.
    pub(crate) linux: Option<LinuxEnd>,
    pub(crate) assignments: TiVec<WorkerId, Assignment>,
}

/// A seed from the operating system, so that no sender can aim at another's flow.
pub(crate) fn secret_seed() -> u64 {
    RandomState::new().hash_one(())
}

pub(crate) fn set_up(plan: &Plan, buffers: &Buffers) -> Result<Setup, Error> {
    let Devices { eal, memory, ports: devices, rx_queues, tx_queues, kept_at_close } =
        Devices::start(plan, buffers)?;
    let interfaces = Watch::start(plan, buffers)?;
    let table = Table::new(plan.most_routes).map_err(|error| {
        Error::new(
            format!("cannot reserve address space for the routing table: {error}"),
            "lift `ulimit -v`, and set the sysctl vm.overcommit_memory to 0 or 1",
        )
    })?;
    let hasher = || FlowHasher::outer(secret_seed());
    let flow_seed = secret_seed();
    let (states, pool) = (interface_states(plan, &devices, flow_seed), memory.pools[0].clone());
    let forwarder = Forwarder::new(plan, states, table.reader(), hasher(), pool.clone());
    let connect = || slow::connect(plan.workers.len(), plan.ports.len(), hasher(), &pool);
    let (punts, linux) = plan.has_twins.then(connect).unzip();
    let clock = Clock::new(&eal);
    let hooks: Vec<_> = devices.iter().filter_map(|device| device.wired_hook()).collect();
    let heartbeats = Heartbeat::among(plan.workers.len(), &hooks);
    let mut assignments =
        assignments(plan, &forwarder, punts.unwrap_or_default(), heartbeats, clock);
    let (mut layouts, mut speeds) = (TiVec::new(), Vec::new());
    let link_deadline = Instant::now() + LINK_WAIT;
    for (index, (rx, tx)) in rx_queues.into_iter().zip(tx_queues).enumerate() {
        let (id, port) = (PortId::new(index), &plan.ports[index]);
        let layout = Layout::new(plan, id, tx.len(), memory.queue_slots[index]);
        let speed = link_speed(port, &devices[index], link_deadline);
        let stages = layout.stages(&port.egress, speed, clock.now());
        let stages = stages.map_err(|invalid| Error::from(invalid).on_port(&port.name))?;
        assign_tx(id, layout, stages, tx, &mut assignments)?;
        let sources = Source::all(rx, interfaces.of(index), memory.pool_of(index))?;
        for (queue, source) in sources.into_iter().enumerate() {
            assignments[layout::poller(plan, id, queue)].rx.push(RxStage::new(id, source));
        }
        layouts.push(layout);
        speeds.push(speed);
    }
    Ok(Setup {
        eal,
        pools: memory.pools,
        devices,
        interfaces,
        kept_at_close,
        layouts,
        speeds,
        flow_seed,
        table,
        linux,
        assignments,
    })
}

fn interface_states(
    plan: &Plan,
    devices: &[Arc<dpdk::Port>],
    flow_seed: u64,
) -> TiVec<InterfaceId, InterfaceState> {
    let state = |Interface { port, vlan, mtu, .. }| InterfaceState {
        mac: devices[port].mac(),
        extra_macs: Vec::new(),
        mtu: mtu.into(),
        ip_mtu: mtu.into(),
        peer: if let Role::Bridge { peer } = plan.ports[port].role {
            Some(peer.into())
        } else {
            None
        },
        hasher: FlowHasher::new(plan.ports[port].egress.flow_key(), flow_seed),
        port: port.into(),
        vlan,
        is_enabled: true,
    };
    Interface::all(&plan.ports).into_iter().map(state).collect()
}

/// Each worker's assignment, as yet without ports.
fn assignments(
    plan: &Plan,
    forwarder: &Forwarder,
    punts: Vec<Punt>,
    heartbeats: Vec<Heartbeat>,
    clock: Clock,
) -> TiVec<WorkerId, Assignment> {
    let mut punts = punts.into_iter();
    let assignment = |((spread, classified), heartbeat)| Assignment {
        clock,
        heartbeat,
        forwarder: forwarder.clone(),
        punt: punts.next(),
        rx: Vec::new(),
        spread,
        output: Output::new(classified),
        mailbox: Mailbox::new(),
        sleep_when_idle: plan.sleep_when_idle,
    };
    let [spread, classified] = [(); 2].map(|()| Exchange::between(plan.workers.len()));
    spread.into_iter().zip(classified).zip(heartbeats).map(assignment).collect()
}

/// Gives every worker its way to the next port.
fn assign_tx(
    port: PortId,
    layout: Layout,
    mut stages: Vec<Stage>,
    mut queues: Vec<TxQueue>,
    assignments: &mut TiVec<WorkerId, Assignment>,
) -> Result<(), Error> {
    let (is_split, is_clearing) = (stages.len() > 1, Arc::default());
    queues.truncate(layout.senders);
    // Each worker sends on the queue that it polls, since a kernel's driver serves the two as one.
    queues.rotate_right(port.index() % layout.senders);
    queues.reverse();
    for (worker, assignment) in assignments.iter_mut_enumerated() {
        let is_in_use = is_split || worker == layout.owner;
        let egress = stages.pop_if(|_| is_in_use).map_or_else(unused_stage, Ok)?;
        let queue = queues.pop_if(|_| is_in_use || layout.senders > 1);
        assignment.output.add_port(Destination {
            stage: queue.map(|queue| TxStage::new(egress, queue, Arc::clone(&is_clearing))),
            owner: (!is_in_use).then_some(layout.owner),
        });
    }
    Ok(())
}
