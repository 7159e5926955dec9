//! The running packet path, as other threads see it.

use std::sync::Arc;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use aqm::{Observation, Tuning};
use core_affinity::CoreId;

use crate::dpdk::{self, Eal, Pool};
use crate::interface::Watch;
use crate::setup::set_up;
use crate::status::{PortStatus, Status};
use crate::worker::{Assignment, Mailbox, Phase, Worker};
use crate::{Error, Plan};

/// Workers that forward packets. There can be one in the life of a process.
pub struct Dataplane {
    mailboxes: Vec<Mailbox>,
    threads: Vec<JoinHandle<Worker>>,
    /// All zeros, for the workers to add to.
    blank: Status,
    devices: Vec<Arc<dpdk::Port>>,
    pools: Vec<Arc<Pool>>,
    interfaces: Watch,
    forfeit: usize,
}

/// The books after the last packet.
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
    pub fn start(plan: &Plan) -> Result<Self, Error> {
        let setup = set_up(plan)?;
        let outlets = (0..plan.ports.len())
            .filter_map(|port| setup.assignments.iter().find_map(|own| own.outlets[port].as_ref()));
        let ports = outlets
            .map(|outlet| PortStatus::new(*outlet.egress.link(), outlet.egress.discipline()))
            .collect();
        let mut dataplane = Self {
            mailboxes: Vec::new(),
            threads: Vec::new(),
            blank: Status { ports },
            devices: setup.devices,
            pools: setup.pools,
            interfaces: setup.interfaces,
            forfeit: setup.forfeit,
        };
        for (assignment, &core) in setup.assignments.into_iter().zip(&plan.workers) {
            let mailbox = assignment.mailbox.clone();
            dataplane.threads.push(spawn(setup.eal.clone(), assignment, core)?);
            dataplane.mailboxes.push(mailbox);
        }
        Ok(dataplane)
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
        let status = self.visit_all(self.blank.clone(), |status, worker| worker.report(status))?;
        Ok(self.with_devices(status))
    }

    fn with_devices(&self, mut status: Status) -> Status {
        for (port, device) in status.ports.iter_mut().zip(&self.devices) {
            port.up = device.link_speed().is_some();
            port.device = device.counters();
        }
        self.interfaces.report(&mut status);
        status
    }

    /// Ends a control interval on every port, and says what each showed.
    pub fn observe(&self) -> Result<Vec<Observation>, Error> {
        let observations =
            self.visit_all(vec![None; self.devices.len()], |observations, worker| {
                let now = worker.now();
                worker.outlets().for_each(|(port, outlet)| {
                    observations[port] = Some(outlet.egress.observe(now))
                });
            })?;
        Ok(observations.into_iter().flatten().collect())
    }

    /// Gives each port its new parameters.
    pub fn tune(&self, tunings: Vec<Tuning>) -> Result<(), Error> {
        self.visit_all(tunings, |tunings, worker| {
            worker.outlets().for_each(|(port, outlet)| outlet.egress.tune(&tunings[port]));
        })
        .map(drop)
    }

    fn enter(&self, phase: Phase) -> Result<(), Error> {
        self.visit_all(phase, |phase, worker| worker.phase = *phase).map(drop)
    }

    /// Stops receiving, sends what is queued for at most `drain`, and closes the devices.
    pub fn stop(mut self, drain: Duration) -> Result<Closing, Error> {
        let deadline = Instant::now() + drain;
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
        if out.min(self.forfeit) > 0 {
            tracing::info!("not counted below: {out} buffers that net_af_xdp keeps in its rings");
        }
        Ok(Closing { status, leaked_buffers: out.saturating_sub(self.forfeit) })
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
    let thread = thread.map_err(|error| {
        Error::new(format!("no thread for a worker: {error}"), "raise `ulimit -u`")
    })?;
    if pinned.recv() != Ok(true) {
        return Err(Error::new(
            format!("core {core} is outside this process's cpuset"),
            "name a core from `Cpus_allowed_list` in /proc/self/status in `workers`",
        ));
    }
    Ok(thread)
}
