//! A router's life: checks, start, and a clean stop.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dataplane::{Closing, Dataplane, Error, Interface, Plan};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use store::Store;
use subscribers::{Placement, Source, Unknown};

use crate::adaptation::{Adaptation, Pulse};
use crate::change::Changer;
use crate::config::RouterConfig;
use crate::host::{self, DeviceLocks};
use crate::linux::Twins;
use crate::monitor::{self, Board, Monitor};
use crate::network::{Network, State};
use crate::socket::{Answer, Claim, Request, Server};
use crate::stats::{PortStats, Stats};
use crate::supervisor::Supervisor;
use crate::watch::{Flows, Observer};
use crate::{dashboard, fail_open, http, last_good, metrics};

const DRAIN: Duration = Duration::from_secs(1);
/// How long the start and the stop wait for the store. Packets are forwarded meanwhile.
const STORE_WAIT_AT_START: Duration = Duration::from_secs(1);
const STORE_WAIT_AT_STOP: Duration = Duration::from_secs(5);
const THIS_THREAD: Pid = Pid::from_raw(0);

/// A running router. There can be one in the life of a process.
pub struct Router {
    server: Server,
    /// The metrics and the dashboard.
    pages: [Option<http::Server>; 2],
    monitor: Option<Monitor>,
    pulse: Arc<Pulse>,
    adaptation: Adaptation,
    supervisor: Supervisor,
    changer: Arc<Changer>,
    network: Arc<Network>,
    dataplane: Arc<Dataplane>,
    store: Option<Arc<Store>>,
    names: Vec<String>,
    _devices: DeviceLocks,
}

impl Router {
    /// Opens the devices and starts to forward. The control socket answers from then on.
    pub fn start(config: &RouterConfig) -> Result<Self, Error> {
        let plan = config.plan();
        let _devices = host::admit(&plan, &config.buffers())?;
        let claim = Claim::take(&config.socket)?;
        fail_open::set_up(config)?;
        let metrics = config.metrics.map(|address| http::bind("metrics", address)).transpose()?;
        let dashboard = config.dashboard.as_ref().map(dashboard::bind).transpose()?;
        let twins = || Twins::create(&config.linux.namespace, Interface::all(&plan.ports));
        let twins = plan.has_twins.then(twins).transpose()?;
        let allowed = sched_getaffinity(THIS_THREAD);
        let (mut dataplane, table) = Dataplane::start_with(&plan, &config.buffers())?;
        if let Ok(allowed) = allowed {
            leave_workers_alone(allowed, &plan.workers);
        }
        dataplane.serve_twins(twins.iter().flat_map(Twins::taps).collect())?;
        let dataplane = Arc::new(dataplane);
        let network = Arc::new(Network::start(config, dataplane.clone(), table, twins)?);
        config.spread.iter().try_for_each(|&port| dataplane.spread(port))?;
        let board = Board::new(place_circuits(config, &dataplane)?, dashboard.is_some());
        config.subscribers.as_ref().map(|all| board.follow_observe(&dataplane, all)).transpose()?;
        dataplane.open()?;
        let names: Vec<_> = plan.ports.iter().map(|port| port.name.clone()).collect();
        announce(&plan, &dataplane)?;

        let store = config.state.as_deref().map(|folder| Arc::new(Store::open(folder)));
        if let Some((store, roster)) = store.as_ref().zip(config.roster.clone()) {
            last_good::save(store, roster);
        }
        store.iter().for_each(|store| fail_open::remember(store, config));
        let pulse = Arc::<Pulse>::default();
        let adaptation = Adaptation::start(dataplane.clone(), pulse.clone());
        let supervisor = Supervisor::start(config, dataplane.clone());
        let observer = Observer::new(
            &plan,
            dataplane.clone(),
            network.clone(),
            pulse.clone(),
            board.clone(),
            store.clone(),
        );
        let monitor = Monitor::start(config, observer.clone(), dataplane.clone())?;
        let pages = [
            metrics.map(|listener| metrics::serve(listener, observer.clone())).transpose()?,
            dashboard.map(|bound| dashboard::serve(bound, board.clone())).transpose()?,
        ];
        let flows = Flows::new(observer.clone());
        let changer =
            Changer::new(config, dataplane.clone(), network.clone(), board, store.clone());
        let changer = Arc::new(changer);
        // The store logs its own failures, and goes on if it is only slow.
        let _ = store.as_ref().map(|store| store.flush(STORE_WAIT_AT_START));
        let served_changer = changer.clone();
        let server = claim.serve(move |request| match request {
            Request::Reload => Ok(Answer::json(served_changer.reload()?)),
            Request::Set { port, assignments } => {
                Ok(Answer::json(served_changer.set(&port, &assignments)?))
            }
            Request::Stats => Ok(Answer::json(observer.snapshot()?.stats)),
            Request::Snapshot { flows: false } => Ok(Answer::json(observer.snapshot()?)),
            Request::Snapshot { flows: true } => {
                Ok(Answer::json(observer.detailed_snapshot(flows.heaviest())?))
            }
            Request::Subscribers { query, skipped } => {
                Ok(Answer::json(observer.subscribers(query.as_deref(), skipped)?))
            }
            Request::Capture { port, dropped, snap } => observer.capture(&port, dropped, snap),
        })?;
        tracing::info!("forwarding; the control socket is {}", config.socket.display());
        Ok(Self {
            server,
            pages,
            monitor,
            pulse,
            adaptation,
            supervisor,
            changer,
            network,
            dataplane,
            store,
            names,
            _devices,
        })
    }

