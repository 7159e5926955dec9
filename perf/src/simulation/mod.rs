//! Runs the simulator on all cores, and shows what it found.

mod page;
mod tables;

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use sim::{Outcome, Scenario};

pub(crate) use page::{goodput_plot, link_plots};

/// One scenario's runs, side by side. It displays as tables for a terminal.
#[derive(Debug)]
pub struct Comparison {
    /// Each run's name, and its outcome. There is at least one.
    pub runs: Vec<(String, Outcome)>,
}

/// `paths`, with each directory replaced by the TOML files in it.
pub(crate) fn scenario_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let entries = path.read_dir().and_then(|entries| {
            entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()
        });
        let mut inside = entries.with_context(|| format!("cannot list {}", path.display()))?;
        inside.retain(|file| file.extension().is_some_and(|ending| ending == "toml"));
        inside.sort();
        files.extend(inside);
    }
    Ok(files)
}

/// Runs every scenario, with a progress bar if there is a terminal. The outcomes keep their order.
pub fn run_all(scenarios: &[Scenario]) -> Vec<Outcome> {
    let costs: Vec<_> = scenarios.iter().map(|scenario| scenario.work() as u64 + 1).collect();
    let style = ProgressStyle::with_template("Simulating {wide_bar} {percent:>3}%, {eta} left");
    let bar =
        ProgressBar::new(costs.iter().sum()).with_style(style.expect("the template is sound"));
    let outcomes = on_all_cores(&costs, |index| {
        let mut reported = 0;
        sim::run(&scenarios[index], |fraction| {
            let done = (fraction * costs[index] as f64) as u64;
            bar.inc(done - std::mem::replace(&mut reported, done));
        })
    });
    bar.finish_and_clear();
    outcomes
}

/// Does `job` for each index of `costs`, dearest first, so that the cores finish together.
pub(crate) fn on_all_cores<T: Send + Sync>(
    costs: &[u64],
    job: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    let mut order: Vec<_> = (0..costs.len()).collect();
    order.sort_by_key(|&index| std::cmp::Reverse(costs[index]));
    let results: Vec<_> = costs.iter().map(|_| OnceLock::new()).collect();
    let taken = AtomicUsize::new(0);
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        for _ in 0..cores.min(costs.len()) {
            scope.spawn(|| {
                while let Some(&index) = order.get(taken.fetch_add(1, Ordering::Relaxed)) {
                    results[index].get_or_init(|| job(index));
                }
            });
        }
    });
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}
