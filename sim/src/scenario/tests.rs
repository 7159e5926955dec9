//! Edited scenario files.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::{Changes, Source};

const FILES: &[&str] = &[
    include_str!("../../../configs/scenarios/one-link.toml"),
    include_str!("../../../configs/scenarios/choke-flood.toml"),
    include_str!("../../../configs/scenarios/lab/short.toml"),
    include_str!("../../../configs/scenarios/lab/disguises.toml"),
];
const VALUES: &[&str] = &[
    "0",
    "1",
    "-1",
    "1e300",
    "65535",
    "4294967295",
    "9223372036854775807",
    "''",
    "'a'",
    "'0s'",
    "'1ns'",
    "'5000000h'",
    "'0bit'",
    "'1.6T'",
    "'0B'",
    "'16GB'",
    "[]",
    "['a']",
    "['a', 'a']",
    "['9s', '1s']",
    "[0, 0]",
    "{}",
    "true",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// Whole values are swapped, since that leaves valid TOML and so reaches the checks.
    #[test]
    fn fuzz_an_edited_scenario_is_read_or_refused_with_a_cure(
        file in select(FILES),
        edits in prop::collection::vec((any::<Index>(), prop::option::weighted(0.8, select(VALUES))), 1..3),
        for_lab: bool,
    ) {
        let mut lines: Vec<_> =
            file.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(str::to_owned).collect();
        for (place, value) in edits {
            let line = place.get_mut(&mut lines);
            let edited = line.split_once('=').zip(value).map(|((key, _), value)| format!("{key}= {value}"));
            *line = edited.unwrap_or_default();
        }
        let source = Source::new("edited.toml", lines.join("\n"));
        let case = source.cases().ok().and_then(|cases| Some(cases.first()?.changes()));
        match source.scenario(&Changes { for_lab, ..case.unwrap_or_default() }) {
            Ok(scenario) => prop_assert!(!scenario.work().is_nan() && scenario.warm_up < scenario.duration),
            Err(error) => prop_assert!(!error.cause().is_empty() && !error.cure().is_empty()),
        }
    }
}
