//! `fairway bench`.

use anyhow::Result;
use aqm::Nanos;
use perf::bench::{self, Options};

#[derive(clap::Args)]
pub struct Args {
    /// How often each contender takes its turn
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// How long each turn is measured
    #[arg(long, default_value = "1s", value_name = "TIME")]
    duration: Nanos,
    /// Run only these cases, and the peers that they are compared with
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    only: Vec<String>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let options = Options {
        rounds: args.rounds.into(),
        duration: args.duration.into(),
        only: args.only.clone(),
    };
    let results = bench::run(&options, &std::env::current_exe()?, crate::signals::stop_flag()?)?;
    crate::output::print_either(args.json, &results, &results)
}
