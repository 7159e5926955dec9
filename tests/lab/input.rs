//! What the lab refuses, before it needs root.

use super::*;

#[test]
fn without_root_it_says_to_use_sudo() {
    // Through a descriptor, since `nobody` may not be allowed into the build directory.
    let mut command = Command::new("/proc/self/fd/0");
    command.arg("lab").stdin(fs::File::open(FAIRWAY).unwrap()).uid(65534).gid(65534);
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(stderr(&output).contains("sudo"), "{}", stderr(&output));
}

#[test]
fn bad_arguments_exit_2_with_their_cause() {
    for (arguments, cause) in [
        ("--flows 0", "0 flows"),
        ("--flows 5000", "5000 flows"),
        ("--rate 40", "no unit"),
        ("--rate 1bit", "out of range"),
        ("--discipline mayy", "did you mean \"may\""),
        ("--tcp vegas", "reno, cubic or bbr"),
        ("--rtt 10ms,3s", "3s is too long"),
        ("--duration 100ms", "too short"),
        ("--flood 100Gbit", "a million UDP packets"),
        ("missing.toml", "cannot read"),
        ("configs/scenarios/lab/alone.toml --cake", "--cake needs circuits"),
        ("configs/scenarios/lab/cake.toml --cake missing", "missing has no vmlinuz"),
        ("missing.toml --flows 3", "cannot be used with"),
    ] {
        let output = lab(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(stderr(&output).contains(cause), "{arguments}: {}", stderr(&output));
    }
}

#[test]
fn what_only_the_simulator_can_do_is_refused_with_its_line_and_a_cure() {
    let cubic = "kind = 'cubic', rtt = '10ms'";
    let refused = |file: &NamedTempFile, line: u32, cause: &str| {
        let output = lab(path(file)).output().unwrap();
        let complaint = stderr(&output);
        assert_eq!(output.status.code(), Some(2), "{complaint}");
        for expected in [&format!("{}:{line}:", path(file)), cause, "cure:"] {
            assert!(complaint.contains(expected), "no {expected} in {complaint}");
        }
    };
    for (keys, cause) in [
        ("kind = 'aimd', rtt = '10ms'", "no aimd"),
        ("kind = 'cubic', rtt = '5s'", "too long"),
        ("kind = 'cubic', rtt = '10ms', size = 9000", "9000 bytes"),
        ("kind = 'cubic', rtt = '10ms', size = 60", "60 bytes"),
        ("kind = 'cubic', rtt = '10ms', count = 5000", "5001 flows"),
        ("kind = 'cubic', rtt = '10ms', peer = 'p', window = 3", "the same window"),
        ("kind = 'udp', rate = '1Mbit', sizes = 'exponential'", "one size"),
    ] {
        let flows = [&format!("{cubic}, peer = 'p'"), keys];
        refused(&scenario((0, 1), "rate = '1Mbit'", &flows), 6, cause);
    }
    for (to, cause) in [
        ("to = 'b', loss = 0.1", "cannot lose"),
        ("to = 'c', egress.rate = '1Mbit' }, { from = 'a', to = 'b'", "one link"),
    ] {
        let file = scenario((0, 1), "rate = '1Mbit'", &[cubic]);
        fs::write(&file, fs::read_to_string(&file).unwrap().replace("to = 'b'", to)).unwrap();
        refused(&file, 3, cause);
    }
}
