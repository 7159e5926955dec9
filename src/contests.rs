//! `fairway contests`.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;

use anyhow::{Result, ensure};
use aqm::DisciplineName;
use perf::lab::Contests;

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// Scenario files, or directories of them
    #[arg(default_values_os_t = [crate::shipped::example("configs/scenarios/lab")], value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Hold this discipline to the bounds, in place of the files'
    #[arg(long, value_name = "NAME")]
    discipline: Option<DisciplineName>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Exit 1 if a figure misses its bound
    #[arg(long)]
    strict: bool,
}

pub fn run(args: &Args, stop: &AtomicBool) -> Result<()> {
    let contests = Contests::read(&args.paths, args.discipline)?;
    let verdicts = contests.run(&std::env::current_exe()?, stop)?;
    output::print_either(args.json, &verdicts, &verdicts)?;
    ensure!(!args.strict || verdicts.misses() == 0, "not every figure is within its bound");
    Ok(())
}
