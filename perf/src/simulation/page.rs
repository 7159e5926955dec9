//! A comparison as an HTML report.

use sim::{FlowOutcome, LinkSeries, Outcome};

use super::Comparison;
use super::tables::link_name;
use crate::report::{Page, Plot, rate_unit};

const MAX_FLOWS_LISTED: usize = 1000;
const MAX_LINKS_PLOTTED: usize = 12;
const MAX_GROUPS_PLOTTED: usize = 12;

impl Comparison {
    /// The report. Like the outcomes, it depends on nothing but the scenarios.
    pub fn page(&self) -> Page {
        let mut page = Page::new(&self.first().title);
        page.text(&self.setting()).table(&self.summary());
        page.text(
            "Jain's index is 1 when every flow has its max-min share. Goodput goes as RTT to the \
             minus exponent, so 0 means that distance costs nothing.",
        );
        let jain = over_time(self, "Fairness over time", "Jain's index", |_, outcome| {
            outcome.series.jain.iter().map(|jain| jain.unwrap_or(f64::NAN)).collect()
        });
        page.plots([goodput_plot(self), jain.y_reaches(1.0)]);

        let plans = self.plans();
        if !plans.is_empty() {
            page.heading("Sites and circuits").table(&plans);
        }
        page.heading("Links").table(&self.links());
        for link in self.busiest_links() {
            page.heading(&format!("Link {}", link_name(&self.first().links[link])));
            page.plots(link_plots(self, link).into_iter().chain(self.parameter_plots(link)));
        }

        page.heading("Flows").table(&self.groups());
        if !self.transfers().is_empty() {
            page.table(&self.transfers());
        }
        if self.first().groups.len() > 1 {
            page.plots(self.runs.iter().map(|(name, outcome)| groups_plot(name, outcome)));
        }
        if let Some(flows) = self.flows(MAX_FLOWS_LISTED) {
            page.folded_table("Each flow's goodput", &flows);
        }
        page
    }

    /// In file order.
    fn busiest_links(&self) -> Vec<usize> {
        let links = &self.first().links;
        let mut chosen: Vec<_> = (0..links.len()).collect();
        chosen.sort_by(|&a, &b| links[b].utilisation.total_cmp(&links[a].utilisation));
        chosen.truncate(MAX_LINKS_PLOTTED);
        chosen.sort_unstable();
        chosen
    }

    /// One plot a run, since each discipline's parameter has a scale of its own.
    fn parameter_plots(&self, link: usize) -> impl Iterator<Item = Plot> {
        self.runs.iter().filter_map(move |(name, outcome)| {
            let series = outcome.series.links.get(link)?;
            let parameter = series.parameter_name?;
            let title = format!("Adapted parameter of {name}: {parameter}");
            let plot = over_time(self, &title, parameter, |run, _| {
                if run == name { series.parameter.clone() } else { Vec::new() }
            });
            let least = series.parameter.iter().copied().fold(f64::INFINITY, f64::min);
            let wide = least > 0.0 && series.parameter.iter().any(|value| *value > 20.0 * least);
            Some(if wide { plot.log_y() } else { plot })
        })
    }
}

fn time_plot(title: &str, unit: &str, outcome: &Outcome) -> Plot {
    Plot::new(title, "Time (s)", unit).shade_until(outcome.warm_up_s, "warm-up")
}

/// A line for each run.
fn over_time(
    comparison: &Comparison,
    title: &str,
    unit: &str,
    values: impl Fn(&str, &Outcome) -> Vec<f64>,
) -> Plot {
    comparison.runs.iter().fold(time_plot(title, unit, comparison.first()), |plot, (name, run)| {
        plot.line(name, run.series.time_s.iter().copied().zip(values(name, run)))
    })
}

/// The queue, the drop rate, the mark rate and the utilisation of one link.
pub(crate) fn link_plots(comparison: &Comparison, link: usize) -> [Plot; 4] {
    let plot = |title, unit, scale: f64, field: fn(&LinkSeries) -> &[f64]| {
        over_time(comparison, title, unit, |_, outcome| {
            let values = outcome.series.links.get(link).map_or(&[][..], field);
            values.iter().map(|value| value * scale).collect()
        })
    };
    let marked = |outcome: &Outcome| outcome.links.get(link).is_some_and(|link| link.marks > 0);
    let any_marks = comparison.runs.iter().any(|(_, outcome)| marked(outcome));
    let marking: fn(&LinkSeries) -> &[f64] = if any_marks { |link| &link.marking } else { |_| &[] };
    [
        plot("Queue", "Packets", 1.0, |link| &link.queue_mean),
        plot("Drop rate", "% of arrivals", 100.0, |link| &link.loss),
        plot("Mark rate", "% of arrivals", 100.0, marking),
        plot("Utilisation", "% of the link", 100.0, |link| &link.utilisation).y_reaches(100.0),
    ]
}

/// Each flow's goodput against its RTT, or against its number if they all have the same RTT.
pub(crate) fn goodput_plot(comparison: &Comparison) -> Plot {
    let flows = &comparison.first().flows;
    let all = || comparison.runs.iter().flat_map(|(_, outcome)| &outcome.flows);
    let (unit, unit_name) = rate_unit(all().map(|flow| flow.goodput_bps).fold(0.0, f64::max));
    let by_rtt = flows.iter().any(|flow| flow.rtt_ms != flows[0].rtt_ms);
    let one_share = all().all(|flow| (flow.max_min_bps / flows[0].max_min_bps - 1.0).abs() < 1e-3);
    // Where shares differ, only the ratio to each flow's own can show the bias.
    let y_label = if one_share {
        format!("Goodput ({unit_name})")
    } else {
        "Goodput over max-min share".into()
    };
    let point = |(place, flow): (usize, &FlowOutcome)| {
        let x = if by_rtt { flow.rtt_ms } else { place as f64 };
        (x, flow.goodput_bps / if one_share { unit } else { flow.max_min_bps })
    };
    let mut plot = match by_rtt {
        true => Plot::new("Rate against RTT", "RTT (ms)", &y_label),
        false => Plot::new("Rate of each flow", "Flow", &y_label),
    };
    for (name, outcome) in &comparison.runs {
        plot = plot.scatter(name, outcome.flows.iter().enumerate().map(point));
    }
    let share = if one_share { flows[0].max_min_bps / unit } else { 1.0 };
    let widest = flows.iter().enumerate().map(|flow| point(flow).0).fold(1e-3, f64::max);
    plot.reference("max-min share", [(0.0, share), (widest, share)])
}

fn groups_plot(name: &str, outcome: &Outcome) -> Plot {
    let most = outcome.groups.iter().map(|group| group.goodput_bps).fold(0.0, f64::max);
    let (unit, unit_name) = rate_unit(most);
    let plot = time_plot(&format!("Goodput of each group under {name}"), unit_name, outcome);
    let groups = outcome.groups.iter().zip(&outcome.series.groups).take(MAX_GROUPS_PLOTTED);
    groups.fold(plot, |plot, (group, series)| {
        let rates = series.goodput_bps.iter().map(|rate| rate / unit);
        plot.line(&group.name, outcome.series.time_s.iter().copied().zip(rates))
    })
}
