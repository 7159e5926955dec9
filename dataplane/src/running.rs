//! The running packet path, as other threads see it.

pub(crate) mod deprecated;
mod fail_open;
mod shaping;
mod subscribers;
mod supervision;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError, RwLock, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use aqm::{Medium, Nanos, Observation, Rate, Tuning};
use core_affinity::CoreId;
use typed_index_collections::TiVec;

use self::fail_open::SpellLog;
use self::shaping::Shaping;
use crate::dpdk::{self, Eal, Pool};
use crate::ids::{InterfaceId, PortId, WorkerId};
use crate::interface::Watch;
use crate::setup::{Layout, secret_seed, set_up};
use crate::slow::{LinuxEnd, Taps};
use crate::status::{FailedOpen, PortStatus, Status, WorkerStatus};
use crate::wire::flow::FlowHasher;
use crate::worker::{Assignment, Mailbox, Phase, Spreader, Worker};
use crate::{Buffers, Error, Interface, Mac, Plan, Probe, Table};

const MAX_REREADS: usize = 8;

/// Workers that forward packets. There can be one in the life of a process.
pub struct Dataplane {
    mailboxes: TiVec<WorkerId, Mailbox>,
    threads: Vec<JoinHandle<Worker>>,
    /// All zeros, for the workers to add to.
    blank: Status,
    devices: Vec<Arc<dpdk::Port>>,
    /// Each interface's port, and the unicast MACs that it has beside the port's.
    extra_macs: Mutex<TiVec<InterfaceId, (PortId, Vec<Mac>)>>,
    layouts: TiVec<PortId, Layout>,
    shapings: TiVec<PortId, Mutex<Shaping>>,
    /// Written while queued packets are on their way between workers, and no count would balance.
    moving: RwLock<()>,
    flow_seed: u64,
    taps: Option<Taps>,
    /// Until the twins are served. The lock only lets threads share the rest.
    linux: Option<Mutex<LinuxEnd>>,
    pools: Vec<Arc<Pool>>,
    interfaces: Watch,
    /// Set while any port fails open.
    spell_log: Option<SpellLog>,
    kept_at_close: usize,
    /// The packets that circuits may hold.
    held_buffers: usize,
}

/// The counts after the last packet.
#[derive(Debug)]
#[non_exhaustive]
pub struct Closing {
    /// The final counters.
    pub status: Status,
    /// Buffers that never came back to their pool, beyond those that a driver is known to keep.
    pub leaked_buffers: usize,
}

impl Dataplane {
    /// Starts DPDK, opens the plan's devices and starts its workers. The calling thread ends up
    /// pinned to the workers' cores, and should move away.
    ///
    /// Nothing is received before [`open`](Self::open), so that the table can be filled first.
    pub fn start(plan: &Plan) -> Result<(Self, Table), Error> {
        Self::start_with(plan, &Buffers::default())
    }

    /// As [`start`](Self::start), with room for circuits, or with rings of other lengths.
    pub fn start_with(plan: &Plan, buffers: &Buffers) -> Result<(Self, Table), Error> {
        let setup = set_up(plan, buffers)?;
        let shapings = plan.ports.iter().zip(setup.speeds);
        let shapings = shapings.map(|(port, speed)| Shaping {
            config: port.egress.clone(),
            speed,
            is_behind_circuits: false,
            is_observing: false,
        });
        let blank_port = |Shaping { config, speed, .. }| {
            PortStatus::new(config.link(Medium::Ethernet(speed)), config.discipline())
        };
        let ports = shapings.clone().map(blank_port).collect();
        let interfaces = Interface::all(&plan.ports).into_iter();
        let workers = plan.workers.iter().map(|&core| WorkerStatus { core, ..Default::default() });
        let blank = Status { ports, workers: workers.collect(), time: Nanos::ZERO };
        let mut dataplane = Self {
            mailboxes: TiVec::new(),
            threads: Vec::new(),
            blank,
            spell_log: SpellLog::start(plan, &setup.devices),
            devices: setup.devices,
            extra_macs: Mutex::new(interfaces.map(|own| (own.port.into(), Vec::new())).collect()),
            layouts: setup.layouts,
            shapings: shapings.map(Mutex::new).collect(),
            moving: RwLock::default(),
            flow_seed: setup.flow_seed,
            taps: None,
            linux: setup.linux.map(Mutex::new),
            pools: setup.pools,
            interfaces: setup.interfaces,
            kept_at_close: setup.kept_at_close,
            held_buffers: buffers.held,
        };
        for (assignment, &core) in setup.assignments.into_iter().zip(&plan.workers) {
            let mailbox = assignment.mailbox.clone();
            dataplane.threads.push(spawn(setup.eal.clone(), assignment, core)?);
            dataplane.mailboxes.push(mailbox);
        }
        Ok((dataplane, setup.table))
    }

