//! Runs every case of a set of scenario files, and puts the papers' figures beside the measured ones.

mod figure;
mod summary;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use aqm::Nanos;
use serde::Serialize;
use settings::Fault;
use sim::{Case, Expectation, Outcome, Scenario, Source};

pub(crate) use self::figure::find_group;
use crate::simulation::{self, Comparison};

/// What all the files showed. It displays as tables for a terminal.
#[derive(Debug, Serialize)]
pub struct Results {
    scenarios: Vec<Experiment>,
}

/// What one file showed.
#[derive(Debug, Serialize)]
struct Experiment {
    /// The file's name, without its ending.
    name: String,
    title: String,
    figures: Vec<Figure>,
    #[serde(skip)]
    comparison: Comparison,
}

#[derive(Debug, Serialize)]
pub(crate) struct Figure {
    pub case: String,
    pub figure: String,
    paper: Option<String>,
    pub reach: String,
    measured: Option<f64>,
    /// `None` if it is only reported.
    pub hit: Option<bool>,
    note: Option<String>,
}

type Window = Option<(Nanos, Nanos)>;

/// One file, and the runs that it needs.
struct Plan {
    name: String,
    cases: Vec<Case>,
    /// Each run's case, and when it measures.
    runs: Vec<(String, Window)>,
}

/// Runs the scenario files at `paths`, and those in any directories among them.
pub fn run(paths: &[PathBuf]) -> Result<Results> {
    let (mut plans, mut scenarios) = (Vec::new(), Vec::new());
    for file in simulation::scenario_files(paths)? {
        plans.push(Plan::new(&file, &mut scenarios)?);
    }
    plans.retain(|plan| !plan.runs.is_empty());
    if plans.is_empty() {
        bail!("there is nothing to run: no file has a [[case]] with an `expect`");
    }
    let mut outcomes = simulation::run_all(&scenarios).into_iter();
    let judge = |plan: Plan| {
        let own = outcomes.by_ref().take(plan.runs.len()).collect();
        plan.judge(own)
    };
    Ok(Results { scenarios: plans.into_iter().map(judge).collect() })
}

impl Plan {
    /// Checks the file, and adds its runs to `scenarios`.
    fn new(file: &Path, scenarios: &mut Vec<Scenario>) -> Result<Self> {
        let source = Source::read(file)?;
        let cases = source.cases()?;
        let mut runs = Vec::new();
        for (index, case) in cases.iter().enumerate() {
            for (row, expectation) in case.expect.iter().enumerate() {
                let refuse = |fault: Fault| {
                    source.refuse(fault.below(format!("case[{index}].expect[{row}]")))
                };
                let rivals = cases.iter().filter(|other| {
                    expectation.below.contains(&other.name)
                        || expectation.above.contains(&other.name)
                });
                for needed in [case].into_iter().chain(rivals) {
                    let scenario = source.scenario(&needed.changes());
                    let scenario =
                        scenario.with_context(|| format!("in the case \"{}\"", needed.name))?;
                    let scenario = figure::measuring(scenario, expectation).map_err(refuse)?;
                    let run = (needed.name.clone(), expectation.window);
                    if !runs.contains(&run) {
                        runs.push(run);
                        scenarios.push(scenario);
                    }
                }
            }
        }
        let name = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, cases, runs })
    }

    fn judge(self, outcomes: Vec<Outcome>) -> Experiment {
        let runs = || self.runs.iter().zip(&outcomes);
        let measure = |case: &str, expectation: &Expectation| {
            let (_, outcome) =
                runs().find(|(run, _)| run.0 == case && run.1 == expectation.window)?;
            figure::measure(outcome, expectation).ok()?
        };
        let figures = self.cases.iter().flat_map(|case| {
            let judge = |expectation| {
                Figure::new(&case.name, expectation, |name| measure(name, expectation))
            };
            case.expect.iter().map(judge)
        });
        // The plots show each case's longest run.
        let longest = self.cases.iter().filter_map(|case| {
            let own = runs().filter(|(run, _)| run.0 == case.name).map(|(_, outcome)| outcome);
            Some((
                case.name.clone(),
                own.max_by(|a, b| a.duration_s.total_cmp(&b.duration_s))?.clone(),
            ))
        });
        Experiment {
            name: self.name.clone(),
            title: outcomes[0].title.clone(),
            figures: figures.collect(),
            comparison: Comparison { runs: longest.collect() },
        }
    }
}
