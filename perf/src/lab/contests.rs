//! Runs every case of a set of scenario files, and holds each figure to its bound.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use aqm::DisciplineName;
use serde::Serialize;
use settings::Fault;
use sim::{Changes, Expectation, Source};

use super::{Experiment, Outcome, Summary};
use crate::papers::Figure;
use crate::report::Table;

type Reading = fn(&Outcome) -> Option<f64>;

/// What an `expect` may name. Each is the JSON's field of that name.
const METRICS: &[(&str, Reading)] = &[
    ("jain", |run| Some(run.jain)),
    ("goodput_bps", |run| Some(run.goodput_bps)),
    ("utilisation", |run| Some(run.utilisation)),
    ("flood_multiple", |run| run.flood_multiple),
    ("under_share_loss", |run| run.under_share_loss),
    ("bulk_delay.mean_ms", |run| Some(run.bulk_delay?.mean_ms)),
    ("bulk_delay.p99_ms", |run| Some(run.bulk_delay?.p99_ms)),
    ("ping_loaded.median_ms", |run| run.ping_loaded.median_ms),
    ("ping_loaded.p99_ms", |run| run.ping_loaded.p99_ms),
    ("ping_loaded.lost", |run| Some(run.ping_loaded.lost as f64)),
    ("transfers.median_ms", |run| run.transfers.as_ref()?.median_ms),
    ("transfers.p99_ms", |run| run.transfers.as_ref()?.p99_ms),
];

/// The cases of some scenario files, checked and ready to run.
pub struct Contests {
    experiments: Vec<Experiment>,
    bounds: Vec<Bound>,
}

struct Bound {
    case: String,
    expectation: Expectation,
    reading: Reading,
    /// Its file's experiments.
    runs: Range<usize>,
}

/// Each figure against its bound. It displays as a table.
#[derive(Serialize)]
pub struct Verdicts {
    figures: Vec<Figure>,
    runs: Vec<Outcome>,
}

impl Contests {
    /// Reads the files at `paths`, and those in any directories among them. Needs no privilege.
    pub fn read(paths: &[PathBuf], discipline: Option<DisciplineName>) -> Result<Self> {
        let (mut experiments, mut bounds) = (Vec::new(), Vec::new());
        for file in crate::simulation::scenario_files(paths)? {
            let source = Source::read(&file)?;
            let cases = source.cases()?;
            let runs = experiments.len()..experiments.len() + cases.len();
            for (index, case) in cases.into_iter().enumerate() {
                let own = case.changes();
                let changes = Changes { discipline: discipline.or(own.discipline), ..own };
                let experiment = Experiment::new(&source, &changes, Some(case.name.clone()));
                experiments
                    .push(experiment.with_context(|| format!("in the case \"{}\"", case.name))?);
                for (row, expectation) in case.expect.into_iter().enumerate() {
                    let place = format!("case[{index}].expect[{row}]");
                    let reading =
                        reading(&expectation).map_err(|fault| source.refuse(fault.below(place)))?;
                    bounds.push(Bound {
                        case: case.name.clone(),
                        expectation,
                        reading,
                        runs: runs.clone(),
                    });
                }
            }
        }
        ensure!(
            !bounds.is_empty(),
            "there is nothing to run: no file has a [[case]] with an `expect`"
        );
        Ok(Self { experiments, bounds })
    }

    /// Runs them all, as [`run`](super::run) does.
    pub fn run(&self, fairway: &Path, stop: &AtomicBool) -> Result<Verdicts> {
        let outcomes = super::run(&self.experiments, fairway, stop)?;
        let figures = self.bounds.iter().map(|Bound { case, expectation, reading, runs }| {
            let runs = &outcomes[runs.clone()];
            Figure::new(case, expectation, |name| {
                reading(runs.iter().find(|run| run.name == name)?)
            })
        });
        Ok(Verdicts { figures: figures.collect(), runs: outcomes })
    }
}

fn reading(
    Expectation { metric, link, group, window, .. }: &Expectation,
) -> Result<Reading, Fault> {
    for (key, given) in
        [("link", link.is_some()), ("group", group.is_some()), ("window", window.is_some())]
    {
        if given {
            return Err(Fault::new(key, "the lab judges only figures of a whole run", "remove it"));
        }
    }
    METRICS.iter().find(|(name, _)| name == metric).map(|&(_, reading)| reading).ok_or_else(|| {
        let names: Vec<_> = METRICS.iter().map(|&(name, _)| name).collect();
        let cause = format!("the lab has no figure \"{metric}\"");
        Fault::new("metric", cause, settings::suggest(metric, &names))
    })
}

impl Verdicts {
    /// How many figures are outside their bounds.
    pub fn misses(&self) -> usize {
        self.figures.iter().filter(|figure| figure.hit == Some(false)).count()
    }
}

impl fmt::Display for Verdicts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(["Contest", "Figure", "Bound", "Measured", "Result"]);
        for figure in &self.figures {
            let result = figure.hit.map_or("", |hit| if hit { "hit" } else { "MISS" });
            table.row([
                &figure.case,
                &figure.figure,
                &figure.reach,
                &figure.measured_text(),
                result,
            ]);
        }
        let hits = self.figures.iter().filter(|figure| figure.hit == Some(true)).count();
        let verdict = Summary(&self.runs).machine_verdict().join("\n");
        write!(f, "{table}\n\n{hits} hit, {} missed.\n{verdict}", self.misses())
    }
}
