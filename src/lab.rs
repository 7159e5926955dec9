//! `fairway lab`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use aqm::{Nanos, Rate};
use perf::lab::{self, CongestionControl, Experiment, Mix, Summary};
use settings::Fault;
use sim::Source;

use crate::variants::Variants;
use crate::{BAD_INPUT, output};

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    /// A scenario file with one link, as `sim` takes
    #[arg(conflicts_with = "MixArgs")]
    file: Option<PathBuf>,
    #[command(flatten)]
    variants: Variants,
    /// Print JSON instead of tables: one object, or a list of them for several runs
    #[arg(long)]
    json: bool,
    /// Also write a self-contained HTML report, with plots
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
    /// Also write the report's main plot
    #[arg(long, value_name = "OUT.svg")]
    plot: Option<PathBuf>,
    /// Also run the file's circuits under Linux's HTB, once with FIFOs of each of these times
    #[arg(long, value_delimiter = ',', value_name = "LIST", requires = "file")]
    htb: Vec<Nanos>,
    /// Also run each case under HTB with CAKE, in the QEMU guest that `make cake` leaves in this directory
    #[arg(long, value_name = "GUEST", requires = "file", num_args = 0..=1, default_missing_value = "target/guest")]
    cake: Option<PathBuf>,
    /// Take the core of the router's worker for 2 ms in every 4, as a busy hypervisor might
    #[arg(long)]
    late_worker: bool,
    /// Serve the router's dashboard on this port of loopback while it runs
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    dashboard: Option<u16>,
    #[command(flatten)]
    mix: MixArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The contest, without a file")]
struct MixArgs {
    /// The bottleneck's rate
    #[arg(long, default_value = "40Mbit")]
    rate: Rate,
    /// How many TCP flows share it [default: 21]
    #[arg(long, value_name = "COUNT")]
    flows: Option<u16>,
    /// Congestion controls, dealt to the flows in turn
    #[arg(long, default_value = "reno,cubic,bbr", value_delimiter = ',', value_name = "LIST")]
    tcp: Vec<CongestionControl>,
    /// Round-trip times, dealt to the flows in turn
    #[arg(long, default_value = RTTS, value_delimiter = ',', value_name = "LIST")]
    rtt: Vec<Nanos>,
    /// A UDP flow at each of these rates [default, without --flows: 1, 1/2 and 1/4 of --rate]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    flood: Vec<Rate>,
    /// Let TCP use ECN, and UDP claim to
    #[arg(long)]
    ecn: bool,
    /// How long the flows run. The first quarter is warm-up
    #[arg(long, default_value = "20s", value_name = "TIME")]
    duration: Nanos,
}

/// Seven of them, so that 21 flows pair each with each congestion control.
const RTTS: &str = "10ms,20ms,40ms,60ms,100ms,150ms,200ms";

impl MixArgs {
    fn source(&self) -> Result<Source> {
        let floods = match (self.flows, &self.flood[..]) {
            (None, []) => [1, 2, 4].map(|part| Rate(self.rate.0 / part)).into(),
            (_, rates) => rates.to_vec(),
        };
        let mix = Mix {
            rate: self.rate,
            tcp_flows: self.flows.unwrap_or(21).into(),
            controls: &self.tcp,
            rtts: &self.rtt,
            floods: &floods,
            ecn: self.ecn,
            duration: self.duration,
        };
        mix.source()
    }
}

pub fn run(args: &Args, stop: &AtomicBool) -> Result<ExitCode> {
    let source = match &args.file {
        Some(file) => Source::read(file)?,
        None => match args.mix.source() {
            Ok(source) => source,
            Err(error) => {
                eprintln!("error: {error:#}");
                return Ok(ExitCode::from(BAD_INPUT));
            }
        },
    };
    let runs = args.variants.runs(&source)?.into_iter();
    let experiments = runs.map(|(case, changes)| Experiment::new(&source, &changes, case));
    let mut experiments = experiments.collect::<Result<Vec<_>, _>>()?;
    if let Some(port) = args.dashboard {
        experiments.iter_mut().for_each(|experiment| experiment.show_dashboard(port));
    }
    if args.late_worker {
        experiments.iter_mut().for_each(Experiment::make_worker_late);
    }
    let no_circuits = |option| {
        let cause = format!("{option} needs circuits, and the file has none");
        source.refuse(Fault::new("", cause, "add a [subscribers] table"))
    };
    if let Some(guest) = &args.cake {
        let pair = |own: &Experiment| Some([own.clone(), own.under_cake(guest)?]);
        let pairs: Option<Vec<_>> = experiments.iter().map(pair).collect();
        experiments = pairs.ok_or_else(|| no_circuits("--cake"))?.concat();
        if let Some(missing) = ["vmlinuz", "initrd"].iter().find(|it| !guest.join(it).exists()) {
            let guest = guest.display();
            eprintln!("error: {guest} has no {missing}\ncure: scripts/guest.sh {guest}");
            return Ok(ExitCode::from(BAD_INPUT));
        }
    }
    for &queue in &args.htb {
        experiments.push(experiments[0].under_htb(queue).ok_or_else(|| no_circuits("--htb"))?);
    }
    let outcomes = lab::run(&experiments, &std::env::current_exe()?, stop)?;

    // The results come first, so that a report that cannot be written does not lose them.
    let summary = Summary(&outcomes);
    match &outcomes[..] {
        [only] => output::print_either(args.json, only, &summary)?,
        _ => output::print_either(args.json, &outcomes, &summary)?,
    }
    args.plot.as_ref().map_or(Ok(()), |path| summary.save_main_plot(path))?;
    if let Some(path) = &args.report {
        summary.page().save(path)?;
        if !args.json {
            output::print(format!(
                "\nThe report, with plots: {}",
                std::path::absolute(path)?.display()
            ))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
