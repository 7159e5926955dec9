//! `fairway sim`.

use std::path::PathBuf;

use anyhow::Result;
use aqm::DisciplineName;
use perf::simulation::{self, Comparison};
use settings::Fault;
use sim::{Changes, Source};

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The scenario file
    file: PathBuf,
    /// Run each of these disciplines in place of the file's, side by side
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    discipline: Vec<DisciplineName>,
    /// Run this [[case]] of the file. Give several to compare them
    #[arg(long, value_name = "NAME", conflicts_with = "discipline")]
    case: Vec<String>,
    /// Change a key of the file, as in seed=2, egress.limit=100 or flow.0.count=50
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Print JSON instead of tables: one object, or a list of them for several runs
    #[arg(long)]
    json: bool,
    /// Also write a self-contained HTML report, with plots
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

impl Args {
    /// What each run changes, and its name if it has one.
    fn runs(&self, source: &Source) -> Result<Vec<(Option<String>, Changes)>> {
        let cases = source.cases()?;
        let mut runs = Vec::new();
        for name in &self.case {
            let case = cases.iter().find(|case| case.name.eq_ignore_ascii_case(name));
            let case = case.ok_or_else(|| {
                let names: Vec<_> = cases.iter().map(|case| case.name.as_str()).collect();
                let cure = if names.is_empty() {
                    "add a [[case]] table".to_owned()
                } else {
                    settings::suggest(name, &names)
                };
                source.refuse(Fault::new("case", format!("there is no case \"{name}\""), cure))
            })?;
            runs.push((Some(case.name.clone()), case.changes()));
        }
        for &name in &self.discipline {
            runs.push((None, Changes { discipline: Some(name), ..Changes::default() }));
        }
        if runs.is_empty() {
            runs.push((None, Changes::default()));
        }
        for (_, changes) in &mut runs {
            self.set.iter().for_each(|(key, value)| changes.assign(key, value));
        }
        Ok(runs)
    }
}

pub fn run(args: &Args) -> Result<()> {
    let source = Source::read(&args.file)?;
    let (names, changes): (Vec<_>, Vec<_>) = args.runs(&source)?.into_iter().unzip();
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
