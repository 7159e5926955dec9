//! `fairway check`, through the built binary.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

fn check(file: &Path) -> Output {
    Command::new(env!("CARGO_BIN_EXE_fairway")).arg("check").arg(file).output().unwrap()
}

#[test]
fn a_right_file_is_summarised() {
    let output = check(&Path::new(env!("CARGO_MANIFEST_DIR")).join("configs/ring.toml"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(String::from_utf8_lossy(&output.stdout).contains("net_ring0; bridged to source"));
}

#[test]
fn a_wrong_file_exits_2_with_file_line_cause_and_cure() {
    const PORT: &str = "[[port]]\nname = 'a'\ndevice = '01:00.0'\nbridge = 'a'\n";
    let twin = "[[port]]\nname = 'b'\ndevice = '0000:01:00.0'\nbridge = 'b'";
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("router.toml");
    for (text, line, cause, cure) in [
        (format!("{PORT}mut = 1500"), 5, "unknown key `mut`", "did you mean `mtu`?"),
        (format!("{PORT}[port.egress]\nrate = 100"), 6, "the rate 100 has no unit", "add the unit"),
        (format!("{PORT}{twin}"), 7, "port \"a\" already uses the device", "give each port"),
        (format!("workers = [99999]\n{PORT}"), 1, "this machine has no core 99999", "choose"),
    ] {
        fs::write(&file, text).unwrap();
        let output = check(&file);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{message}");
        assert!(message.contains(&format!("{}:{line}: {cause}", file.display())), "{message}");
        assert!(message.contains(&format!("\ncure: {cure}")), "{message}");
    }
}

#[test]
fn a_missing_file_exits_2() {
    let directory = tempfile::tempdir().unwrap();
    let output = check(&directory.path().join("absent.toml"));
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("absent.toml: cannot read"));
}
