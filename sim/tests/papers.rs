//! Short runs of the MLC, CC, CHOKe and FI-RED experiments, with bounds that a broken one fails.

use std::path::Path;

use sim::{Outcome, Source};

/// Runs a shipped scenario's case, measured over the last two thirds of `seconds`.
fn run(scenario: &str, case: &str, seconds: u32) -> Outcome {
    let path = format!("{}/../configs/scenarios/{scenario}.toml", env!("CARGO_MANIFEST_DIR"));
    let source = Source::read(Path::new(&path)).unwrap();
    let mut changes = source.cases().unwrap().iter().find(|it| it.name == case).unwrap().changes();
    changes.assign("duration", &format!("{seconds}s"));
    changes.assign("warm_up", &format!("{}s", seconds / 3));
    sim::run(&source.scenario(&changes).unwrap(), |_| {})
}

fn flood_share(outcome: &Outcome) -> f64 {
    outcome.links[0].groups.iter().find(|group| group.name == "udp").unwrap().share
}

#[test]
fn choke_holds_a_flood_to_a_quarter_where_red_gives_it_the_link() {
    let [red, choke] = ["RED", "CHOKe"].map(|case| flood_share(&run("choke-flood", case, 120)));
    assert!(red > 0.95 && (0.21..0.29).contains(&choke), "{red} and {choke}");
}

#[test]
fn five_floods_need_more_than_one_candidate() {
    let [basic, adjusting] = ["1 candidate, 2Mbit", "Self-adjusting, 2Mbit"]
        .map(|case| flood_share(&run("choke-many-floods", case, 60)));
    assert!(basic > 0.9 && adjusting < 0.2, "{basic} and {adjusting}");
}

#[test]
fn fi_red_is_fairer_than_red_in_tandem() {
    let [red, fi_red] = ["RED", "FI-RED"]
        .map(|case| run("fi-red-3-routers", case, 300).links[1].jain_equal.unwrap());
    assert!((0.75..0.84).contains(&red) && fi_red > 0.88, "{red} and {fi_red}");
}

#[test]
fn index_two_takes_the_rtt_exponent_from_one_to_two_thirds() {
    for (case, expected) in [("RED", 0.85..1.15), ("MLC-2", 0.55..0.8), ("CC-2", 0.55..0.8)] {
        let outcome = run("one-link", case, 120);
        let (exponent, used) = (outcome.rtt_exponent.unwrap(), outcome.links[0].utilisation);
        assert!(expected.contains(&exponent) && used > 0.93, "{case}: {exponent} at {used}");
    }
}

#[test]
fn a_high_index_nears_max_min_across_three_links() {
    for case in ["MLC-9", "CC-9", "CC-5, labelled at c1"] {
        let jain = run("three-links", case, 300).jain;
        assert!(jain > 0.92, "{case}: {jain}");
    }
}
