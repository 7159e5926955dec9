//! Max-min shares, against cases worked out on paper.

use sim::Scenario;

use crate::{assert_near, one_link, parse};

#[track_caller]
fn assert_shares(scenario: &Scenario, megabits: &[f64]) {
    let shares = sim::max_min(scenario, scenario.warm_up, scenario.duration);
    assert_eq!(shares.len(), megabits.len());
    shares.iter().zip(megabits).for_each(|(share, due)| assert_near(*share, due * 1e6, 1e-3));
}

const TEN_MBIT: &str = "egress = { rate = '10Mbit' }";
const TCP: &str = "kind = 'sack', rtt = '40ms'";

#[test]
fn a_flow_held_back_elsewhere_leaves_its_share_to_the_others() {
    let scenario = parse(
        "duration = '1s'
        link = [{ from = 'a', to = 'b', egress.rate = '10Mbit' }, { from = 'b', to = 'c', egress.rate = '3Mbit' }]
        flow = [
            { path = ['a', 'b', 'c'], kind = 'sack', rtt = '9ms', count = 2 },
            { path = ['a', 'b'], kind = 'sack', rtt = '9ms' },
            { path = ['b', 'c'], kind = 'udp', rate = '9Mbit' },
        ]",
    );
    assert_shares(&scenario, &[1.0, 1.0, 8.0, 1.0]);
}

#[test]
fn demand_caps_a_share() {
    let flows = [
        "kind = 'udp', rate = '1Mbit'",
        "kind = 'udp', rate = '2Mbit', pattern = 'on-off', on = '1s', off = '3s'",
        "kind = 'sack', rtt = '79.2ms', window = 20",
        "kind = 'sack', rtt = '9ms', arrivals = 50, transfer = '10kB'",
        TCP,
    ];
    assert_shares(&one_link("duration = '1s'", TEN_MBIT, &flows), &[1.0, 0.5, 2.0, 4.0, 2.5]);
}

#[test]
fn shares_are_averaged_over_starts_and_stops() {
    let visitor = format!("{TCP}, start = '4s', stop = '6s'");
    let scenario = one_link("duration = '10s'\nwarm_up = '2s'", TEN_MBIT, &[TCP, &visitor]);
    assert_shares(&scenario, &[8.75, 1.25]);
}

#[test]
fn a_crowd_of_starts_does_not_blur_the_calm_around_it() {
    let crowd = format!("{TCP}, count = 999, start = ['5s', '5.001s']");
    let scenario = one_link("duration = '10s'", TEN_MBIT, &[TCP, &crowd]);
    assert_near(sim::max_min(&scenario, scenario.warm_up, scenario.duration)[0], 5.005e6, 1e-3);
}

#[test]
fn flows_that_the_key_joins_split_one_share_and_overhead_is_not_goodput() {
    let link = "egress = { rate = '12Mbit', flow = 'source', overhead = 200 }";
    let greedy = format!("{TCP}, count = 4, host = 'greedy'");
    let scenario = one_link("duration = '1s'", link, &[&greedy, TCP]);
    assert_shares(&scenario, &[1.25, 1.25, 1.25, 1.25, 5.0]);
}