    /// Reads the router's file again, and logs what came of it.
    pub fn reload(&self) {
        let _logged = self.changer.reload();
    }

    /// Grows every 100 ms, for as long as every worker answers.
    pub fn ticks(&self) -> u64 {
        self.pulse.ticks.load(Ordering::Relaxed)
    }

    /// Whether a port needs the router to start again. [`stop`](Self::stop) then says why.
    ///
    /// The thread that started the router is unparked when this becomes so.
    pub fn needs_restart(&self) -> bool {
        self.supervisor.has_failed()
    }

    /// Drains the queues for at most a second and closes the ports. Fails if a packet or a buffer is
    /// not accounted for.
    pub fn stop(self) -> Result<(), Error> {
        let _claim = self.server.stop();
        if let Some(Err(error)) = self.store.map(|store| store.flush(STORE_WAIT_AT_STOP)) {
            tracing::warn!("the latest changes are not kept: {error}");
        }
        let supervised = self.supervisor.stop();
        let network = self.network.state();
        drop((self.pages, self.monitor, self.adaptation, self.changer, self.network));
        let dataplane =
            Arc::into_inner(self.dataplane).expect("every thread that shared it has been joined");
        audit(&self.names, &network, &dataplane.stop(DRAIN)?).and(supervised)
    }
}

/// Has the workers shape the file's circuits, if it has any.
fn place_circuits(
    config: &RouterConfig,
    dataplane: &Dataplane,
) -> Result<Option<Placement>, Error> {
    let Some((all, roster)) = config.subscribers.as_ref().zip(config.roster.clone()) else {
        return Ok(None);
    };
    tracing::info!("circuits: {}; sites: {}", roster.circuits.len(), roster.sites.len());
    let mut warnings = crate::change::warnings_of(&roster);
    if roster.source != Source::Files {
        // The first says what is in effect in place of the files.
        warnings.next().inspect(|summary| tracing::error!("{summary}"));
    }
    warnings.for_each(|warning| tracing::warn!("{warning}"));
    // Without its roster the router knows no address, so any other rule would hit every customer.
    let unknown = if roster.source == Source::None { Unknown::Pass } else { all.unknown };
    let (tree, rates) =
        (dataplane.tree_for(&all.ports)?, monitor::port_rates(dataplane, &all.ports));
    let mut placement = Placement::new(tree, roster, unknown, rates.each_ref().map(|it| it[0]));
    placement.set_ports(rates);
    dataplane.start_circuits(&placement, &all.ports)?;
    dataplane.set_flow_policy(all.policy)?;
    pages::trim_heap();
    Ok(Some(placement))
}

/// Moves this thread, and so those that it starts, to the allowed cores that have no worker, if any.
fn leave_workers_alone(allowed: CpuSet, workers: &[usize]) {
    let mut spare = allowed;
    for &core in workers {
        let _ = spare.unset(core);
    }
    let _ = sched_setaffinity(THIS_THREAD, &spare)
        .or_else(|_| sched_setaffinity(THIS_THREAD, &allowed));
}

fn announce(plan: &Plan, dataplane: &Dataplane) -> Result<(), Error> {
    for (index, (port, status)) in plan.ports.iter().zip(dataplane.status()?.ports).enumerate() {
        let layout = match dataplane.needs_one_owner(index, &port.egress) {
            Some(reason) => format!("; one worker owns its queue, since {reason}"),
            None if status.workers > 1 => format!("; split over {} workers", status.workers),
            None => String::new(),
        };
        let discipline = PortStats::new(&port.name, &status).discipline;
        tracing::info!(
            "port {:?} on {}: {}/s, {discipline}{layout}",
            port.name,
            port.device.name(),
            status.link.rate()
        );
    }
    Ok(())
}

fn audit(names: &[String], network: &State, closing: &Closing) -> Result<(), Error> {
    let ports = Stats::new(names, &closing.status, network).ports;
    let total = |count: fn(&PortStats) -> u64| ports.iter().map(count).sum::<u64>();
    let (received, sent) = (total(|port| port.rx_packets), total(|port| port.tx_packets));
    let dropped = total(|port| port.drops.values().sum());
    let (to_linux, from_linux) = (total(|port| port.to_linux), total(|port| port.from_linux));
    let fragments = total(|port| port.fragments);
    let mut counts = format!("received {received}, sent {sent}, dropped {dropped}");
    for (name, count) in
        [("to Linux", to_linux), ("from Linux", from_linux), ("fragments", fragments)]
    {
        if count > 0 {
            counts += &format!(", {name} {count}");
        }
    }
    if received + from_linux + fragments != sent + to_linux + dropped || closing.leaked_buffers > 0
    {
        return Err(Error::new(
            format!(
                "the packet accounting does not balance: {counts}; {} buffers never came back",
                closing.leaked_buffers
            ),
            "this is a fault in Fairway or in a device's driver; please report it with the router file",
        ));
    }
    tracing::info!("stopped: {counts}; every buffer is back in its pool");
    Ok(())
}
