//! A router's life: checks, start, and a clean stop.

use std::sync::Arc;
use std::time::Duration;

use dataplane::{Closing, Dataplane, Error, Plan};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::adaptation::Adaptation;
use crate::config::RouterConfig;
use crate::host::{self, DeviceLocks};
use crate::socket::{Claim, Request, Server};
use crate::stats::{PortStats, Stats};

const DRAIN: Duration = Duration::from_secs(1);
const THIS_THREAD: Pid = Pid::from_raw(0);

/// A running router. There can be one in the life of a process.
pub struct Router {
    server: Server,
    adaptation: Adaptation,
    dataplane: Arc<Dataplane>,
    names: Vec<String>,
    _devices: DeviceLocks,
}

impl Router {
    /// Opens the devices and starts to forward. The control socket answers from then on.
    pub fn start(config: &RouterConfig) -> Result<Self, Error> {
        let plan = config.plan();
        let _devices = host::admit(&plan)?;
        let claim = Claim::take(&config.socket)?;
        let allowed = sched_getaffinity(THIS_THREAD);
        let dataplane = Arc::new(Dataplane::start(&plan)?);
        if let Ok(allowed) = allowed {
            leave_workers_alone(allowed, &plan.workers);
        }
        let names: Vec<_> = plan.ports.iter().map(|port| port.name.clone()).collect();
        announce(&plan, &dataplane)?;

        let adaptation = Adaptation::start(dataplane.clone());
        let (served, served_names) = (dataplane.clone(), names.clone());
        let server = claim.serve(move |request| match request {
            Request::Stats => Ok(serde_json::json!(Stats::new(&served_names, &served.status()?))),
        })?;
        tracing::info!("forwarding; the control socket is {}", config.socket.display());
        Ok(Self { server, adaptation, dataplane, names, _devices })
    }

    /// Drains the queues for at most a second and closes the ports. Fails if the books do not balance.
    pub fn stop(self) -> Result<(), Error> {
        let _claim = self.server.stop();
        drop(self.adaptation);
        let dataplane =
            Arc::into_inner(self.dataplane).expect("every thread that shared it has been joined");
        audit(&self.names, &dataplane.stop(DRAIN)?)
    }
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
    for (port, status) in plan.ports.iter().zip(dataplane.status()?.ports) {
        let discipline = PortStats::new(&port.name, &status).discipline;
        tracing::info!(
            "port {:?} on {}: {}/s, {discipline}",
            port.name,
            port.device.name(),
            status.link.rate()
        );
    }
    Ok(())
}

fn audit(names: &[String], closing: &Closing) -> Result<(), Error> {
    let ports = Stats::new(names, &closing.status).ports;
    let total = |count: fn(&PortStats) -> u64| ports.iter().map(count).sum::<u64>();
    let (received, sent) = (total(|port| port.rx_packets), total(|port| port.tx_packets));
    let dropped = total(|port| port.drops.values().sum());
    let books = format!("received {received}, sent {sent}, dropped {dropped}");
    if received != sent + dropped || closing.leaked_buffers > 0 {
        return Err(Error::new(
            format!(
                "the books do not balance: {books}; {} buffers never came back",
                closing.leaked_buffers
            ),
            "this is a fault in Fairway or in a device's driver; please report it with the router file",
        ));
    }
    tracing::info!("stopped: {books}; every buffer is back in its pool");
    Ok(())
}
