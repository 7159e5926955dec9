//! Forwarding speed beside DPDK's own programs.
//!
//! `net_pcap` replays a capture from memory into each core, which sends to `net_null`. Contenders
//! take turns, since only figures from the same minute on the same machine can be compared.

mod cases;
mod command;
mod control;
mod evening;
mod peers;
mod results;
mod subscribers;
mod telemetry;
mod traffic;
mod turn;
mod veths;

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use tempfile::TempDir;

use self::cases::Shaping;
use self::command::Rig;
pub use self::results::Results;
use self::turn::Turn;
use self::veths::Contender;
use crate::lab::Interrupted;

/// What a core takes in is what it is offered. A quarter of its unshaped rate leaves it offered
/// twice the rate, even if a queue slows it by half.
const OVERLOADED_SHARE: f64 = 0.25;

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
    run_in(TempDir::new()?.path(), options, fairway, stop)
}

/// As [`run`], and leaves the captures and each case's files in `directory`.
pub fn run_in(
    directory: &Path,
    options: &Options,
    fairway: &Path,
    stop: &AtomicBool,
) -> Result<Results> {
    let cases = cases::select(&options.only)?;
    fs::create_dir_all(directory)
        .with_context(|| format!("cannot make the directory {}", directory.display()))?;
    let rig = Rig::new(fairway, directory)?;
    let mut on_veths: Vec<_> =
        Contender::select(&options.only).into_iter().map(|own| (own, Vec::new())).collect();
    let progress = ProgressBar::new((options.rounds * (cases.len() + on_veths.len())) as u64)
        .with_style(ProgressStyle::with_template("{bar:40} {pos}/{len} {msg}")?);
    let mut turns = vec![Vec::<Turn>::new(); cases.len()];
    let begin = |name: &str| {
        progress.set_message(name.to_owned());
        if stop.load(Ordering::Relaxed) { Err(Interrupted) } else { Ok(()) }
    };
    for round in 0..options.rounds {
        for (index, case) in cases.iter().enumerate() {
            begin(&case.name)?;
            // A peer that had a full port itself is a better guess at the peak.
            let overloaded = || {
                let peer = turns[cases::position(&cases, &case.against[0])?][round];
                Some(
                    peer.port_bps.unwrap_or(peer.received * case.traffic.bits() * OVERLOADED_SHARE),
                )
            };
            let port_bps = match case.shaping() {
                Shaping::Ample => None,
                Shaping::Fixed(rate) => Some(rate.0 as f64),
                Shaping::Overloaded => overloaded(),
                // The search starts where the last one ended.
                Shaping::Peak => turns[index].last().map_or_else(overloaded, |last| last.port_bps),
            };
            let turn = turn::measure(&rig, case, port_bps, options.duration);
            turns[index].push(turn.with_context(|| format!("case {}", case.name))?);
            progress.inc(1);
        }
        for (contender, turns) in &mut on_veths {
            begin(contender.name())?;
            let turn = veths::measure(&rig, *contender, options.duration);
            turns.push(turn.with_context(|| format!("case {}", contender.name()))?);
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(Results::new(&cases, &turns).with_veths(&on_veths))
}
