//! `fairway lab`.

use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use aqm::{DisciplineName, Nanos, Rate};
use perf::lab::{self, CongestionControl, Experiment, Interrupted, Mix, Summary};

use crate::{BAD_INPUT, output};

/// As a shell reports a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    /// The bottleneck's queue disciplines, each run in turn
    #[arg(long, value_delimiter = ',', value_name = "LIST", action = clap::ArgAction::Set)]
    discipline: Vec<DisciplineName>,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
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
    fn experiment(&self) -> Experiment {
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
        mix.experiment()
    }
}

pub fn run(args: &Args, stop: &AtomicBool) -> Result<ExitCode> {
    let experiment = args.mix.experiment();
    let experiments = match &args.discipline[..] {
        [] => vec![experiment],
        names => names.iter().map(|&name| experiment.under(name)).collect(),
    };
    if let Err(error) = experiments.iter().try_for_each(Experiment::check) {
        eprintln!("error: {error:#}");
        return Ok(ExitCode::from(BAD_INPUT));
    }
    let outcomes = match lab::run(&experiments, &std::env::current_exe()?, stop) {
        Err(error) if error.is::<Interrupted>() => return Ok(ExitCode::from(INTERRUPTED)),
        outcomes => outcomes?,
    };
    match &outcomes[..] {
        [only] => output::print_either(args.json, only, Summary(&outcomes))?,
        _ => output::print_either(args.json, &outcomes, Summary(&outcomes))?,
    }
    Ok(ExitCode::SUCCESS)
}
