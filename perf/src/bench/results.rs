//! Medians and ratios.

use std::fmt;

use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;

use super::cases::Case;
use super::turn::Turn;

/// What the benchmark measured. It displays as a table.
#[derive(Debug, Serialize)]
pub struct Results {
    cpu: String,
    cases: Vec<Row>,
}

#[derive(Debug, Serialize)]
struct Row {
    name: String,
    /// Millions of packets taken in a second: the median, and the extremes.
    mpps: f64,
    mpps_min: f64,
    mpps_max: f64,
    sent_mpps: f64,
    /// Sent, counting frames as captured.
    sent_gbps: f64,
    against: &'static str,
    /// The median of each round's ratio, which cancels the machine's slow drift.
    ratio: f64,
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn cpu_info(key: &str) -> Option<String> {
    let info = std::fs::read_to_string("/proc/cpuinfo").ok()?;
    info.lines().find_map(|line| Some(line.strip_prefix(key)?.split_once(": ")?.1.to_owned()))
}

impl Results {
    /// `turns` has at least one turn for each case.
    pub(super) fn new(cases: &[Case], turns: &[Vec<Turn>]) -> Self {
        let row = |(case, own): (&Case, &Vec<Turn>)| {
            let peer = cases
                .iter()
                .position(|peer| peer.name == case.against)
                .map_or(own, |peer| &turns[peer]);
            let mpps = sorted(own.iter().map(|turn| turn.received / 1e6));
            let sent_mpps = median(own.iter().map(|turn| turn.sent / 1e6));
            Row {
                name: case.name.clone(),
                mpps: median(mpps.iter().copied()),
                mpps_min: mpps[0],
                mpps_max: mpps[mpps.len() - 1],
                sent_mpps,
                sent_gbps: sent_mpps * case.traffic.frame_len as f64 * 8e-3,
                against: case.against,
                ratio: median(own.iter().zip(peer).map(|(own, peer)| own.received / peer.received)),
            }
        };
        Self {
            cpu: cpu_info("model name").unwrap_or_default(),
            cases: cases.iter().zip(turns).map(row).collect(),
        }
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new();
        table.load_preset(presets::NOTHING);
        table.set_header(["case", "Mpps in", "spread", "Mpps out", "Gbit/s out", "ratio", "to"]);
        for row in &self.cases {
            table.add_row([
                row.name.clone(),
                format!("{:.2}", row.mpps),
                format!("{:.1}-{:.1}", row.mpps_min, row.mpps_max),
                format!("{:.2}", row.sent_mpps),
                format!("{:.1}", row.sent_gbps),
                format!("{:.2}", row.ratio),
                row.against.to_owned(),
            ]);
        }
        table
            .column_iter_mut()
            .skip(1)
            .take(5)
            .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        write!(f, "One core of {}\n{}", self.cpu, table.trim_fmt())
    }
}
