//! An outcome as a person reads it.

use std::fmt;

use aqm::Rate;
use comfy_table::{CellAlignment, Table, presets};

use super::{Outcome, Ping};

/// The length of the fastest flow's bar.
const BAR_WIDTH: f64 = 30.0;

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, seconds) = (Rate(self.rate_bps), self.measured_s);
        writeln!(f, "{} at {rate}/s, measured for {seconds:.1} s\n", self.discipline)?;
        writeln!(f, "{}\n", self.flow_table().trim_fmt())?;
        writeln!(
            f,
            " Goodput       {:.2} Mbit/s, of {:.2} possible",
            self.goodput_bps / 1e6,
            self.max_goodput_bps / 1e6
        )?;
        writeln!(f, " Jain's index  {:.3}, where 1 is equal shares\n", self.jain)?;

        let mut pings = table(&["Ping", "Median ms", "p99 ms", "Lost"], &[1, 2, 3]);
        pings.add_row(ping_row("idle", &self.ping_idle));
        pings.add_row(ping_row("under load", &self.ping_loaded));
        f.write_str(&pings.trim_fmt())
    }
}

impl Outcome {
    fn flow_table(&self) -> Table {
        let fastest = self.flows.iter().map(|flow| flow.goodput_bps).fold(1.0, f64::max);
        let mut flows = table(&["Flow", "TCP", "RTT ms", "Mbit/s", ""], &[0, 2, 3]);
        for (index, flow) in self.flows.iter().enumerate() {
            flows.add_row([
                (index + 1).to_string(),
                format!("{}{}", flow.kind, if flow.ecn { ", ECN" } else { "" }),
                flow.rtt_ms.to_string(),
                format!("{:.2}", flow.goodput_bps / 1e6),
                "■".repeat((flow.goodput_bps / fastest * BAR_WIDTH).round() as usize),
            ]);
        }
        flows
    }
}

fn table(header: &[&str], numeric_columns: &[usize]) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header);
    for column in table.column_iter_mut().filter(|column| numeric_columns.contains(&column.index)) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table
}

fn ping_row(name: &str, ping: &Ping) -> [String; 4] {
    let millis = |time: Option<f64>| time.map_or("-".to_owned(), |time| format!("{time:.2}"));
    let lost = format!("{} of {}", ping.lost, ping.sent);
    [name.to_owned(), millis(ping.median_ms), millis(ping.p99_ms), lost]
}
