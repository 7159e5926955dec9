//! `fairway ns2`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::output;
use crate::variants::Variants;

#[derive(clap::Args)]
pub struct Args {
    /// Scenario files, or directories of them
    #[arg(default_values_os_t = ["configs/ns2", "configs/scenarios/one-link.toml"].map(crate::shipped::example), value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    variants: Variants,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let check = perf::ns2::run(&args.paths, |source| {
        Ok(args.variants.runs(source)?.into_iter().map(|(_, changes)| changes).collect())
    })?;
    output::print_either(args.json, &check, &check)?;
    ensure!(check.agrees(), "the two simulators disagree");
    Ok(())
}
