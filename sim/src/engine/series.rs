//! Records the time series.

use aqm::{Nanos, Value};

use super::network::Network;
use super::port::Reading;
use super::report::jain_against;
use crate::fairness::Claims;
use crate::{GroupSeries, LinkSeries, Scenario, Series};

pub(super) struct Recorder<'a> {
    scenario: &'a Scenario,
    claims: Claims<'a>,
    series: Series,
    /// When the last step started and ended, and its max-min shares.
    step: (Nanos, Nanos),
    shares: Vec<f64>,
    /// The totals when it ended.
    readings: Vec<Reading>,
    delivered: Vec<u64>,
}

/// Five digits are plenty for a plot, and keep the JSON short.
fn rounded(value: f64) -> f64 {
    format!("{value:.4e}").parse().unwrap_or(value)
}

impl<'a> Recorder<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let series = Series {
            links: vec![LinkSeries::default(); scenario.links.len()],
            groups: vec![GroupSeries::default(); scenario.groups.len()],
            ..Series::default()
        };
        Self {
            scenario,
            claims: Claims::new(scenario),
            series,
            step: (Nanos::ZERO, Nanos::ZERO),
            shares: Vec::new(),
            readings: vec![Reading::default(); scenario.links.len()],
            delivered: vec![0; scenario.flows.len()],
        }
    }

    pub fn sample(&mut self, network: &Network<'_>, now: Nanos) {
        let (earlier, start) = self.step;
        if self.shares.is_empty() || self.claims.changes(earlier, now).next().is_some() {
            self.shares = self.claims.mean_shares(start, now);
        }
        self.step = (start, now);
        self.series.time_s.push(now.0 as f64 / 1e9);
        self.sample_flows(network, (now - start).as_secs_f64());
        self.sample_links(network);
    }

    fn sample_flows(&mut self, network: &Network<'_>, seconds: f64) {
        let mut totals = vec![0.0; self.scenario.groups.len()];
        let mut rates = Vec::with_capacity(self.delivered.len());
        let flows = self.scenario.flows.iter().zip(&network.routes);
        for ((flow, route), before) in flows.zip(&mut self.delivered) {
            let rate = (route.delivered_bytes - *before) as f64 * 8.0 / seconds;
            *before = route.delivered_bytes;
            totals[flow.group] += rate;
            rates.push(rate);
        }
        let jain = jain_against(self.scenario, &self.shares, rates.into_iter().enumerate());
        self.series.jain.push(jain.map(rounded));
        for (group, total) in self.series.groups.iter_mut().zip(totals) {
            group.goodput_bps.push(rounded(total));
        }
    }

    fn sample_links(&mut self, network: &Network<'_>) {
        let links = self.series.links.iter_mut().zip(&mut self.readings);
        for (((series, before), port), link) in links.zip(&network.ports).zip(&self.scenario.links)
        {
            let usage = port.usage_since(link, before);
            *before = port.reading();
            series.utilisation.push(rounded(usage.utilisation));
            series.queue_mean.push(rounded(usage.queue_mean));
            series.delay_mean_ms.push(rounded(usage.delay_mean_ms));
            series.loss.push(rounded(usage.loss));
            series.marking.push(rounded(usage.marking));
            if let Some((name, Value::Number(value))) = port.egress.parameters().iter().next() {
                series.parameter_name = Some(name);
                series.parameter.push(rounded(value));
            }
        }
    }

    pub fn finish(self) -> Series {
        self.series
    }
}
