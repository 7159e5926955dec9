//! Variants of a scenario, and the figures that they should reach.

use aqm::{DisciplineName, Nanos};
use serde::Deserialize;
use settings::Fault;

use super::Changes;
use super::file::{check_name, within};

/// A `[[case]]` table: a named variant of the scenario.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Case {
    /// Its name, which no other case in the file has.
    pub name: String,
    discipline: Option<DisciplineName>,
    #[serde(default)]
    set: toml::Table,
    /// What it should show.
    #[serde(default)]
    pub expect: Vec<Expectation>,
}

/// One figure of a case.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Expectation {
    /// A field of the JSON.
    pub metric: String,
    /// The link whose field it is, by its place in the file.
    pub link: Option<usize>,
    /// The group of flows whose field it is.
    pub group: Option<String>,
    /// When to measure, instead of from `warm_up` to `duration`.
    pub window: Option<(Nanos, Nanos)>,
    /// The paper's figure: a number or a few words.
    pub paper: Option<toml::Value>,
    /// The least that counts as a hit.
    pub min: Option<f64>,
    /// The most that counts as a hit.
    pub max: Option<f64>,
    /// Cases that this one must be below, on the same figure.
    #[serde(default)]
    pub below: Vec<String>,
    /// Cases that this one must be above.
    #[serde(default)]
    pub above: Vec<String>,
    /// What those cases' figures are multiplied by first.
    pub times: Option<f64>,
    /// A figure this low need not be below them.
    pub enough: Option<f64>,
    /// A remark for the table, such as the cause of a miss.
    pub note: Option<String>,
}

impl Case {
    /// How the case differs from the file.
    pub fn changes(&self) -> Changes {
        let mut changes = Changes { discipline: self.discipline, ..Changes::default() };
        self.set.iter().for_each(|(key, value)| changes.add(key, value));
        changes
    }
}

pub(super) fn check(cases: &[Case]) -> Result<(), Fault> {
    for (index, case) in cases.iter().enumerate() {
        let place = format!("case[{index}]");
        check_name("name", &case.name).map_err(|fault| fault.below(&place))?;
        if cases[..index].iter().any(|earlier| earlier.name == case.name) {
            let cause = format!("there is already a case called \"{}\"", case.name);
            return Err(Fault::new("name", cause, "rename one").below(place));
        }
        for (row, expectation) in case.expect.iter().enumerate() {
            let checked = expectation.check(cases);
            checked.map_err(|fault| fault.below(format!("{place}.expect[{row}]")))?;
        }
    }
    Ok(())
}

impl Expectation {
    fn check(&self, cases: &[Case]) -> Result<(), Fault> {
        if self.min.zip(self.max).is_some_and(|(min, max)| min > max) {
            return Err(Fault::new("min", "`min` is above `max`", "swap them"));
        }
        if self.window.is_some_and(|(from, to)| from >= to) {
            return Err(Fault::new("window", "the window is empty", "put the earlier time first"));
        }
        if let Some(times) = self.times {
            within("times", times, 0.001..=1000.0)?;
        }
        let has_rivals = !self.below.is_empty() || !self.above.is_empty();
        for (key, is_idle) in [
            ("times", self.times.is_some() && !has_rivals),
            ("enough", self.enough.is_some() && self.below.is_empty()),
        ] {
            if is_idle {
                let cause = format!("`{key}` has no case to compare with");
                return Err(Fault::new(key, cause, "name one in `below`, or remove it"));
            }
        }
        let names: Vec<_> = cases.iter().map(|case| case.name.as_str()).collect();
        for (key, rivals) in [("below", &self.below), ("above", &self.above)] {
            if let Some(rival) = rivals.iter().find(|rival| !names.contains(&rival.as_str())) {
                let cause = format!("there is no case called \"{rival}\"");
                return Err(Fault::new(key, cause, settings::suggest(rival, &names)));
            }
        }
        Ok(())
    }
}