    /// Starts to exchange frames with each interface's twin: a TAP that does not block.
    pub fn serve_twins(&mut self, taps: Vec<Option<Arc<File>>>) -> Result<(), Error> {
        let Some(linux) = self.linux.take() else { return Ok(()) };
        let interfaces = self.extra_macs.get_mut().unwrap_or_else(PoisonError::into_inner);
        let owners = interfaces.iter().map(|&(port, _)| self.layouts[port].owner);
        let twins = taps.into_iter().zip(owners).map(|(tap, owner)| Some((tap?, owner)));
        let taps = Taps::serve(
            linux.into_inner().unwrap_or_else(PoisonError::into_inner),
            twins.collect(),
        );
        self.taps = Some(taps.map_err(no_thread)?);
        Ok(())
    }

    /// How many ARP requests and neighbour solicitations the twins have sent.
    pub fn solicitations(&self) -> u64 {
        self.taps.as_ref().map_or(0, Taps::solicitations)
    }

    /// Has the workers share a port's flows by a hash in software, whichever of its queues they
    /// arrive on. Call it before [`open`](Self::open), or a flow may be reordered.
    pub fn spread(&self, port: usize) -> Result<(), Error> {
        let (hasher, workers) = (FlowHasher::outer(secret_seed()), self.mailboxes.len());
        for mailbox in self.mailboxes.iter().filter(|_| workers > 1) {
            let count = |(port, count): &mut (_, _), worker: &mut Worker| {
                *count = worker.rx_stages(*port).count()
            };
            let (port, queues) = mailbox.visit((PortId::new(port), 0), count)?;
            let spreaders: Vec<_> = (0..queues).map(|_| Spreader::new(hasher, workers)).collect();
            mailbox.visit((port, spreaders), |(port, spreaders), worker| {
                worker.rx_stages(*port).for_each(|rx| rx.spreader = spreaders.pop());
            })?;
        }
        Ok(())
    }

    /// Starts to receive.
    pub fn open(&self) -> Result<(), Error> {
        self.enter(Phase::Forwarding)
    }

    /// A port's MAC.
    pub fn mac(&self, port: usize) -> Mac {
        self.devices[port].mac()
    }

    /// What a port's driver says: `None` while the link is down, and zero for an unknown speed.
    pub fn link_speed(&self, port: usize) -> Option<Rate> {
        self.devices[port].link_speed()
    }

    /// Turns a port's link on or off. Returns whether its driver could.
    pub fn set_link(&self, port: usize, up: bool) -> bool {
        self.devices[port].set_link(up)
    }

    /// Sets whether a routed interface receives, and the longest packet that is routed out of it.
    pub fn set_interface(&self, interface: usize, enabled: bool, mtu: u16) -> Result<(), Error> {
        self.visit_all((interface, enabled, mtu), |&mut (interface, enabled, mtu), worker| {
            let state = worker.interface(interface.into());
            (state.is_enabled, state.ip_mtu) = (enabled, usize::from(mtu).clamp(68, state.mtu));
        })
        .map(drop)
    }

    /// Names the unicast MACs that a routed interface receives for beside its own, such as VRRP's.
    pub fn set_macs(&self, interface: usize, macs: &[Mac]) -> Result<(), Error> {
        let interface = InterfaceId::new(interface);
        let all = &mut *self.extra_macs.lock().unwrap_or_else(PoisonError::into_inner);
        all[interface].1 = macs.to_vec();
        for mailbox in &self.mailboxes {
            mailbox.visit((interface, macs.to_vec()), |(interface, macs), worker| {
                std::mem::swap(&mut worker.interface(*interface).extra_macs, macs);
            })?;
        }
        let port = all[interface].0;
        let of_port = all.iter().filter(|(own, _)| *own == port).flat_map(|(_, macs)| macs);
        let of_port: std::collections::BTreeSet<_> = of_port.copied().collect();
        self.devices[port.index()].set_extra_macs(&Vec::from_iter(of_port))
    }

    /// Starts to fill `probe`. Returns the time by the workers' clock, or `None` if the port has all
    /// the probes that it can take. Call [`detach`](Self::detach) whatever comes of it.
    pub fn attach(&self, probe: &Arc<Probe>) -> Result<Option<Nanos>, Error> {
        let attached =
            self.visit_all((probe.clone(), Some(Nanos::ZERO)), |(probe, time), worker| {
                let fits = worker.probes(probe).all(|probes| probes.attach(probe));
                *time = time.filter(|_| fits).map(|_| worker.now());
            });
        Ok(attached?.1)
    }

    /// Stops filling `probe`.
    pub fn detach(&self, probe: &Arc<Probe>) -> Result<(), Error> {
        self.visit_all(probe.clone(), |probe, worker| {
            worker.probes(probe).for_each(|probes| probes.detach(probe));
        })
        .inspect_err(|_| probe.abandoned.store(true, Ordering::Relaxed))
        .map(drop)
    }

    /// Returns once every worker has finished the burst that it is in.
    pub(crate) fn finish_bursts(&self) -> Result<(), Error> {
        self.visit_all((), |(), _| {})
    }

