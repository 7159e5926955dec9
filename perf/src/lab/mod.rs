//! Real Linux TCP through the real router, measured at the hosts. Start at [`run`].

mod cake;
mod circuits;
mod contests;
mod delay_line;
mod experiment;
mod figures;
mod filters;
mod flood;
mod frame;
mod htb;
mod late;
mod ledger;
mod machine;
mod mix;
mod network;
mod outcome;
mod page;
mod ping;
mod relay;
mod scalable;
mod session;
mod stream;
mod table;
mod tap;
mod transfers;
mod window;

use std::path::Path;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sched::sched_setaffinity;
use nix::unistd::Pid;

pub use contests::{Contests, Verdicts};
pub use experiment::Experiment;
pub use machine::Machine;
pub use mix::{CongestionControl, Mix};
pub use outcome::{Completions, Delay, FlowOutcome, GroupOutcome, Outcome, Ping, Series};
pub use table::Summary;

use crate::rig::{Router, on_own_thread, raise_priority, run_in_real_time, share_cores};
use cake::Guest;
use experiment::Shaper;
use network::Network;
use relay::Relay;
use session::Stage;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The error of a run that was told to stop.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// Runs each experiment in turn through `fairway`, the executable. Needs root.
///
/// Setting `stop` ends it with [`Interrupted`]. However it ends, it leaves nothing behind.
/// It shows its progress on standard error, if that is a terminal.
pub fn run(experiments: &[Experiment], fairway: &Path, stop: &AtomicBool) -> Result<Vec<Outcome>> {
    let total = experiments.iter().map(|each| session::IDLE + each.scenario.duration.into());
    let template = "{prefix:.bold} {bar:30.cyan/blue} {percent:>3}%  {msg}";
    let progress = ProgressBar::new(total.map(|span| span.as_millis() as u64).sum())
        .with_style(ProgressStyle::with_template(template)?.progress_chars("━╸─"))
        .with_finish(ProgressFinish::AndClear);
    let width = experiments.iter().map(|each| each.name.chars().count()).max().unwrap_or(0);
    on_own_thread(|| {
        raise_priority();
        let runs = experiments.iter().enumerate().map(|(index, experiment)| {
            let name = &experiment.name;
            progress.set_prefix(format!("{}/{} {name:width$}", index + 1, experiments.len()));
            progress.set_message("starting the router");
            run_one(experiment, fairway, stop, &progress)
        });
        runs.collect()
    })
}

fn run_one(
    experiment: &Experiment,
    fairway: &Path,
    stop: &AtomicBool,
    progress: &ProgressBar,
) -> Result<Outcome> {
    let (worker_core, host_cores) = share_cores()?;
    let network = Network::new(&experiment.scenario.flows)?;
    let (mut router, mut guest) = (None, None);
    match &experiment.shaper {
        Shaper::Fairway => {
            let file = network::router_file(experiment, worker_core)?;
            let beside = circuits::files(&experiment.scenario)?;
            router
                .insert(Router::start_with(fairway, &network.router, &file, &beside)?)
                .raise_priority();
        }
        Shaper::Htb { queue } => htb::start(&network.router, experiment, *queue)?,
        Shaper::Cake { guest: directory } => {
            guest = Some(Guest::start(directory, &network.router, experiment, stop)?);
        }
    }
    let _relay =
        experiment.dashboard.map(|port| Relay::start(port, &network.router)).transpose()?;
    if let Some(port) = experiment.dashboard {
        progress.suspend(|| eprintln!("The dashboard is at http://127.0.0.1:{port}/"));
    }

    let stage = Stage { network: &network, router: router.as_mut(), worker_core, stop, progress };
    let measurement = network.senders.enter(|| {
        sched_setaffinity(THIS_THREAD, &host_cores)?;
        run_in_real_time();
        session::measure(experiment, stage)
    });
    // A guest that has ended is the cause of whatever else failed.
    guest.as_mut().map_or(Ok(()), Guest::check_alive)?;
    let measurement = measurement?;
    router.map(Router::stop).transpose()?;
    Ok(figures::outcome(experiment, measurement))
}
