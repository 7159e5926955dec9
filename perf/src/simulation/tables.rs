//! A comparison as tables.

use std::fmt;

use sim::{FlowOutcome, LinkOutcome, Outcome};

use super::Comparison;
use crate::report::{Table, figure, rate, rate_unit};

/// The terminal lists each flow only if they fit on a screen.
const MAX_FLOWS_LISTED: usize = 32;

fn percent(fraction: f64) -> String {
    format!("{:.2}%", fraction * 100.0)
}

fn index(value: Option<f64>) -> String {
    value.map_or("-".to_owned(), |value| format!("{value:.3}"))
}

fn millis(time: f64) -> String {
    format!("{time:.2} ms")
}

pub(super) fn link_name(link: &LinkOutcome) -> String {
    format!("{} → {}", link.from, link.to)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Comparison {
    pub(super) fn first(&self) -> &Outcome {
        &self.runs[0].1
    }

    pub(super) fn setting(&self) -> String {
        let Outcome { flows, links, warm_up_s, duration_s, seed, .. } = self.first();
        let (flows, links) = (counted(flows.len(), "flow"), counted(links.len(), "link"));
        format!("{flows} on {links}, measured from {warm_up_s} s to {duration_s} s, seed {seed}.")
    }

    pub(super) fn summary(&self) -> Table {
        let mut table = Table::new(["Run", "Jain's index", "RTT exponent", "Goodput"]);
        for (name, outcome) in &self.runs {
            let goodput = rate(outcome.flows.iter().map(|flow| flow.goodput_bps).sum());
            table.row([name, &index(Some(outcome.jain)), &index(outcome.rtt_exponent), &goodput]);
        }
        table
    }

    /// Each run's items, with those of the same place in the file together.
    fn side_by_side<'a, T: 'a>(
        &'a self,
        items: impl Fn(&'a Outcome) -> &'a [T] + Copy,
    ) -> impl Iterator<Item = (&'a String, &'a T)> {
        let most = self.runs.iter().map(|(_, outcome)| items(outcome).len()).max().unwrap_or(0);
        (0..most).flat_map(move |place| {
            self.runs.iter().filter_map(move |(name, run)| Some((name, items(run).get(place)?)))
        })
    }

    pub(super) fn links(&self) -> Table {
        let mut table = Table::new([
            "Link",
            "Run",
            "Utilisation",
            "Queue",
            "Mean delay",
            "p99 delay",
            "Dropped",
            "Marked",
        ]);
        for (name, link) in self.side_by_side(|outcome| &outcome.links) {
            table.row([
                link_name(link),
                name.clone(),
                index(Some(link.utilisation)),
                format!("{:.1}", link.queue_mean),
                millis(link.delay.delay_mean_ms),
                millis(link.delay.delay_p99_ms),
                percent(link.loss),
                percent(link.marks as f64 / link.arrivals.max(1) as f64),
            ]);
        }
        table
    }

    pub(super) fn groups(&self) -> Table {
        let mut table = Table::new([
            "Group",
            "Run",
            "Flows",
            "Goodput",
            "Of its share",
            "Jain",
            "Lost",
            "Mean delay",
            "p99 delay",
        ]);
        for (name, group) in self.side_by_side(|outcome| &outcome.groups) {
            table.row([
                group.name.clone(),
                name.clone(),
                group.flows.to_string(),
                rate(group.goodput_bps),
                index(group.of_max_min),
                index(group.jain),
                percent(group.loss),
                millis(group.delay.delay_mean_ms),
                millis(group.delay.delay_p99_ms),
            ]);
        }
        table
    }

    pub(super) fn plans(&self) -> Table {
        crate::report::plans(
            self.runs.iter().map(|(name, run)| (&**name, [&run.nodes[..], &run.circuits])),
        )
    }

    pub(super) fn transfers(&self) -> Table {
        let mut table =
            Table::new(["Short flows", "Run", "Completed", "Unfinished", "Mean", "Median", "p99"]);
        let groups = self.side_by_side(|outcome| &outcome.groups);
        for (name, group) in groups.filter(|(_, group)| group.completed + group.unfinished > 0) {
            let counts = [group.completed, group.unfinished].map(|count| count.to_string());
            let times =
                [group.completion_mean_ms, group.completion_p50_ms, group.completion_p99_ms];
            let times = times.map(|time| time.map_or("-".to_owned(), millis));
            table.row([group.name.clone(), name.clone()].into_iter().chain(counts).chain(times));
        }
        table
    }

    /// Whether every run has the same flows with the same shares, as cases need not.
    pub(super) fn same_flows(&self) -> bool {
        let key = |flow: &FlowOutcome| (flow.rtt_ms, flow.max_min_bps);
        let first = || self.first().flows.iter().map(key);
        self.runs.iter().all(|(_, outcome)| outcome.flows.iter().map(key).eq(first()))
    }

    /// Each flow's goodput in each run, if there are at most `most` flows.
    pub(super) fn flows(&self, most: usize) -> Option<Table> {
        let flows = &self.first().flows;
        if flows.len() > most || !self.same_flows() {
            return None;
        }
        let (unit, unit_name) = rate_unit(flows.iter().map(|f| f.max_min_bps).fold(0.0, f64::max));
        let share = format!("Share, {unit_name}");
        let names = self.runs.iter().map(|(name, _)| name.as_str());
        let mut table = Table::new(["Flow", "Group", "RTT", &share].into_iter().chain(names));
        for (place, flow) in flows.iter().enumerate() {
            let goodputs = self.runs.iter().map(|(_, outcome)| outcome.flows[place].goodput_bps);
            let rates = [flow.max_min_bps].into_iter().chain(goodputs);
            let about =
                [place.to_string(), flow.group.clone(), format!("{} ms", figure(flow.rtt_ms))];
            table.row(about.into_iter().chain(rates.map(|rate| format!("{:.3}", rate / unit))));
        }
        Some(table)
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}", self.first().title, self.setting())?;
        let tables = [self.plans(), self.groups(), self.transfers(), self.links(), self.summary()];
        let tables = self.flows(MAX_FLOWS_LISTED).into_iter().chain(tables);
        tables.filter(|table| !table.is_empty()).try_for_each(|table| write!(f, "\n\n{table}"))
    }
}
