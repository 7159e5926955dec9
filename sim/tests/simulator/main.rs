//! The simulator through its public interface.

mod refusals;
mod shares;
mod traffic;

use sim::{Changes, Outcome, Scenario, Source};

/// A scenario on one link from a to b. Each of `flows` is a table's keys, without its path.
fn one_link(top: &str, link: &str, flows: &[&str]) -> Scenario {
    let flows: Vec<_> =
        flows.iter().map(|keys| format!("{{ path = ['a', 'b'], {keys} }}")).collect();
    parse(&format!(
        "{top}\nlink = [{{ from = 'a', to = 'b', {link} }}]\nflow = [{}]",
        flows.join(", ")
    ))
}

fn parse(text: &str) -> Scenario {
    let scenario = Source::new("test.toml", text).scenario(&Changes::default());
    scenario.unwrap_or_else(|error| panic!("{error}"))
}

fn run(scenario: &Scenario) -> Outcome {
    sim::run(scenario, |_| {})
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured} is not near {expected}");
}