    /// Has each worker in turn run `function` on `state`.
    fn visit_all<T: Send + 'static>(
        &self,
        state: T,
        function: fn(&mut T, &mut Worker),
    ) -> Result<T, Error> {
        self.mailboxes.iter().try_fold(state, |state, mailbox| mailbox.visit(state, function))
    }

    /// Every port's counters and queue.
    pub fn status(&self) -> Result<Status, Error> {
        let _still = self.moving.read();
        let read = || self.visit_all(self.blank.clone(), |status, worker| worker.report(status));
        // An owner can be seen to have sent a packet that a circuit's worker was not yet seen to hold.
        let is_torn =
            |status: &Status| status.ports.iter().any(|it| it.queued_packets.cast_signed() < 0);
        let mut status = read()?;
        for _ in 0..MAX_REREADS {
            if !is_torn(&status) {
                break;
            }
            status = read()?;
        }
        Ok(self.with_devices(status))
    }

    fn with_devices(&self, mut status: Status) -> Status {
        for (port, device) in status.ports.iter_mut().zip(&self.devices) {
            port.up = device.link_speed().is_some();
            (port.device, port.xstats, port.members) =
                (device.counters(), device.xstats(), device.members());
            (port.rx_queues, port.tx_queues) = (device.received(), device.sent());
            if device.is_on_sockets() {
                port.add_basic_xstats();
            }
            port.failed_open = device.wired_hook().as_deref().map(FailedOpen::of);
            // Fragments that are on their way between two workers are counted before their packet.
            port.rx_packets = port.rx_packets.cast_signed().max(0).cast_unsigned();
            port.queued_packets = port.queued_packets.cast_signed().max(0).cast_unsigned();
        }
        self.interfaces.report(&mut status);
        status
    }

    /// Ends a control interval on every port, and says what each showed.
    pub fn observe(&self) -> Result<Vec<Observation>, Error> {
        let observations =
            self.visit_all(vec![None; self.devices.len()], |observations, worker| {
                let now = worker.now();
                for (port, stage) in worker.tx_stages_in_use() {
                    let (all, part) = (&mut observations[port.index()], stage.egress.observe(now));
                    *all = Some(all.map_or(part, |all: Observation| all.merge(part)));
                }
            })?;
        Ok(observations.into_iter().flatten().collect())
    }

    /// Gives each port its new parameters.
    pub fn tune(&self, tunings: Vec<Tuning>) -> Result<(), Error> {
        self.visit_all(tunings, |tunings, worker| {
            worker
                .tx_stages_in_use()
                .for_each(|(port, stage)| stage.egress.tune(&tunings[port.index()]));
        })
        .map(drop)
    }

    fn enter(&self, phase: Phase) -> Result<(), Error> {
        self.visit_all(phase, |phase, worker| worker.phase = *phase).map(drop)
    }

    /// Stops receiving, sends what is queued for at most `drain`, and closes the devices.
    pub fn stop(mut self, drain: Duration) -> Result<Closing, Error> {
        let deadline = Instant::now() + drain;
        self.taps = None;
        self.hand_over()?;
        self.enter(Phase::Draining)?;
        // A packet can pass from a worker not yet asked to one already asked, and on once more.
        let mut quiet_rounds = 0;
        while quiet_rounds < 3 && Instant::now() < deadline {
            let drained =
                self.visit_all(true, |drained, worker| *drained &= worker.is_drained())?;
            quiet_rounds = if drained { quiet_rounds + 1 } else { 0 };
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut status = self.blank.clone();
        for mut worker in self.halt()? {
            worker.abandon();
            worker.report(&mut status);
        }
        let status = self.with_devices(status);
        self.devices.clear();
        let out: usize = self.pools.iter().map(|pool| pool.in_use()).sum();
        if out.min(self.kept_at_close) > 0 {
            tracing::info!("not counted below: {out} buffers that net_af_xdp keeps in its rings");
        }
        Ok(Closing { status, leaked_buffers: out.saturating_sub(self.kept_at_close) })
    }

    fn halt(&mut self) -> Result<Vec<Worker>, Error> {
        let stopped = self.enter(Phase::Stopped);
        self.mailboxes.clear();
        // A worker that does not answer cannot be joined. It keeps what it uses alive.
        let threads = std::mem::take(&mut self.threads);
        stopped.map(|()| threads.into_iter().filter_map(|thread| thread.join().ok()).collect())
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        let _ = self.halt();
    }
}

fn no_thread(error: std::io::Error) -> Error {
    Error::new(format!("cannot start a thread: {error}"), "raise `ulimit -u`")
}

fn spawn(eal: Arc<Eal>, assignment: Assignment, core: usize) -> Result<JoinHandle<Worker>, Error> {
    let (report_pin, pinned) = mpsc::sync_channel(1);
    let thread = std::thread::Builder::new().name(format!("worker-{core}")).spawn(move || {
        let is_pinned = core_affinity::set_for_current(CoreId { id: core });
        let mut worker = Worker::new(assignment);
        if report_pin.send(is_pinned).is_ok() && is_pinned {
            eal.as_lcore(|| worker.run());
        }
        worker
    });
    let thread = thread.map_err(no_thread)?;
    if pinned.recv() != Ok(true) {
        return Err(Error::new(
            format!("core {core} is outside this process's cpuset"),
            "name a core from `Cpus_allowed_list` in /proc/self/status in `workers`",
        ));
    }
    Ok(thread)
}
