//! `fairway bench`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use aqm::Nanos;
use perf::bench::{self, Options};

#[derive(clap::Args)]
pub struct Args {
    /// How often each contender takes its turn
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// How long each turn is measured
    #[arg(long, default_value = "1s", value_name = "TIME")]
    duration: Nanos,
    /// Run only these cases, and the peers that they are compared with
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    only: Vec<String>,
    /// Write a plot of the main cases
    #[arg(long, value_name = "OUT.svg")]
    plot: Option<PathBuf>,
    /// Leave the captures and each case's router file in this directory
    #[arg(long, value_name = "DIRECTORY")]
    keep: Option<PathBuf>,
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
    let (fairway, stop) = (std::env::current_exe()?, crate::signals::stop_flag()?);
    let results = match &args.keep {
        Some(directory) => bench::run_in(directory, &options, &fairway, stop)?,
        None => bench::run(&options, &fairway, stop)?,
    };
    crate::output::print_either(args.json, &results, &results)?;
    args.plot.iter().try_for_each(|path| {
        fs::write(path, results.plot().svg())
            .with_context(|| format!("cannot write {}", path.display()))
    })
}
