//! What each flow is due.

use aqm::Link;

use super::Experiment;

/// Each flow's equal part of the link, as goodput.
pub(super) fn goodputs(experiment: &Experiment, link: &Link) -> Vec<Option<f64>> {
    let part = link.rate().0 as f64 / experiment.flows.len() as f64;
    let flows = experiment.flows.iter();
    flows
        .map(|flow| Some(part * f64::from(flow.payload()) / f64::from(link.charge(flow.size))))
        .collect()
}
