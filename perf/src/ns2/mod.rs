//! Runs scenarios in the simulator and in ns-2, and compares the two.

mod script;

use std::fmt;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aqm::DisciplineName;
use serde::Serialize;
use sim::{Changes, Outcome, Scenario, Source};

use crate::report::Table;
use crate::simulation::{on_all_cores, scenario_files};

/// How far the two may differ.
const UTILISATION_TOLERANCE: f64 = 0.03;
const JAIN_TOLERANCE: f64 = 0.08;

/// Each scenario in both simulators. It displays as a table.
#[derive(Debug, Serialize)]
pub struct CrossCheck {
    runs: Vec<Pair>,
}

#[derive(Debug, Serialize)]
struct Pair {
    scenario: String,
    discipline: String,
    fairway: Figures,
    ns2: Figures,
}

#[derive(Debug, Serialize)]
struct Figures {
    /// Of each link.
    utilisation: Vec<f64>,
    jain: f64,
    seconds: f64,
}

/// Runs the files at `paths`, and those in any directories among them, in each of their `variants`.
///
/// A variant that names no discipline runs under both DropTail and RED.
pub fn run(
    paths: &[PathBuf],
    variants: impl Fn(&Source) -> Result<Vec<Changes>>,
) -> Result<CrossCheck> {
    let mut jobs = Vec::new();
    for file in scenario_files(paths)? {
        let source = Source::read(&file)?;
        for changes in variants(&source)?.into_iter().flat_map(under_each_queue) {
            let scenario = source.scenario(&changes)?;
            let script = script::tcl(&scenario).map_err(|fault| source.refuse(fault))?;
            let name = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            jobs.push((name, scenario, script));
        }
    }
    ensure!(!jobs.is_empty(), "there is no scenario file to run");
    let costs: Vec<_> = jobs.iter().map(|(_, scenario, _)| scenario.work() as u64).collect();
    let runs = on_all_cores(&costs, |index| {
        let (name, scenario, script) = &jobs[index];
        Pair::new(name, scenario, script).with_context(|| format!("cannot compare {name}"))
    });
    Ok(CrossCheck { runs: runs.into_iter().collect::<Result<_>>()? })
}

fn under_each_queue(changes: Changes) -> Vec<Changes> {
    let both = vec![DisciplineName::DropTail, DisciplineName::Red];
    let names = changes.discipline.map_or(both, |name| vec![name]);
    names.into_iter().map(|name| Changes { discipline: Some(name), ..changes.clone() }).collect()
}

impl Pair {
    fn new(name: &str, scenario: &Scenario, script: &str) -> Result<Self> {
        let started = Instant::now();
        let outcome = sim::run(scenario, |_| {});
        let fairway = Figures {
            utilisation: outcome.links.iter().map(|link| link.utilisation).collect(),
            jain: outcome.jain,
            seconds: started.elapsed().as_secs_f64(),
        };
        let ns2 = in_ns2(script, &outcome)?;
        Ok(Self { scenario: name.to_owned(), discipline: outcome.discipline, fairway, ns2 })
    }

    /// Both utilisations, on the link where they differ most.
    fn worst_link(&self) -> (f64, f64) {
        let links =
            self.fairway.utilisation.iter().copied().zip(self.ns2.utilisation.iter().copied());
        links.max_by(|a, b| (a.0 - a.1).abs().total_cmp(&(b.0 - b.1).abs())).unwrap_or_default()
    }

    fn agrees(&self) -> bool {
        let (ours, theirs) = self.worst_link();
        (ours - theirs).abs() <= UTILISATION_TOLERANCE
            && (self.fairway.jain - self.ns2.jain).abs() <= JAIN_TOLERANCE
    }
}

/// Only the rates and the shares come from `outcome`.
fn in_ns2(script: &str, outcome: &Outcome) -> Result<Figures> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(script.as_bytes())?;
    let started = Instant::now();
    let output = Command::new("ns").arg(file.path()).output();
    let output = output.context("cannot run `ns`, which Debian's package ns2 provides")?;
    let seconds = started.elapsed().as_secs_f64();
    let text = String::from_utf8_lossy(&output.stdout);
    let counts = text.lines().filter_map(|line| line.strip_prefix("bytes ")?.parse::<f64>().ok());
    let measured = outcome.duration_s - outcome.warm_up_s;
    let rates: Vec<_> = counts.map(|bytes| bytes * 8.0 / measured).collect();
    ensure!(
        output.status.success() && rates.len() == outcome.links.len() + outcome.flows.len(),
        "ns-2 failed: {text}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let (links, flows) = rates.split_at(outcome.links.len());
    let links = links.iter().zip(&outcome.links).map(|(rate, link)| rate / link.rate_bps as f64);
    let flows = flows.iter().zip(&outcome.flows).filter(|(_, flow)| flow.max_min_bps > 0.0);
    let jain = sim::jain(flows.map(|(rate, flow)| rate / flow.max_min_bps)).unwrap_or(0.0);
    Ok(Figures { utilisation: links.collect(), jain, seconds })
}

impl CrossCheck {
    /// Whether the two simulators agree on every run.
    pub fn agrees(&self) -> bool {
        self.runs.iter().all(Pair::agrees)
    }
}

impl fmt::Display for CrossCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new([
            "Scenario",
            "Queue",
            "Utilisation",
            "in ns-2",
            "Jain",
            "in ns-2",
            "Speed-up",
            "Agree",
        ]);
        for pair in &self.runs {
            let (ours, theirs) = pair.worst_link();
            let figures =
                [ours, theirs, pair.fairway.jain, pair.ns2.jain].map(|x| format!("{x:.3}"));
            let speed = format!("{:.0}×", pair.ns2.seconds / pair.fairway.seconds);
            let verdict = if pair.agrees() { "yes" } else { "NO" }.to_owned();
            let names = [pair.scenario.clone(), pair.discipline.clone()];
            table.row(names.into_iter().chain(figures).chain([speed, verdict]));
        }
        write!(
            f,
            "{table}\n\nThey agree if every link's utilisation is within {UTILISATION_TOLERANCE}, \
             and Jain's index within {JAIN_TOLERANCE}."
        )
    }
}
