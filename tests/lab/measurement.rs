//! The lab's figures, where the right answer is known.

use super::*;

#[test]
fn ping_and_the_flows_both_show_the_queue_that_droptail_lets_stand() {
    let outcome =
        measured("--discipline droptail --flows 8 --rate 10Mbit --rtt 10ms --duration 3s");
    // The buffer holds 100 ms, and the flows keep it more than half full.
    assert_within(&outcome, "/ping_loaded/median_ms", 50.0..120.0);
    assert_within(&outcome, "/bulk_delay/median_ms", 50.0..120.0);
    assert_within(&outcome, "/ping_idle/median_ms", ..10.0);
    assert_within(&outcome, "/max_goodput_bps", 9.414e6..9.415e6);
    // The shaper may make up 4 ms, and no loss can lift goodput further.
    assert_within(&outcome, "/utilisation", 0.85..1.003);
}

#[test]
fn a_flood_at_twice_the_rate_loses_half_while_it_is_on() {
    // 976 bytes are charged as 1000, so the link carries 1000 packets a second.
    let flows = ["kind = 'udp', size = 976, rate = '15.616Mbit', start = '500ms', stop = '1500ms'"];
    let file = scenario((0, 2), "rate = '8Mbit', limit = 20, discipline = 'droptail'", &flows);
    let outcome = measured(path(&file));
    assert_within(&outcome, "/flows/0/sent", 1950.0..=2001.0);
    assert_within(&outcome, "/flows/0/loss", 0.47..0.53);
    assert_within(&outcome, "/flows/0/delay_ms", 17.0..25.0);
    assert_within(&outcome, "/flood_multiple", 0.95..1.05);
    assert_within(&outcome, "/utilisation", 0.47..0.53);
}

#[test]
fn a_short_transfer_takes_its_round_trips() {
    // The handshake, ten segments, and the other five.
    let flows = ["kind = 'cubic', size = 1514, rtt = '50ms', arrivals = 10, transfer = '21kB'"];
    let outcome = measured(path(&scenario((0, 2), "rate = '40Mbit'", &flows)));
    assert_within(&outcome, "/transfers/started", 8.0..40.0);
    assert_eq!(outcome["transfers"]["finished"], outcome["transfers"]["started"]);
    assert_within(&outcome, "/transfers/median_ms", 150.0..185.0);
}

#[test]
fn several_disciplines_make_one_table_one_report_and_one_plot() {
    let (report, plot) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
    let files = format!("--report {} --plot {}", path(&report), path(&plot));
    let table = printed(&format!("--discipline droptail,may --duration 1s {files}"));
    assert!(table.lines().any(|line| line.split_whitespace().eq(["droptail", "may", "ideal"])));
    for expected in ["7 BBR + 3 UDP", "Jain", "Largest flood", "queueing", "Ping", path(&report)] {
        assert!(table.contains(expected), "no {expected} in\n{table}");
    }
    let (report, plot) = (fs::read_to_string(report).unwrap(), fs::read_to_string(plot).unwrap());
    assert!(plot.starts_with("<svg") && plot.contains("droptail") && report.contains(&plot));
}

/// Freezes the lab or its router for half a second of the measurement. Returns what it printed.
fn frozen(arguments: &str, victim: fn(Pid, Pid) -> Pid) -> String {
    let _turn = take_turn();
    let flows = ["kind = 'cubic', rtt = '20ms'", "kind = 'udp', size = 200, rate = '20Mbit'"];
    let file = scenario((0, 3), "rate = '40Mbit'", &flows);
    let mut command = lab(&format!("{} {arguments}", path(&file)));
    let mut lab = KilledOnDrop(command.stdout(Stdio::piped()).spawn().unwrap());
    let router = wait_for("traffic", || busy_router(lab.0.id()));
    let victim = victim(Pid::from_raw(lab.0.id().cast_signed()), router);
    kill(victim, Signal::SIGSTOP).unwrap();
    sleep(Duration::from_millis(500));
    kill(victim, Signal::SIGCONT).unwrap();
    std::io::read_to_string(lab.0.stdout.take().unwrap()).unwrap()
}

#[test]
fn a_router_that_loses_its_core_is_noticed_in_the_table_and_the_report() {
    let report = NamedTempFile::new().unwrap();
    let table = frozen(&format!("--report {}", path(&report)), |_, router| router);
    for text in [table, fs::read_to_string(report).unwrap()] {
        for expected in ["the machine was the bottleneck", "stood idle", "lost outside"] {
            assert!(text.contains(expected), "no {expected} in\n{text}");
        }
    }
}

#[test]
fn hosts_that_lose_their_core_are_noticed_in_the_json() {
    let outcome: Value = serde_json::from_str(&frozen("--json", |lab, _| lab)).unwrap();
    assert_eq!(outcome["machine"]["bottleneck"], true);
    assert_within(&outcome["machine"], "/floods_late", 0.1..);
    assert_within(&outcome["machine"], "/acks_late", 1e-6..);
}
