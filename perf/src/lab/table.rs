//! Outcomes as a person reads them.

use std::fmt;

use aqm::Rate;
use comfy_table::{CellAlignment, Table, presets};
use sim::Kind;

use super::{FlowOutcome, Outcome};

/// The length of the fastest flow's bar.
const BAR_WIDTH: f64 = 20.0;

/// The outcomes of one contest under each discipline. It displays as one table, and a single
/// outcome also has a table of its flows.
pub struct Summary<'a>(pub &'a [Outcome]);

/// One figure under every discipline.
pub(super) struct Row {
    pub name: &'static str,
    pub cells: Vec<String>,
    /// What a reader should hope for.
    pub ideal: &'static str,
}

fn millis(time: Option<f64>) -> Option<String> {
    time.map(|time| format!("{time:.*} ms", usize::from(time < 100.0)))
}

fn percent(fraction: Option<f64>) -> Option<String> {
    fraction.map(|fraction| format!("{:.1}%", fraction * 100.0))
}

fn times(multiple: Option<f64>) -> Option<String> {
    multiple.map(|multiple| format!("{multiple:.2}×"))
}

type Figure = (&'static str, &'static str, fn(&Outcome) -> Option<String>);

const FIGURES: &[Figure] = &[
    ("Fairness (Jain's index)", "1", |run| Some(format!("{:.3}", run.jain))),
    ("Slowest flow, of its share", "1×", |run| {
        times(run.flows.iter().filter_map(FlowOutcome::multiple).reduce(f64::min))
    }),
    ("Largest flood, of its share", "1×", |run| times(run.flood_multiple)),
    ("Goodput, Mbit/s", "", |run| Some(format!("{:.1}", run.goodput_bps / 1e6))),
    ("  of the most possible", "100%", |run| percent(Some(run.utilisation))),
    ("Bulk TCP's queueing delay", "low", |run| millis(run.bulk_delay.map(|delay| delay.mean_ms))),
    ("  99th percentile", "", |run| millis(run.bulk_delay.map(|delay| delay.p99_ms))),
    ("Ping under load, median", "low", |run| millis(run.ping_loaded.median_ms)),
    ("  99th percentile", "", |run| millis(run.ping_loaded.p99_ms)),
    ("  lost", "0%", |run| {
        let ping = &run.ping_loaded;
        percent((ping.sent > 0).then(|| ping.lost as f64 / ping.sent as f64))
    }),
    ("Loss of flows under their share", "0%", |run| {
        run.under_share_loss.map(|loss| format!("{:.2}%", loss * 100.0))
    }),
    ("Short transfers, median", "low", |run| millis(run.transfers.as_ref()?.median_ms)),
    ("  99th percentile", "", |run| millis(run.transfers.as_ref()?.p99_ms)),
    ("  unfinished", "0", |run| {
        run.transfers.as_ref().map(|all| (all.started - all.finished).to_string())
    }),
    ("The machine kept up", "yes", |run| {
        Some(if run.machine.bottleneck { "NO" } else { "yes" }.into())
    }),
];

pub(super) const FLOW_HEADER: [&str; 7] =
    ["Flow", "Kind", "RTT", "Mbit/s", "Of share", "Lost", "Delay"];

impl Summary<'_> {
    /// The contest, in a sentence.
    pub(super) fn contest(&self) -> String {
        let Some(run) = self.0.first() else { return String::new() };
        let count = |(kinds, name): (&[Kind], _)| {
            let count = run.flows.iter().filter(|flow| kinds.contains(&flow.kind)).count();
            (count > 0).then(|| format!("{count} {name}"))
        };
        let kinds = [
            (&[Kind::Reno, Kind::Sack][..], "Reno"),
            (&[Kind::Cubic], "CUBIC"),
            (&[Kind::Bbr], "BBR"),
            (&[Kind::Udp], "UDP"),
        ];
        let kinds: Vec<_> = kinds.into_iter().filter_map(count).collect();
        let rtts = run.flows.iter().filter_map(|flow| flow.rtt_ms);
        let rtts = match rtts.clone().reduce(f64::min).zip(rtts.reduce(f64::max)) {
            Some((least, most)) if least < most => format!(", RTT {least}-{most} ms"),
            Some((only, _)) => format!(", RTT {only} ms"),
            None => String::new(),
        };
        format!(
            "{} on {}/s{rtts}. Measured for {} s after {} s.",
            kinds.join(" + "),
            Rate(run.rate_bps),
            run.measured_s,
            run.warm_up_s
        )
    }

    /// The figures that this contest has.
    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        FIGURES.iter().filter_map(|&(name, ideal, figure)| {
            let cells = self.0.iter().map(figure);
            cells.clone().flatten().next()?;
            Some(Row { name, ideal, cells: cells.map(or_dash).collect() })
        })
    }

    /// A paragraph for each run in which the machine was the bottleneck.
    pub(super) fn warnings(&self) -> impl Iterator<Item = (String, &[String])> {
        self.0.iter().filter(|run| run.machine.bottleneck).map(|run| {
            let name = run.discipline;
            (format!("With {name}, the machine was the bottleneck:"), &run.machine.findings[..])
        })
    }
}

pub(super) const ADVICE: &str = "Stop other work, or lower the rates, and run it again.";

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".into())
}

impl FlowOutcome {
    /// Its cells below [`FLOW_HEADER`].
    pub(super) fn cells(&self, index: usize) -> [String; 7] {
        [
            (index + 1).to_string(),
            self.label.clone(),
            or_dash(self.rtt_ms.map(|rtt| format!("{} ms", (rtt * 10.0).round() / 10.0))),
            format!("{:.2}", self.goodput_bps / 1e6),
            or_dash(times(self.multiple())),
            or_dash(percent(self.loss)),
            or_dash(millis(self.delay_ms)),
        ]
    }
}

impl Outcome {
    fn flow_table(&self) -> Table {
        let fastest = self.flows.iter().map(|flow| flow.goodput_bps).fold(1.0, f64::max);
        let mut flows = table(FLOW_HEADER.into_iter().chain([""]), &[1, FLOW_HEADER.len()]);
        for (index, flow) in self.flows.iter().enumerate() {
            let bar = "■".repeat((flow.goodput_bps / fastest * BAR_WIDTH).round() as usize);
            flows.add_row(flow.cells(index).into_iter().chain([bar]));
        }
        flows
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.contest())?;
        if let [only] = self.0 {
            writeln!(f, "{}\n", only.flow_table().trim_fmt())?;
        }
        let names = self.0.iter().map(|run| run.discipline);
        let mut figures = table([""].into_iter().chain(names).chain(["ideal"]), &[0]);
        for Row { name, cells, ideal } in self.rows() {
            figures.add_row([name.into()].into_iter().chain(cells).chain([ideal.into()]));
        }
        f.write_str(&figures.trim_fmt())?;
        for (warning, findings) in self.warnings() {
            write!(f, "\n\n{warning}")?;
            findings.iter().try_for_each(|finding| write!(f, "\n  - {finding}"))?;
        }
        if self.warnings().next().is_some() {
            write!(f, "\n{ADVICE}")?;
        }
        Ok(())
    }
}

pub(super) fn table<'a>(header: impl Iterator<Item = &'a str>, text_columns: &[usize]) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header.collect::<Vec<_>>());
    table.set_style(comfy_table::TableComponent::HeaderLines, '─');
    for column in table.column_iter_mut().filter(|column| !text_columns.contains(&column.index)) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table
}
