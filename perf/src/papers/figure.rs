//! Reads one figure out of an outcome, and judges it.

use aqm::Nanos;
use serde_json::Value;
use settings::Fault;
use sim::{Expectation, Outcome, Scenario};

use super::Figure;
use crate::report;

/// `scenario`, set to measure when `expectation` says, once it is clear that the figure exists.
pub(super) fn measuring(
    mut scenario: Scenario,
    expectation: &Expectation,
) -> Result<Scenario, Fault> {
    let (from, to) = expectation.window.unwrap_or((scenario.warm_up, scenario.duration));
    if to > scenario.duration {
        let cause = format!("the window ends at {to}, after the run");
        return Err(Fault::new(
            "window",
            cause,
            "raise `duration`, in the file or in this case's `set`",
        ));
    }
    // A run of no length has every field, and finds a misspelt one before the long runs start.
    (scenario.warm_up, scenario.duration) = (Nanos::ZERO, Nanos(1));
    measure(&sim::run(&scenario, |_| {}), expectation)?;
    (scenario.warm_up, scenario.duration) = (from, to);
    Ok(scenario)
}

/// `None` if the run gave the figure no value.
pub(super) fn measure(outcome: &Outcome, expectation: &Expectation) -> Result<Option<f64>, Fault> {
    let Expectation { metric, link, group, .. } = expectation;
    let whole = serde_json::to_value(outcome).expect("an outcome is plain data");
    let mut scope = &whole;
    if let Some(link) = link {
        scope = whole["links"].get(link).ok_or_else(|| {
            Fault::new(
                "link",
                format!("there is no link {link}"),
                "count the [[link]] tables from 0",
            )
        })?;
    }
    if let Some(group) = group {
        let groups = scope["groups"].as_array().map_or(&[][..], Vec::as_slice);
        scope = groups.iter().find(|known| known["name"] == **group).ok_or_else(|| {
            let names: Vec<_> = groups.iter().filter_map(|known| known["name"].as_str()).collect();
            let cause = format!("no flow here is called \"{group}\"");
            Fault::new("group", cause, settings::suggest(group, &names))
        })?;
    }
    let links = scope["links"].as_array().map_or(&[][..], Vec::as_slice);
    let holders =
        if metrics(scope).any(|name| name == metric) { std::slice::from_ref(scope) } else { links };
    if !holders.iter().flat_map(metrics).any(|name| name == metric) {
        let names: Vec<_> = [scope].into_iter().chain(links.first()).flat_map(metrics).collect();
        let cause = format!("there is no figure \"{metric}\" here");
        return Err(Fault::new("metric", cause, settings::suggest(metric, &names)));
    }
    let total: Option<f64> = holders.iter().map(|holder| holder[metric].as_f64()).sum();
    Ok(total.map(|total| total / holders.len() as f64))
}

fn metrics(object: &Value) -> impl Iterator<Item = &str> {
    let fields = object.as_object().into_iter().flatten();
    fields.filter(|(_, value)| value.is_number() || value.is_null()).map(|(name, _)| name.as_str())
}

impl Figure {
    /// `measure` gives this figure in the case of any name.
    pub(crate) fn new(
        case: &str,
        expectation: &Expectation,
        measure: impl Fn(&str) -> Option<f64>,
    ) -> Self {
        let Expectation { metric, min, max, below, above, .. } = expectation;
        let measured = measure(case);
        // No comparison holds of a figure that has no value.
        let value = measured.unwrap_or(f64::NAN);
        let rival = |name: &String| measure(name).unwrap_or(f64::NAN);
        let checks: Vec<_> = (min.iter().map(|min| value >= *min))
            .chain(max.iter().map(|max| value <= *max))
            .chain(below.iter().map(|name| value < rival(name)))
            .chain(above.iter().map(|name| value > rival(name)))
            .collect();
        let paper = expectation.paper.as_ref().map(|paper| match paper {
            toml::Value::Float(number) => stated(metric, *number),
            toml::Value::Integer(number) => stated(metric, *number as f64),
            other => other.as_str().map_or_else(|| other.to_string(), str::to_owned),
        });
        Self {
            case: case.to_owned(),
            figure: name(expectation),
            paper,
            reach: reach(expectation),
            measured,
            hit: (!checks.is_empty()).then(|| !checks.contains(&false)),
            note: expectation.note.clone(),
        }
    }

    pub(crate) fn measured_text(&self) -> String {
        match self.measured {
            None => "-".to_owned(),
            Some(value) if self.figure.split(' ').next().is_some_and(is_rate) => {
                report::rate(value)
            }
            Some(value) => report::figure(value),
        }
    }
}

fn is_rate(metric: &str) -> bool {
    metric.trim_end_matches(',').ends_with("_bps")
}

/// A number from the file, with no digits added.
fn stated(metric: &str, number: f64) -> String {
    if is_rate(metric) { report::rate(number) } else { number.to_string() }
}

fn name(expectation: &Expectation) -> String {
    let parts = [
        Some(expectation.metric.clone()),
        expectation.group.as_ref().map(|group| format!(" of {group}")),
        expectation.link.map(|link| format!(" at link {link}")),
        expectation
            .window
            .map(|(from, to)| format!(", {} to {} s", from.0 as f64 / 1e9, to.0 as f64 / 1e9)),
    ];
    parts.into_iter().flatten().collect()
}

fn reach(expectation: &Expectation) -> String {
    let number = |number| stated(&expectation.metric, number);
    let band = match (expectation.min, expectation.max) {
        (Some(min), Some(max)) => Some(format!("{} to {}", number(min), number(max))),
        (Some(min), None) => Some(format!("≥ {}", number(min))),
        (None, Some(max)) => Some(format!("≤ {}", number(max))),
        (None, None) => None,
    };
    let rivals = [("below", &expectation.below), ("above", &expectation.above)].into_iter();
    let rivals = rivals.filter(|(_, names)| !names.is_empty());
    let rivals = rivals.map(|(side, names)| format!("{side} {}", names.join(", ")));
    band.into_iter().chain(rivals).collect::<Vec<_>>().join("; ")
}
