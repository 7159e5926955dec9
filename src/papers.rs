//! `fairway papers`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// Scenario files, or directories of them
    #[arg(default_values_os_t = [crate::shipped::example("configs/scenarios")], value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Print the tables as Markdown
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Also write a self-contained HTML report, with plots
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
    /// Also write each plot as an SVG file in this directory
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Exit 1 if a figure misses its band
    #[arg(long)]
    strict: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let results = perf::papers::run(&args.paths)?;
    if args.markdown {
        output::print(results.markdown())?;
    } else {
        output::print_either(args.json, &results, &results)?;
    }
    args.report.as_ref().map_or(Ok(()), |path| results.page().save(path))?;
    args.plots.as_ref().map_or(Ok(()), |directory| results.save_plots(directory))?;
    ensure!(!args.strict || results.misses() == 0, "not every figure is within its reach");
    Ok(())
}
