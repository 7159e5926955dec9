//! Forwarding speed beside DPDK's own programs.
//!
//! `net_pcap` replays a capture from memory into one core, which sends to `net_null`. Contenders
//! take turns, since only figures from the same minute on the same machine can be compared.

mod cases;
mod peers;
mod results;
mod telemetry;
mod traffic;
mod turn;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};

pub use self::results::Results;
use self::turn::Rig;
use crate::lab::Interrupted;

/// What to measure.
#[derive(Clone, Debug)]
pub struct Options {
    /// How often each contender takes its turn.
    pub rounds: usize,
    /// How long each turn is measured.
    pub duration: Duration,
    /// The names of the cases to run, or none for all.
    pub only: Vec<String>,
}

/// Runs the benchmark with `fairway`, the executable. Setting `stop` ends it after the current turn.
pub fn run(options: &Options, fairway: &Path, stop: &AtomicBool) -> Result<Results> {
    let cases = cases::select(&options.only)?;
    let rig = Rig::new(fairway)?;
    let progress = ProgressBar::new((options.rounds * cases.len()) as u64)
        .with_style(ProgressStyle::with_template("{bar:40} {pos}/{len} {msg}")?);
    let mut turns = vec![Vec::new(); cases.len()];
    for _ in 0..options.rounds {
        for (case, turns) in cases.iter().zip(&mut turns) {
            if stop.load(Ordering::Relaxed) {
                return Err(Interrupted.into());
            }
            progress.set_message(case.name.clone());
            turns.push(
                rig.measure(case, options.duration)
                    .with_context(|| format!("case {}", case.name))?,
            );
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(Results::new(&cases, &turns))
}
