//! The senders and the queue, against theory.

use crate::{assert_near, one_link, parse, run};

fn droptail(rate: &str, limit: u32) -> String {
    format!("egress = {{ rate = '{rate}', limit = {limit}, discipline = 'droptail' }}")
}

/// One flow's mean window in packets, on a fast link with random loss and an RTT of 100 ms.
fn window_under_loss(keys: &str, loss: f64) -> f64 {
    let link = format!("loss = {loss}, {}", droptail("200Mbit", 5000));
    let flow = format!("rtt = '100ms', {keys}");
    let outcome = run(&one_link("duration = '2100s'\nwarm_up = '100s'", &link, &[&flow]));
    outcome.flows[0].goodput_bps * 0.1 / 8000.0
}

#[test]
fn random_loss_gives_the_square_root_law() {
    for kind in ["reno", "newreno", "sack"] {
        for loss in [0.0005, 0.002, 0.01] {
            let window = window_under_loss(&format!("kind = '{kind}'"), loss);
            println!("{kind} at {loss}: {:.3} of the law", window / (1.5 / loss).sqrt());
            assert_near(window, (1.5 / loss).sqrt(), 0.2);
        }
    }
}

#[test]
fn aimd_follows_its_own_square_root_law() {
    let (a, b, loss) = (3.0, 0.8, 0.002_f64);
    let window = window_under_loss(&format!("kind = 'aimd', increase = {a}, decrease = {b}"), loss);
    assert_near(window, (a * (1.0 + b) / (2.0 * (1.0 - b) * loss)).sqrt(), 0.2);
}

#[test]
fn cubic_follows_the_response_function_of_its_rfc() {
    // Section 5.1 gives these for periodic loss. Random loss always does somewhat better.
    for (loss, periodic) in [(1e-2, 12.0), (1e-3, 38.0), (1e-4, 187.0)] {
        let ratio = window_under_loss("kind = 'cubic'", loss) / periodic;
        assert!((0.85..1.4).contains(&ratio), "{ratio} at {loss}");
    }
}

#[test]
fn a_capped_window_sets_the_rate() {
    for kind in ["reno", "newreno", "sack", "cubic"] {
        let flow = format!("kind = '{kind}', rtt = '50ms', window = 10");
        let top = "duration = '20s'\nwarm_up = '2s'";
        let outcome = run(&one_link(top, &droptail("100Mbit", 100), &[&flow]));
        assert_near(outcome.flows[0].goodput_bps, 10.0 * 8000.0 / 0.05, 0.01);
    }
}

#[test]
fn jitter_never_reorders_a_flow() {
    let flow = "kind = 'reno', rtt = '50ms', window = 30, jitter = '40ms'";
    let outcome = run(&one_link("duration = '20s'", &droptail("100Mbit", 100), &[flow]));
    // Reordering would bring retransmissions, which the link carries and goodput leaves out.
    assert_near(outcome.flows[0].goodput_bps, outcome.links[0].flows[0].throughput_bps, 0.005);
}

#[test]
fn marks_slow_a_sender_without_loss() {
    for kind in ["reno", "newreno", "sack", "cubic"] {
        let flow = format!("kind = '{kind}', rtt = '40ms', count = 4, ecn = true");
        let link = "egress = { rate = '10Mbit', limit = 300, discipline = 'red' }";
        let outcome = run(&one_link("duration = '60s'\nwarm_up = '20s'", link, &[&flow]));
        let link = &outcome.links[0];
        assert!(link.marks > 20 && link.drops == 0, "{kind}: {} and {}", link.marks, link.drops);
        assert!(link.utilisation > 0.9 && link.queue_mean < 75.0, "{kind}: {}", link.queue_mean);
    }
}

