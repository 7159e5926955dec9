//! Turns a plan into open devices and ready workers.

mod drivers;
mod eal_args;
mod memory;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aqm::{Egress, FlowKey, Medium, Rate};

use self::memory::Demand;
use crate::dpdk::{self, Clock, Eal, Pool, PortSetup, Probed};
use crate::forward::{Forwarder, PortFacts, Routes};
use crate::interface::Watch;
use crate::wire::flow::FlowHasher;
use crate::worker::{Assignment, Exchange, Inlet, Mailbox, Outlet, Source};
use crate::{Device, Error, Plan, Port, Role};

/// Stands for the speed of a link that is down or does not tell.
const ASSUMED_SPEED: Rate = Rate(10_000_000_000);
/// Copper can take this long to negotiate.
const LINK_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Setup {
    pub(crate) eal: Arc<Eal>,
    pub(crate) pools: Vec<Arc<Pool>>,
    pub(crate) devices: Vec<Arc<dpdk::Port>>,
    pub(crate) interfaces: Watch,
    /// The most buffers that the drivers are known to keep when they close.
    pub(crate) forfeit: usize,
    /// One for each worker.
    pub(crate) assignments: Vec<Assignment>,
}

/// A seed from the operating system, so that no sender can aim at another's flow.
fn secret_seed() -> u64 {
    RandomState::new().hash_one(())
}

pub(crate) fn set_up(plan: &Plan) -> Result<Setup, Error> {
    let demand = Demand::of(plan);
    let eal = Eal::start(&eal_args::for_plan(plan, demand.bytes() + Routes::bytes_needed(plan)))?;
    tracing::info!("running on {}", eal.version());
    let probed =
        plan.ports.iter().map(|port| probe(&eal, port).map_err(|error| error.on_port(&port.name)));
    let probed = probed.collect::<Result<Vec<_>, _>>()?;
    let mut routes = Routes::new(&eal, plan, secret_seed())
        .map_err(|why| demand.shortage("the routing tables", &why))?;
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
    routes.fill(plan, &devices.iter().map(|device| device.mac()).collect::<Vec<_>>())?;

    let interfaces = Watch::start(plan)?;
    let clock = Clock::new(&eal);
    let mut assignments = assignments(plan, &devices, Arc::new(routes), clock);
    let link_deadline = Instant::now() + LINK_WAIT;
    for (index, (rx, tx)) in rx_queues.into_iter().zip(tx_queues).enumerate() {
        let port = &plan.ports[index];
        let medium = Medium::Ethernet(link_speed(port, &devices[index], link_deadline));
        let mut egress = Egress::new(&port.egress, medium, secret_seed(), clock.now())
            .map_err(|invalid| Error::new(invalid.cause, invalid.cure).on_port(&port.name))?;
        egress.hold_at_most(memory.queue_slots[index]);
        let owner = assignments[0].owners[index];
        assignments[owner].outlets[index] = Some(Outlet::new(egress, tx));
        let sources = Source::all(rx, interfaces.of(index), memory.pool_of(index))?;
        assign_inlets(index, sources, &mut assignments);
    }
    let forfeit = plan.ports.iter().map(|port| drivers::buffers_never_returned(&port.device)).sum();
    Ok(Setup { eal, pools: memory.pools, devices, interfaces, forfeit, assignments })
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

/// Each worker's assignment, as yet without queues. Ports are dealt to their owners in turn.
fn assignments(
    plan: &Plan,
    devices: &[Arc<dpdk::Port>],
    routes: Arc<Routes>,
    clock: Clock,
) -> Vec<Assignment> {
    let facts = |(port, device): (&Port, &Arc<dpdk::Port>)| PortFacts {
        mac: device.mac(),
        mtu: port.mtu.into(),
        peer: if let Role::Bridge { peer } = port.role { Some(peer) } else { None },
        hasher: FlowHasher::new(port.egress.flow_key(), secret_seed()),
    };
    let facts: Vec<_> = plan.ports.iter().zip(devices).map(facts).collect();
    let workers = plan.workers.len();
    let assignment = |(unsorted, sorted)| Assignment {
        clock,
        forwarder: Forwarder::new(facts.clone(), routes.clone()),
        inlets: Vec::new(),
        outlets: plan.ports.iter().map(|_| None).collect(),
        owners: (0..plan.ports.len()).map(|port| port % workers).collect(),
        unsorted,
        sorted,
        mailbox: Mailbox::new(),
        sleep_when_idle: plan.sleep_when_idle,
    };
    Exchange::between(workers).into_iter().zip(Exchange::between(workers)).map(assignment).collect()
}

fn assign_inlets(port: usize, queues: Vec<Source>, assignments: &mut [Assignment]) {
    let (workers, alone) = (assignments.len(), queues.len() == 1);
    for (index, queue) in queues.into_iter().enumerate() {
        let mut inlet = Inlet::new(port, queue);
        if alone && workers > 1 {
            inlet = inlet.spread(FlowHasher::new(FlowKey::default(), secret_seed()), workers);
        }
        assignments[(port + index) % workers].inlets.push(inlet);
    }
}
