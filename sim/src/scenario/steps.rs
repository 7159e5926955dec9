//! A link's rate over the run: the `[[link.change]]` tables.

use aqm::{Medium, Nanos, Rate};
use settings::Fault;

use super::Link;
use super::file::{ChangeTable, within};
use super::network::LONGEST_RUN;

const MAX_CHANGES: usize = 10_000;

/// From this time on, a link has another rate.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// When.
    pub at: Nanos,
    /// `None` while the link is down.
    pub rate: Option<Rate>,
}

pub(super) fn resolve(tables: &[ChangeTable], link: &Link) -> Result<Vec<Step>, Fault> {
    within("change", tables.len(), 0..=MAX_CHANGES)?;
    let mut steps = Vec::new();
    for (index, table) in tables.iter().enumerate() {
        add(table, link, &mut steps).map_err(|fault| fault.below(format!("change[{index}]")))?;
    }
    Ok(steps)
}

fn add(table: &ChangeTable, link: &Link, steps: &mut Vec<Step>) -> Result<(), Fault> {
    let at = within("at", table.at, Nanos(1)..=LONGEST_RUN)?;
    if let Some(last) = steps.last().filter(|last| last.at >= at) {
        let cause =
            format!("the change at {at} is not after the last one, which ends at {}", last.at);
        return Err(Fault::new("at", cause, "list the changes in order of time, with no overlap"));
    }
    if table.rate.is_none() && table.down.is_none() {
        let cure = "add one such as rate = \"5Mbit\", or down = \"2s\"";
        return Err(Fault::new("at", "the change has neither `rate` nor `down`", cure));
    }
    let rate = table.rate.or(steps.last().and_then(|last| last.rate)).unwrap_or(link.rate);
    let checked = link.egress_at(rate).check(Medium::Ideal(rate));
    checked.map_err(|bad| Fault::new("rate", bad.cause, bad.cure))?;
    let down = table.down.map(|span| within("down", span, Nanos::from_micros(1)..=LONGEST_RUN));
    let down = down.transpose()?;
    steps.extend(down.map(|_| Step { at, rate: None }));
    steps.push(Step { at: at + down.unwrap_or_default(), rate: Some(rate) });
    Ok(())
}

impl Link {
    /// Its queue's settings once it has stepped to `rate`.
    pub fn egress_at(&self, rate: Rate) -> aqm::EgressConfig {
        let mut egress = self.egress.clone();
        egress.rate = Some(rate);
        egress
    }

    /// The highest rate that it has.
    pub(crate) fn top_rate(&self) -> Rate {
        self.steps.iter().filter_map(|step| step.rate).fold(self.rate, Rate::max)
    }

    /// Its mean rate from `from` to `to`, in bits a second.
    pub fn mean_rate(&self, from: Nanos, to: Nanos) -> f64 {
        let (mut since, mut rate, mut sum) = (from, self.rate.0 as f64, 0.0);
        for step in self.steps.iter().take_while(|step| step.at < to) {
            sum += rate * (step.at - since).0 as f64;
            (since, rate) = (step.at.max(from), step.rate.map_or(0.0, |rate| rate.0 as f64));
        }
        if since == from {
            rate
        } else {
            (sum + rate * (to - since).0 as f64) / (to - from).0 as f64
        }
    }
}
