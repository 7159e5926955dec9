//! `fairway lab`.

use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use aqm::{DisciplineName, Nanos, Rate};
use perf::lab::{self, CongestionControl, Experiment, Flow, Interrupted};

use crate::{BAD_INPUT, output};

/// As a shell reports a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
pub struct Args {
    /// The bottleneck's queue discipline
    #[arg(long, default_value = "may", value_name = "NAME")]
    discipline: DisciplineName,
    /// The bottleneck's rate
    #[arg(long, default_value = "40Mbit")]
    rate: Rate,
    /// How many TCP flows share it
    #[arg(long, default_value_t = 8, value_name = "COUNT")]
    flows: u16,
    /// Congestion controls, dealt to the flows in turn: reno, cubic, bbr
    #[arg(long, default_value = "cubic", value_delimiter = ',', value_name = "LIST")]
    tcp: Vec<CongestionControl>,
    /// Round-trip times, dealt to the flows in turn
    #[arg(long, default_value = "10ms,20ms,40ms,80ms", value_delimiter = ',', value_name = "LIST")]
    rtt: Vec<Nanos>,
    /// Let the flows use ECN
    #[arg(long)]
    ecn: bool,
    /// How long the flows run. The first quarter is warm-up
    #[arg(long, default_value = "20s", value_name = "TIME")]
    duration: Nanos,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
}

impl Args {
    fn experiment(&self) -> Experiment {
        let flows = self.tcp.iter().cycle().zip(self.rtt.iter().cycle());
        let flows = flows.map(|(&kind, &rtt)| Flow { kind, rtt, ecn: self.ecn });
        Experiment {
            egress: format!("rate = '{}'\ndiscipline = '{}'", self.rate, self.discipline),
            flows: flows.take(self.flows.into()).collect(),
            duration: self.duration,
            warm_up: Nanos(self.duration.0 / 4),
        }
    }
}

pub fn run(args: &Args, stop: &AtomicBool) -> Result<ExitCode> {
    let experiment = args.experiment();
    if let Err(error) = experiment.check() {
        eprintln!("error: {error:#}");
        return Ok(ExitCode::from(BAD_INPUT));
    }
    let outcome = match lab::run(&experiment, &std::env::current_exe()?, stop) {
        Err(error) if error.is::<Interrupted>() => return Ok(ExitCode::from(INTERRUPTED)),
        outcome => outcome?,
    };
    output::print_either(args.json, &outcome, &outcome)?;
    Ok(ExitCode::SUCCESS)
}
