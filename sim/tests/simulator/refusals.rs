//! Bad files, and changes to good ones.

use aqm::{DisciplineName, Nanos, Rate};
use sim::{Changes, Source};

const GOOD: &str = "duration = '10s'
[[link]]
from = 'a'
to = 'b'
delay = '10ms'
[link.egress]
rate = '10Mbit'
[[flow]]
path = ['a', 'b']
kind = 'sack'
rtt = '40ms'
";

#[test]
fn each_mistake_is_refused_with_its_line_and_cause() {
    let last = "rtt = '40ms'";
    for (right, wrong, line, cause) in [
        ("['a', 'b']", "['b', 'a']", 9, "no link from \"b\" to \"a\""),
        ("['a', 'b']", "['a']", 9, "crosses 0 links"),
        ("'40ms'", "'9ms'", 11, "below its links' delay"),
        ("'40ms'", "['40ms', '20ms']", 11, "runs backwards"),
        ("'40ms'", "40", 11, "no unit"),
        ("'sack'", "'bbr'", 10, "no BBR"),
        ("'sack'", "'udp'", 10, "needs `rate`"),
        ("'10s'", "'100000s'", 1, "out of range"),
        ("'10s'", "'10s'\nwarm_up = '10s'", 2, "leaves nothing"),
        ("to = 'b'", "to = 'a'", 4, "to itself"),
        ("delay = '10ms'", "loss = 1.5", 5, "out of range"),
        ("rate = '10Mbit'", "", 6, "no rate"),
        ("'10Mbit'", "'10Mbit'\nmay.list = 1", 8, "out of range"),
        (
            "'10Mbit'",
            "'1000Gbit'\n[[flow]]\npath = ['a', 'b']\nkind = 'cubic'\nsize = 40",
            1,
            "the limit is",
        ),
        (last, "count = 100001", 11, "out of range"),
        (last, "rate = '1Mbit'", 11, "means nothing"),
        (last, "start = '10s'", 11, "the run ends"),
        (last, "start = '2s'\nstop = '1s'", 12, "stops at"),
        (last, "arrivals = 5", 11, "need `transfer`"),
        (last, "name = \"\\u001b[2J\"", 11, "not a usable name"),
        (
            last,
            "[[case]]\nname = 'x'\nexpect = [{ metric = 'jain', below = ['y'] }]",
            13,
            "no case",
        ),
    ] {
        let source = Source::new("bad.toml", GOOD.replace(right, wrong));
        let error = source.scenario(&Changes::default()).expect_err(wrong).to_string();
        assert!(
            error.starts_with(&format!("bad.toml:{line}: ")) && error.contains(cause),
            "{error}"
        );
    }
}

#[test]
fn changes_reach_their_keys_and_pass_fixed_links_by() {
    let access = "[[link]]\nfrom = 'c'\nto = 'a'\nfixed = true\negress = { rate = '1Gbit', discipline = 'droptail' }";
    let source = Source::new("good.toml", format!("{GOOD}{access}"));
    let mut changes = Changes { discipline: Some(DisciplineName::Red), ..Changes::default() };
    for (key, value) in
        [("egress.rate", "2Mbit"), ("flow.sack.count", "3"), ("link.1.delay", "1ms")]
    {
        changes.assign(key, value);
    }
    let scenario = source.scenario(&changes).unwrap();
    let links: Vec<_> =
        scenario.links.iter().map(|link| (link.rate, link.egress.discipline())).collect();
    let expected =
        [(Rate(2_000_000), DisciplineName::Red), (Rate(1_000_000_000), DisciplineName::DropTail)];
    assert_eq!(links, expected);
    assert_eq!((scenario.flows.len(), scenario.links[1].delay), (3, Nanos::from_millis(1)));

    changes.assign("flow.7.count", "1");
    assert!(source.scenario(&changes).unwrap_err().to_string().contains("nothing to set"));
}
