//! `fairway sim`.

use std::path::PathBuf;

use anyhow::Result;
use perf::simulation::{self, Comparison};
use sim::Source;

use crate::output;
use crate::variants::Variants;

#[derive(clap::Args)]
pub struct Args {
    /// The scenario file
    file: PathBuf,
    #[command(flatten)]
    variants: Variants,
    /// Print JSON instead of tables: one object, or a list of them for several runs
    #[arg(long)]
    json: bool,
    /// Also write a self-contained HTML report, with plots
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let source = Source::read(&args.file)?;
    let (names, changes): (Vec<_>, Vec<_>) = args.variants.runs(&source)?.into_iter().unzip();
    let scenarios = changes.iter().map(|changes| source.scenario(changes));
    let outcomes = simulation::run_all(&scenarios.collect::<Result<Vec<_>, _>>()?);
    let named = names.into_iter().zip(outcomes);
    let runs = named.map(|(name, outcome)| (name.unwrap_or(outcome.discipline.clone()), outcome));
    let comparison = Comparison { runs: runs.collect() };
    // The results come first, so that a report that cannot be written does not lose them.
    match &comparison.runs.iter().map(|(_, outcome)| outcome).collect::<Vec<_>>()[..] {
        [outcome] => output::print_either(args.json, outcome, &comparison)?,
        outcomes => output::print_either(args.json, &outcomes, &comparison)?,
    }
    args.report.as_ref().map_or(Ok(()), |path| comparison.page().save(path))
}
