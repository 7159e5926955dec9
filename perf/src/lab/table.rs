//! Outcomes as a person reads them.

use std::fmt;

use sim::Kind;

use super::cake::CAKE;
use super::{FlowOutcome, Outcome};
use crate::report::{self, Table};

/// The length of the fastest flow's bar.
const BAR_WIDTH: f64 = 12.0;

/// The outcomes of one contest under each discipline. It displays as one table, and a single
/// outcome also has a table of its flows.
pub struct Summary<'a>(pub &'a [Outcome]);

fn millis(time: Option<f64>) -> Option<String> {
    time.map(|time| format!("{time:.*} ms", usize::from(time < 100.0)))
}

fn percent(fraction: Option<f64>) -> Option<String> {
    fraction.map(|fraction| format!("{:.1}%", fraction * 100.0))
}

fn loss(fraction: Option<f64>) -> Option<String> {
    fraction.map(|fraction| format!("{:.2}%", fraction * 100.0))
}

fn times(multiple: Option<f64>) -> Option<String> {
    multiple.map(|multiple| format!("{multiple:.2}×"))
}

/// A name, what a reader should hope for, and the text of a run's value if it has one.
type Figure = (&'static str, &'static str, fn(&Outcome) -> Option<String>);

const FIGURES: &[Figure] = &[
    ("Fairness (Jain's index)", "1", |run| Some(format!("{:.3}", run.jain))),
    ("Slowest flow, of its share", "1×", |run| {
        times(run.flows.iter().filter_map(FlowOutcome::multiple).reduce(f64::min))
    }),
    ("Largest flood, of its share", "1×", |run| times(run.flood_multiple)),
    ("Loss of flows under their share", "0%", |run| loss(run.under_share_loss)),
    ("Loss of Reno and CUBIC", "0%", |run| loss(run.tcp_loss)),
    ("Loss of BBR", "0%", |run| loss(run.bbr_loss)),
    ("Resent by TCP", "0%", |run| loss(run.resent)),
    ("Goodput", "", |run| Some(report::rate(run.goodput_bps))),
    ("Goodput, of the most possible", "100%", |run| percent(Some(run.utilisation))),
    ("Bulk TCP's queueing, mean", "0 ms", |run| millis(Some(run.bulk_delay?.mean_ms))),
    ("Bulk TCP's queueing, p99", "0 ms", |run| millis(Some(run.bulk_delay?.p99_ms))),
    ("Ping under load, median", "0 ms", |run| millis(run.ping_loaded.median_ms)),
    ("Ping under load, p99", "0 ms", |run| millis(run.ping_loaded.p99_ms)),
    ("Pings lost", "0", |run| {
        Some(format!("{} of {}", run.ping_loaded.lost, run.ping_loaded.sent))
    }),
    ("Short transfers, mean", "", |run| millis(run.transfers.as_ref()?.mean_ms)),
    ("Short transfers, median", "", |run| millis(run.transfers.as_ref()?.median_ms)),
    ("Short transfers, p99", "", |run| millis(run.transfers.as_ref()?.p99_ms)),
    ("Short transfers unfinished", "0", |run| {
        run.transfers
            .as_ref()
            .map(|all| format!("{} of {}", all.started - all.finished, all.started))
    }),
];

impl Summary<'_> {
    /// The contest in words, or each of them if the runs differ.
    pub(super) fn contest(&self) -> String {
        let mut contests: Vec<_> = self.0.iter().map(Outcome::contest).collect();
        contests.dedup();
        contests.join("\n")
    }

    /// The figures that this contest has, with a column for each run.
    pub(super) fn figures(&self) -> Table {
        let names = self.0.iter().map(|run| run.name.as_str());
        let mut table = Table::new([""].into_iter().chain(names).chain(["ideal"]));
        for &(name, ideal, figure) in FIGURES {
            let cells = self.0.iter().map(figure);
            if cells.clone().any(|cell| cell.is_some()) {
                table
                    .row([name.into()].into_iter().chain(cells.map(or_dash)).chain([ideal.into()]));
            }
        }
        table
    }

    /// The figures by which a plan is compared with CAKE, with a row for each run.
    fn beside_cake(&self) -> Table {
        let mut table = Table::new([
            "Run",
            "Goodput, of the most",
            "Resent",
            "Bulk TCP's wait, mean",
            "p99",
            "Ping, median",
            "Idle ping",
        ]);
        for run in self.0 {
            let figures = [
                percent(Some(run.utilisation)),
                loss(run.resent),
                millis(run.bulk_delay.map(|delay| delay.mean_ms)),
                millis(run.bulk_delay.map(|delay| delay.p99_ms)),
                millis(run.ping_loaded.median_ms),
                millis(run.ping_idle.median_ms),
            ];
            table.row([run.name.clone()].into_iter().chain(figures.map(or_dash)));
        }
        table
    }

    pub(super) fn plans(&self) -> Table {
        report::plans(self.0.iter().map(|run| (&*run.name, [&run.nodes[..], &run.circuits])))
    }

    pub(super) fn machine_kept_up(&self) -> bool {
        self.0.iter().all(|run| !run.machine.bottleneck)
    }

    /// Whether the figures can be trusted, in a sentence or a few.
    pub(super) fn machine_verdict(&self) -> Vec<String> {
        if self.machine_kept_up() {
            return vec!["The machine kept up, so the shaper was the only bottleneck.".into()];
        }
        let warnings = self.0.iter().filter(|run| run.machine.bottleneck).map(|run| {
            let findings = run.machine.findings.join(";\n  ");
            format!("Warning: with {}, the machine was the bottleneck:\n  {findings}.", run.name)
        });
        warnings.chain(["Stop other work, or lower the rates, and run it again.".into()]).collect()
    }
}

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".into())
}

