//! Reads one figure out of an outcome, and judges it.

use aqm::Nanos;
use serde_json::Value;
use settings::Fault;
use sim::{Expectation, Outcome, Scenario};

use super::Figure;
use crate::report;

/// How far a figure may be from its paper's, where the file does not say.
const TOLERANCE: f64 = 0.2;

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
        let names: Vec<_> =
            groups.iter().map(|known| known["name"].as_str().unwrap_or("")).collect();
        scope = &groups[find_group(group, &names)?];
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
        let Expectation { metric, min, max, below, above, times, enough, .. } = expectation;
        let measured = measure(case);
        // No comparison holds of a figure that has no value.
        let value = measured.unwrap_or(f64::NAN);
        let rival = |name: &String| measure(name).unwrap_or(f64::NAN) * times.unwrap_or(1.0);
        let is_enough = enough.is_some_and(|enough| value <= enough);
        let mut checks: Vec<_> = (min.iter().map(|min| value >= *min))
            .chain(max.iter().map(|max| value <= *max))
            .chain(below.iter().map(|name| is_enough || value < rival(name)))
            .chain(above.iter().map(|name| value > rival(name)))
            .collect();
        let band = default_band(expectation);
        checks.extend(band.map(|(min, max)| (min..=max).contains(&value)));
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

/// A paper's number is always judged. Where the file gives no band for it, this is the band.
fn default_band(expectation: &Expectation) -> Option<(f64, f64)> {
    let paper = expectation.paper.as_ref()?;
    let number = paper.as_float().or(paper.as_integer().map(|number| number as f64))?;
    let is_open = expectation.min.is_none() && expectation.max.is_none();
    is_open.then_some((number * (1.0 - TOLERANCE), number * (1.0 + TOLERANCE)))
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
        (None, None) => default_band(expectation)
            .map(|_| format!("within {:.0}% of the paper", TOLERANCE * 100.0)),
    };
    let times = expectation.times.map(|times| format!("{times} × ")).unwrap_or_default();
    let enough = expectation.enough.map(|enough| format!("or ≤ {}", number(enough)));
    let rivals = [("below", &expectation.below), ("above", &expectation.above)].into_iter();
    let rivals = rivals.filter(|(_, names)| !names.is_empty());
    let rivals = rivals.map(|(side, names)| format!("{side} {times}{}", names.join(", ")));
    band.into_iter().chain(rivals).chain(enough).collect::<Vec<_>>().join("; ")
}

/// The place among `names` of the `group` that a bound names.
pub(crate) fn find_group(group: &str, names: &[&str]) -> Result<usize, Fault> {
    names.iter().position(|name| *name == group).ok_or_else(|| {
        Fault::new(
            "group",
            format!("no flow here is called \"{group}\""),
            settings::suggest(group, names),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hit(keys: &str, own: f64) -> Option<bool> {
        let expectation = toml::from_str(&format!("metric = 'loss'\n{keys}")).unwrap();
        Figure::new("own", &expectation, |name| Some(if name == "own" { own } else { 10.0 })).hit
    }

    #[test]
    fn a_papers_number_is_always_judged() {
        assert_eq!([11.0, 271.0].map(|own| hit("paper = 10", own)), [Some(true), Some(false)]);
        assert_eq!(hit("paper = 10\nmax = 300", 271.0), Some(true));
        assert_eq!(hit("", 271.0), None);
    }

    #[test]
    fn a_rival_can_be_multiplied_and_a_low_figure_can_be_enough() {
        let keys = "below = ['rival']\ntimes = 1.5";
        assert_eq!([14.0, 16.0].map(|own| hit(keys, own)), [Some(true), Some(false)]);
        assert_eq!(hit(&format!("{keys}\nenough = 16"), 16.0), Some(true));
    }
}
