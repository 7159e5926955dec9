//! Outcomes as an HTML report.

use std::path::Path;

use anyhow::{Context, Result};

use super::{FlowOutcome, Outcome, Summary};
use crate::report::{Page, Plot, rate_unit};

/// A starved flow is drawn here, since a logarithmic axis has no zero.
const MIN_MULTIPLE: f64 = 0.01;

impl Summary<'_> {
    /// The report.
    pub fn page(&self) -> Page {
        let mut page = Page::new(self.0.first().map_or("", |run| &run.title));
        page.text(&self.contest()).table(&self.figures());
        let plans = self.plans();
        if !plans.is_empty() {
            page.heading("Sites and circuits").table(&plans);
        }
        for line in self.machine_verdict() {
            if self.machine_kept_up() {
                page.text(&line)
            } else {
                page.warning(&line)
            };
        }

        page.heading("Who got what").text(
            "A flow's fair share is its max-min share: an equal part of the link, or all that it \
             asks for if that is less. Jain's index is 1 when every flow has its share.",
        );
        let jain = self.over_time("Fairness over time", "Jain's index", |run| &run.series.jain);
        page.plots([self.shares(), jain.y_reaches(1.0)]);

        page.heading("How long packets waited").text(
            "A discipline may let ping past the queue, so the bulk flows' own delay stands beside \
             it. That is the time from a sender's interface to the receiver's.",
        );
        let delays = [
            self.over_time("Bulk TCP's queueing delay", "One way (ms)", |run| {
                &run.series.bulk_delay_ms
            }),
            self.over_time("Ping under load", "Round trip (ms)", |run| &run.series.ping_ms),
        ];
        let series = self.0.iter().flat_map(|run| [&run.series.bulk_delay_ms, &run.series.ping_ms]);
        let longest = series.flatten().flatten().copied().fold(0.0, f64::max);
        page.plots(delays.map(|plot| plot.y_reaches(longest)));

        let rates = self.0.iter().flat_map(groups_over_time).flat_map(|(_, rates)| rates);
        let fastest = rates.fold(0.0, f64::max);
        let goodputs = self.0.iter().map(|run| goodputs(run, fastest));
        page.heading("The flows").plots(goodputs.chain([self.losses()]));
        for run in self.0 {
            page.folded_table(&format!("Flows by name, with {}", run.name), &run.group_table());
            page.folded_table(&format!("Every flow, with {}", run.name), &run.flow_table());
        }
        page
    }

    /// Writes the plot of each flow's goodput against its share, as SVG.
    pub fn save_main_plot(&self, path: &Path) -> Result<()> {
        std::fs::write(path, self.shares().svg())
            .with_context(|| format!("cannot write the plot to {}", path.display()))
    }

    fn shares(&self) -> Plot {
        let title = "Each flow's goodput, as a multiple of its fair share";
        let plot =
            self.by_flow(title, &format!("Times its share ({MIN_MULTIPLE}: or less)"), |flow| {
                Some(flow.multiple()?.max(MIN_MULTIPLE))
            });
        let flows = self.0.iter().map(|run| run.flows.len()).max().unwrap_or(0);
        plot.reference("fair share", [(-0.5, 1.0), (flows as f64 - 0.5, 1.0)]).log_y()
    }

    fn losses(&self) -> Plot {
        self.by_flow("Each flow's loss", "Packets lost (%)", |flow| Some(flow.loss? * 100.0))
    }

    fn by_flow(&self, title: &str, y_label: &str, value: fn(&FlowOutcome) -> Option<f64>) -> Plot {
        let plot =
            Plot::new(title, "Flows of each kind, from the shortest RTT to the longest", y_label);
        let fullest = self.0.iter().max_by_key(|run| run.flows.len());
        let names = fullest.into_iter().flat_map(groups).flatten().map(|(_, flow)| &flow.group);
        self.0.iter().fold(plot.categories(names), |plot, run| {
            let flows = groups(run).into_iter().flatten().enumerate();
            plot.scatter(
                &run.name,
                flows.filter_map(|(x, (_, flow))| Some((x as f64, value(flow)?))),
            )
        })
    }

    fn over_time(
        &self,
        title: &str,
        y_label: &str,
        series: fn(&Outcome) -> &[Option<f64>],
    ) -> Plot {
        let plot = timeline(title, y_label, self.0.first().map_or(0.0, |run| run.warm_up_s));
        self.0.iter().fold(plot, |plot, run| {
            let values = series(run).iter().map(|value| value.unwrap_or(f64::NAN));
            plot.line(&run.name, times(run).zip(values))
        })
    }
}

/// The flows with their indices, by group in order of first use, and then by RTT.
fn groups(run: &Outcome) -> Vec<Vec<(usize, &FlowOutcome)>> {
    let mut groups: Vec<Vec<(usize, &FlowOutcome)>> = Vec::new();
    for (index, flow) in run.flows.iter().enumerate() {
        match groups.iter_mut().find(|group| group[0].1.group == flow.group) {
            Some(group) => group.push((index, flow)),
            None => groups.push(vec![(index, flow)]),
        }
    }
    let rtt = |flow: &FlowOutcome| flow.rtt_ms.unwrap_or(0.0);
    groups.iter_mut().for_each(|group| group.sort_by(|a, b| rtt(a.1).total_cmp(&rtt(b.1))));
    groups
}

fn timeline(title: &str, y_label: &str, warm_up_s: f64) -> Plot {
    Plot::new(title, "Time (s)", y_label).shade_until(warm_up_s, "warm-up")
}

/// The middle of each step.
fn times(run: &Outcome) -> impl Iterator<Item = f64> {
    (0..run.series.jain.len()).map(|step| (step as f64 + 0.5) * run.series.step_s)
}

/// Each group's name, and its flows' mean goodput in each step.
fn groups_over_time(run: &Outcome) -> impl Iterator<Item = (&str, Vec<f64>)> {
    groups(run).into_iter().map(|group| {
        let mean = |step: usize| {
            let rates = group.iter().map(|&(index, _)| run.series.goodput_bps[index][step]);
            rates.sum::<f64>() / group.len() as f64
        };
        (group[0].1.group.as_str(), (0..run.series.jain.len()).map(mean).collect())
    })
}

fn goodputs(run: &Outcome, top_bps: f64) -> Plot {
    let (unit, unit_name) = rate_unit(top_bps);
    let title = format!("With {}: the mean goodput of a flow of each kind", run.name);
    let plot = timeline(&title, unit_name, run.warm_up_s).y_reaches(top_bps / unit);
    groups_over_time(run).fold(plot, |plot, (name, rates)| {
        plot.line(name, times(run).zip(rates.iter().map(|rate| rate / unit)))
    })
}
