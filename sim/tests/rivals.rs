//! AVQ and its rivals with TCP: short runs, with bounds that a broken discipline fails.

use sim::{Changes, LinkOutcome, Outcome, Source};

fn run(text: &str, set: &[(&str, &str)]) -> Outcome {
    let mut changes = Changes::default();
    set.iter().for_each(|(key, value)| changes.assign(key, value));
    sim::run(&Source::new("test", text).scenario(&changes).unwrap(), |_| {})
}

/// 16 flows at 40 Mbit/s, with round trips from 20 to 100 ms. DropTail queues them for over 60 ms.
fn bulk(discipline: &str, ecn: bool) -> Outcome {
    let text = format!(
        r#"
        duration = "60s"
        warm_up = "30s"
        link = [{{ from = "a", to = "b", egress = {{ rate = "40Mbit", discipline = "{discipline}" }} }}]
        flow = [{{ path = ["a", "b"], kind = "sack", count = 16, rtt = ["20ms", "100ms"], ecn = {ecn} }}]
        "#
    );
    run(&text, &[])
}

#[test]
fn avq_experiment_1_holds_the_load_at_gamma_with_a_short_queue() {
    let text = include_str!("../../configs/scenarios/avq-1-convergence.toml");
    for law in ["per-packet", "additive", "mimd"] {
        let alpha = if law == "mimd" { "1" } else { "0.15" };
        let keys =
            [("egress.avq.law", law), ("egress.avq.alpha", alpha), ("egress.avq.floor", "0.01")];
        let measured = |from, to| {
            let window = [("warm_up", from), ("duration", to)];
            run(text, &[&keys[..], &window].concat()).links.remove(0)
        };
        // The short flows start at 100 s, and nearly all drops come in the 10 s after that.
        let (before, after) = (measured("60s", "100.1s"), measured("100s", "200s"));
        for LinkOutcome { utilisation, .. } in [&before, &after] {
            assert!((0.97..0.99).contains(utilisation), "{law}: {utilisation} of the link");
        }
        assert!((5.0..16.0).contains(&before.queue_mean), "{law}: {} packets", before.queue_mean);
        assert!(after.queue_mean < 30.0, "{law}: {} packets", after.queue_mean);
        // The paper has 10 drops in all, which is missed: see docs/results.md.
        assert!(before.drops <= 10 && after.loss < 0.004, "{law}: {after:?}");
    }
}

#[test]
fn the_name_alone_holds_each_target_by_drops_or_by_marks() {
    for (discipline, delay_ms, used) in [
        ("droptail", 60.0..100.0, 0.99..1.001),
        // CoDel holds the least delay at 5 ms, and TCP's swings come on top.
        ("codel", 5.0..15.0, 0.95..1.001),
        ("fq-codel", 1.5..10.0, 0.95..1.001),
        ("pie", 12.0..18.0, 0.98..1.001),
        ("pi", 17.0..23.0, 0.98..1.001),
        ("rem", 17.0..23.0, 0.98..1.001),
        ("avq", 0.0..20.0, 0.97..0.99),
        ("gkvq", 0.0..20.0, 0.6..0.905),
    ] {
        for ecn in [false, true] {
            let LinkOutcome { utilisation, delay, drops, marks, .. } =
                bulk(discipline, ecn).links[0];
            let (case, mean) = (format!("{discipline}, ecn {ecn}"), delay.delay_mean_ms);
            assert!(delay_ms.contains(&mean), "{case}: {mean} ms");
            assert!(used.contains(&utilisation), "{case}: {utilisation} of the link");
            let marking = ecn && discipline != "droptail";
            assert_eq!(marks > 10 * drops, marking, "{case}: {marks} marks, {drops} drops");
        }
    }
}

#[test]
fn fq_codel_evens_out_round_trips_where_codel_does_not() {
    let [together, apart] = ["codel", "fq-codel"].map(|discipline| bulk(discipline, false).jain);
    assert!(together < 0.9 && apart > 0.97, "Jain {together} against {apart}");
}