#[test]
fn poisson_arrivals_wait_as_queueing_theory_says() {
    // At a load of 0.8 and 0.8 ms a packet, M/D/1 waits 1.6 ms, and M/M/1 twice that.
    for (sizes, wait) in [("constant", 1.6), ("exponential", 3.2)] {
        let flow = format!("kind = 'udp', rate = '8Mbit', pattern = 'poisson', sizes = '{sizes}'");
        let outcome = run(&one_link("duration = '600s'", &droptail("10Mbit", 1000), &[&flow]));
        let link = &outcome.links[0];
        assert_near(link.utilisation, 0.8, 0.01);
        // A thousand packets a second, so by Little's law the queue is the wait in milliseconds.
        for measured in [link.delay.delay_mean_ms, outcome.flows[0].delay_mean_ms, link.queue_mean]
        {
            assert_near(measured, wait, 0.07);
        }
    }
}

#[test]
fn flows_keep_to_their_schedules() {
    let flows = [
        "kind = 'udp', rate = '2Mbit', pattern = 'on-off', on = '10ms', off = '30ms'",
        "kind = 'udp', rate = '1Mbit', start = '100s', stop = '150s'",
        "kind = 'cubic', rtt = '80ms', window = 10, start = '50s', stop = '150s'",
    ];
    let outcome = run(&one_link("duration = '200s'", &droptail("100Mbit", 100), &flows));
    for (flow, due) in outcome.flows.iter().zip([0.5e6, 0.25e6, 0.5e6]) {
        assert_near(flow.goodput_bps, due, 0.05);
    }
    assert_eq!(outcome.series.groups[1].goodput_bps.last(), Some(&0.0));
}

#[test]
fn a_short_flow_takes_a_handshake_and_its_slow_start() {
    // Thirty packets go as 2, 4, 8 and 16, or as 10 and 20.
    for (kind, round_trips) in [("sack", 5.0), ("cubic", 3.0)] {
        let flow = format!("kind = '{kind}', rtt = '100ms', arrivals = 20, transfer = '30kB'");
        let outcome = run(&one_link("duration = '50s'", &droptail("1Gbit", 1000), &[&flow]));
        assert_near(outcome.groups[0].completion_mean_ms.unwrap(), round_trips * 100.0, 0.01);
        assert_near(outcome.groups[0].completed as f64, 1000.0, 0.1);
    }
}

#[test]
fn every_short_flow_survives_heavy_loss() {
    for kind in ["reno", "newreno", "sack", "cubic"] {
        let flow =
            format!("kind = '{kind}', rtt = '20ms', arrivals = 50, transfer = 40, stop = '10s'");
        let link = format!("loss = 0.1, {}", droptail("100Mbit", 100));
        let outcome = run(&one_link("duration = '1000s'", &link, &[&flow]));
        let group = &outcome.groups[0];
        assert_eq!(group.unfinished, 0, "{kind}");
        assert_near(group.goodput_bps * 1000.0 / 8000.0, group.completed as f64 * 40.0, 1e-9);
    }
}

#[test]
fn each_link_passes_on_what_it_does_not_drop() {
    let outcome = run(&parse(&format!(
        "duration = '20s'\nwarm_up = '2s'
        link = [{{ from = 'a', to = 'b', {} }}, {{ from = 'b', to = 'c', {} }}]
        flow = [{{ path = ['a', 'b', 'c'], kind = 'udp', rate = '8Mbit' }}]",
        droptail("4Mbit", 50),
        droptail("1Mbit", 50),
    )));
    assert_near(outcome.links[0].loss, 0.5, 0.01);
    assert_near(outcome.links[1].loss, 0.75, 0.01);
    assert_near(outcome.flows[0].loss, 0.875, 0.01);
    assert_near(outcome.flows[0].delay_mean_ms, 100.0 + 400.0, 0.02);
}

#[test]
fn the_flow_key_decides_what_a_spoofing_flood_gains() {
    let flood_share = |key: &str, spoof: &str| {
        let link =
            format!("egress = {{ rate = '10Mbit', discipline = 'fq-codel', flow = '{key}' }}");
        let flood = format!("kind = 'udp', rate = '20Mbit', spoof = '{spoof}'");
        let flows = [&flood, "kind = 'udp', rate = '20Mbit', name = 'plain'"];
        run(&one_link("duration = '10s'", &link, &flows)).groups[0].share
    };
    assert_near(flood_share("source", "ports"), 0.5, 0.05);
    assert!(flood_share("5-tuple", "ports") > 0.8);
    assert!(flood_share("source", "source") > 0.8);
}
