//! Rates that hold, and change, under traffic.

use std::thread::sleep;
use std::time::Duration;

use super::{Isp, NETWORK, down_of};
use crate::harness::{stop, total, wait_for};
use crate::survival::star::WAN;
use crate::survival::stream::{BITS, largest_burst};

/// The circuit of the host behind `wan`.
fn home(parent: &str, megabits: f64) -> String {
    format!("home,,{parent},198.18.2.1,,{megabits},{megabits}\n")
}

#[test]
fn a_flood_on_two_workers_is_held_to_its_plan_and_then_to_its_site() {
    let isp = Isp::new(&home("Mast", 4.0));
    let star = isp.star("", 2);
    let stream = star.stream(WAN);
    for (change, rate) in [("home down=4M", 4e6), ("Town down=2M", 2e6), ("home down=1M", 1e6)] {
        star.order(&format!("set {change}"));
        // A worker that lacks its core sends less, and never more.
        let is_filled = |_| {
            stream.arrivals();
            sleep(Duration::from_secs(1));
            let arrivals = stream.arrivals();
            let ahead = largest_burst(&arrivals, 1.05 * rate);
            assert!(ahead < 8.0 + 0.05 * rate / BITS, "{change}: {ahead} packets ahead");
            arrivals.len() as f64 > 0.85 * rate / BITS
        };
        assert!(stream.during(20, || (0..30).any(is_filled)), "{change}");
    }
    assert!(down_of(&star.router, "home")["drops"].as_u64() > Some(0));
    stop(star.router);
}

#[test]
fn a_circuit_that_moves_goes_and_comes_under_traffic_loses_and_reorders_nothing() {
    for workers in [1, 2] {
        let isp = Isp::new(&home("Mast", 900.0));
        let star = isp.star("", workers);
        let stream = star.stream(WAN);
        let changes = || {
            for round in 0..24 {
                let rows = [
                    home("Mast", 40.0),
                    home("Town", 500.0),
                    home(&format!("New {round}"), 60.0),
                    "other,,,198.18.2.1,,50,50\n".to_owned(),
                    "other,,,198.19.0.1,,50,50\n".to_owned(),
                    home("", 900.0),
                ];
                isp.write_rows(&rows[round % rows.len()]);
                isp.write(
                    "network.json",
                    &NETWORK.replacen('{', &format!("{{\"New {round}\": {{}},"), 1),
                );
                stream.send(40);
                assert!(star.order("reload").contains("circuits: "));
            }
            for step in 0..20 {
                star.order(&format!(
                    "set {} down={}M",
                    ["home", "Town"][step % 2],
                    900 - 40 * step
                ));
            }
        };
        stream.during(2, changes);
        stream.assert_whole();
        assert!(down_of(&star.router, "home")["packets"].as_u64() > Some(0));
        stop(star.router);
    }
}

#[test]
fn what_a_circuit_holds_stays_through_a_reload_and_leaves_first_when_it_loses_its_address() {
    // Each packet takes most of a second.
    let isp = Isp::new(&home("Mast", 0.01));
    let star = isp.star("", 1);
    let stream = star.stream(WAN);
    // A first window, which even the slowest plan holds.
    stream.send(10);
    wait_for(&star.router, |stats| total(stats, "/rx_packets") == 10);
    isp.write_rows(&(home("Town", 0.01) + "new,,,198.19.0.1,,5,5\n"));
    assert_eq!(star.order("reload").trim(), "circuits: 1 added, 1 changed, 0 removed");
    assert!(star.wan()["queue"]["packets"].as_u64() > Some(0));
    isp.write_rows("new,,,198.18.2.1,,500,500\n");
    star.order("reload");
    stream.send(15);
    assert_eq!(stream.assert_whole(), 25);
    stop(star.router);
}

#[test]
fn a_bad_row_or_file_or_rate_leaves_the_last_good_plan() {
    let isp = Isp::new(&home("Mast", 7.0));
    let star = isp.star("", 1);
    isp.write_rows("home,,Mast,198.18.2.1,,fast,7\nnew,,,198.19.0.1,,5,5\n");
    assert!(star.order("reload").contains("keeps its last good settings"));
    for (text, cause) in
        [("", "is empty"), ("Circuit ID,IPv4,Download Max,Upload Max\na,", "middle")]
    {
        isp.write("devices.csv", text);
        let (status, said) = star.ask("reload");
        assert!(
            status == 2 && said.contains(cause) && said.contains("nothing was changed"),
            "{said}"
        );
    }
    for (words, cause) in [
        ("nobody down=5M", "no port, circuit or site"),
        ("home down=5M dwn=5M", "did you mean `down`"),
        ("home down=5", "no unit"),
        ("home down=0", "out of range"),
        ("home down.min=8M", "above the maximum"),
    ] {
        let (status, said) = star.ask(&format!("set {words}"));
        assert!(status == 2 && said.contains(cause), "{said}");
    }
    assert_eq!(down_of(&star.router, "home")["max_bps"], 7_000_000);
    let counts = &star.router.stats().unwrap()["subscribers"];
    assert_eq!(["circuits", "skipped_rows", "refused_loads"].map(|key| &counts[key]), [2, 1, 2]);

    // A reload undoes `set`.
    star.order("set circuit:home down=9M");
    assert_eq!(down_of(&star.router, "home")["max_bps"], 9_000_000);
    isp.write_rows(&home("Mast", 7.0));
    star.order("reload");
    assert_eq!(down_of(&star.router, "home")["max_bps"], 7_000_000);
    stop(star.router);
}