impl Outcome {
    fn contest(&self) -> String {
        let is_scalable = |flow: &FlowOutcome| flow.l4s && flow.kind != Kind::Udp;
        let count = |(kinds, name): (&[Kind], _)| {
            let count = self
                .flows
                .iter()
                .filter(|flow| kinds.contains(&flow.kind) && !is_scalable(flow))
                .count();
            (count > 0).then(|| format!("{count} {name}"))
        };
        let kinds = [
            (&[Kind::Reno, Kind::Sack][..], "Reno"),
            (&[Kind::Cubic], "CUBIC"),
            (&[Kind::Bbr], "BBR"),
            (&[Kind::Udp], "UDP"),
        ];
        let scalable = self.flows.iter().filter(|flow| is_scalable(flow)).count();
        let scalable = (scalable > 0).then(|| format!("{scalable} L4S"));
        let kinds: Vec<_> = kinds.into_iter().filter_map(count).chain(scalable).collect();
        let rtts = self.flows.iter().filter_map(|flow| flow.rtt_ms);
        let rtts = match rtts.clone().reduce(f64::min).zip(rtts.reduce(f64::max)) {
            Some((least, most)) if least < most => format!(", RTT {least}-{most} ms"),
            Some((only, _)) => format!(", RTT {only} ms"),
            None => String::new(),
        };
        format!(
            "{} on {}{rtts}.\nMeasured at the hosts for {} s, after {} s of warm-up.",
            kinds.join(" + "),
            report::rate(self.rate_bps as f64),
            self.measured_s,
            self.warm_up_s
        )
    }

    pub(super) fn group_table(&self) -> Table {
        let mut table =
            Table::new(["Flows", "Goodput", "Of share", "Lost", "Queueing, median", "p99"]);
        for group in &self.groups {
            table.row([
                group.name.clone(),
                report::rate(group.goodput_bps),
                or_dash(times(group.of_max_min)),
                or_dash(loss(group.loss)),
                or_dash(millis(group.delay.map(|delay| delay.median_ms))),
                or_dash(millis(group.delay.map(|delay| delay.p99_ms))),
            ]);
        }
        table
    }

    pub(super) fn flow_table(&self) -> Table {
        let fastest = self.flows.iter().map(|flow| flow.goodput_bps).fold(1.0, f64::max);
        let (unit, unit_name) = report::rate_unit(self.rate_bps as f64);
        let mut table =
            Table::new(["Flow", "Kind", "RTT", "Queueing", "Lost", unit_name, "Of share", ""]);
        for (index, flow) in self.flows.iter().enumerate() {
            table.row([
                (index + 1).to_string(),
                flow.label.clone(),
                or_dash(flow.rtt_ms.map(|rtt| format!("{} ms", (rtt * 10.0).round() / 10.0))),
                or_dash(millis(flow.delay_ms)),
                or_dash(percent(flow.loss)),
                format!("{:.2}", flow.goodput_bps / unit),
                or_dash(times(flow.multiple())),
                "■".repeat((flow.goodput_bps / fastest * BAR_WIDTH).round() as usize),
            ]);
        }
        table
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.contest())?;
        if self.0.iter().any(|run| run.discipline == CAKE) {
            return write!(f, "{}\n\n{}", self.beside_cake(), self.machine_verdict().join("\n"));
        }
        let plans = self.plans();
        if !plans.is_empty() {
            writeln!(f, "{plans}\n")?;
            if let Some(run) = self.0.first() {
                writeln!(f, "With {}:\n{}\n", run.name, run.group_table())?;
            }
        } else if let [only] = self.0 {
            writeln!(f, "{}\n", only.flow_table())?;
        }
        write!(f, "{}\n\n{}", self.figures(), self.machine_verdict().join("\n"))
    }
}
