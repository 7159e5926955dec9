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

use super::{Experiment, GroupOutcome, Outcome, Summary};
use crate::papers::Figure;
use crate::papers::find_group;
use crate::report::Table;

type Field<T> = fn(&T) -> Option<f64>;
type Reading = Box<dyn Fn(&Outcome) -> Option<f64> + Send + Sync>;

/// What an `expect` may name. Each is the JSON's field of that name.
const METRICS: &[(&str, Field<Outcome>)] = &[
    ("jain", |run| Some(run.jain)),
    ("goodput_bps", |run| Some(run.goodput_bps)),
    ("utilisation", |run| Some(run.utilisation)),
    ("flood_multiple", |run| run.flood_multiple),
    ("under_share_loss", |run| run.under_share_loss),
    ("tcp_loss", |run| run.tcp_loss),
    ("bbr_loss", |run| run.bbr_loss),
    ("bulk_delay.mean_ms", |run| Some(run.bulk_delay?.mean_ms)),
    ("bulk_delay.p99_ms", |run| Some(run.bulk_delay?.p99_ms)),
    ("ping_loaded.median_ms", |run| run.ping_loaded.median_ms),
    ("ping_loaded.p99_ms", |run| run.ping_loaded.p99_ms),
    ("ping_loaded.lost", |run| Some(run.ping_loaded.lost as f64)),
    ("transfers.mean_ms", |run| run.transfers.as_ref()?.mean_ms),
    ("transfers.median_ms", |run| run.transfers.as_ref()?.median_ms),
    ("transfers.p99_ms", |run| run.transfers.as_ref()?.p99_ms),
];

/// What it may name beside a `group`.
const GROUP_METRICS: &[(&str, Field<GroupOutcome>)] = &[
    ("goodput_bps", |group| Some(group.goodput_bps)),
    ("of_max_min", |group| group.of_max_min),
    ("loss", |group| group.loss),
    ("delay.mean_ms", |group| Some(group.delay?.mean_ms)),
    ("delay.median_ms", |group| Some(group.delay?.median_ms)),
    ("delay.p99_ms", |group| Some(group.delay?.p99_ms)),
    ("transfers.mean_ms", |group| group.transfers.as_ref()?.mean_ms),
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
                // A case without bounds is there to be compared with.
                let discipline = discipline.filter(|_| !case.expect.is_empty()).or(own.discipline);
                let changes = Changes { discipline, ..own };
                let experiment = Experiment::new(&source, &changes, Some(case.name.clone()));
                let experiment =
                    experiment.with_context(|| format!("in the case \"{}\"", case.name))?;
                for (row, expectation) in case.expect.into_iter().enumerate() {
                    let place = format!("case[{index}].expect[{row}]");
                    let reading = reading(&expectation, &experiment.scenario.groups)
                        .map_err(|fault| source.refuse(fault.below(place)))?;
                    bounds.push(Bound {
                        case: case.name.clone(),
                        expectation,
                        reading,
                        runs: runs.clone(),
                    });
                }
                experiments.push(experiment);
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

fn reading(expectation: &Expectation, groups: &[String]) -> Result<Reading, Fault> {
    let Expectation { metric, link, group, window, .. } = expectation;
    for (key, given) in [("link", link.is_some()), ("window", window.is_some())] {
        if given {
            return Err(Fault::new(key, "the lab judges only figures of a whole run", "remove it"));
        }
    }
    let Some(group) = group else { return Ok(Box::new(field(METRICS, metric)?)) };
    let name =
        groups[find_group(group, &Vec::from_iter(groups.iter().map(String::as_str)))?].clone();
    let field = field(GROUP_METRICS, metric)?;
    Ok(Box::new(move |run| field(run.groups.iter().find(|group| group.name == name)?)))
}

fn field<T>(fields: &[(&str, Field<T>)], metric: &str) -> Result<Field<T>, Fault> {
    fields.iter().find(|(name, _)| *name == metric).map(|&(_, field)| field).ok_or_else(|| {
        let names: Vec<_> = fields.iter().map(|&(name, _)| name).collect();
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
