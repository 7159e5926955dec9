//! Real Linux TCP through the real router, measured at the hosts. Start at [`run`].

mod delay_line;
mod experiment;
mod network;
mod outcome;
mod ping;
mod session;
mod table;
mod transfers;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{panic, thread};

use anyhow::{Context, Result};
use nix::sched::sched_setaffinity;
use nix::unistd::Pid;

pub use experiment::{CongestionControl, Experiment, Flow};
pub use outcome::{FlowOutcome, Outcome, Ping};

use crate::rig::{Router, on_own_thread, share_cores};
use network::Network;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The error of a run that was told to stop.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// Runs `experiment` through `fairway`, the executable. Needs root.
///
/// Setting `stop` ends it with [`Interrupted`]. However it ends, it leaves nothing behind.
pub fn run(experiment: &Experiment, fairway: &Path, stop: &AtomicBool) -> Result<Outcome> {
    experiment.check()?;
    let (egress, link) = experiment.bottleneck()?;
    let (worker_core, host_cores) = share_cores()?;
    let network = Network::new()?;
    let file = network::router_file(&experiment.egress, worker_core)?;
    let mut router = Router::start(fairway, &network.router, &file)?;

    let measurement = on_own_thread(|| {
        sched_setaffinity(THIS_THREAD, &host_cores)?;
        with_delay_line(experiment, &network, || {
            session::measure(experiment, &network, &mut router, stop)
        })
    })?;
    router.stop()?;
    Ok(Outcome::new(experiment, egress.discipline().as_str(), &link, measurement))
}

fn with_delay_line<T>(
    experiment: &Experiment,
    network: &Network,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let delays: Vec<Duration> = experiment.flows.iter().map(|flow| flow.rtt.into()).collect();
    let (from, to) = (&network.acks_from_receivers, &network.acks_to_senders);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let line = scope.spawn(|| delay_line::carry(from, to, &delays, &done));
        // The scope waits for the line, so even a panic must get as far as ending it.
        let result = panic::catch_unwind(panic::AssertUnwindSafe(work));
        done.store(true, Ordering::Relaxed);
        let both = line.join().and_then(|line| Ok((line, result?)));
        let (line, result) = both.unwrap_or_else(|cause| panic::resume_unwind(cause));
        line.context("the delay line failed")?;
        result
    })
}
