//! What the machine lacks is named, with its cure.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use perf::rig::Namespace;

use crate::harness::{FAIRWAY, try_start};
use crate::smoke::LONE_MEMIF;

const NOBODY: u32 = 65534;

fn reflector(device: &str) -> String {
    format!("[[port]]\nname = 'p'\ndevice = '{device}'\nbridge = 'p'\negress.limit = 64\n")
}

#[test]
fn a_device_that_cannot_be_had_is_named_with_its_cure() {
    let cases = [
        (reflector("ffff:ff:1f.7"), "no PCI device ffff:ff:1f.7"),
        (reflector("net_af_packet0,iface=absent0"), "no interface absent0"),
        (reflector("net_pcap0,rx_pcap=/absent.pcap"), "cannot read the capture /absent.pcap"),
        (reflector("net_absent0"), "could not create the device"),
        (reflector("net_null0,colour=red"), "could not create the device"),
        (
            format!("eal.args = ['--no-such-option']\n{}", reflector("net_null0")),
            "DPDK could not start",
        ),
        (format!("eal.args = ['-m', '8']\n{}", reflector(LONE_MEMIF)), "too little memory"),
    ];
    for (config, cause) in cases {
        let error = format!("{:#}", try_start(&config).unwrap_err());
        assert!(
            error.contains("exit status: 1") && error.contains(cause) && error.contains("cure: "),
            "{error}"
        );
        assert!(!error.to_lowercase().contains("panic"), "{error}");
    }
}

#[test]
fn missing_privilege_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let (program, file) = (directory.path().join("fairway"), directory.path().join("router.toml"));
    std::fs::set_permissions(&directory, std::fs::Permissions::from_mode(0o755)).unwrap();
    // By another process, since a file that this one held open for writing could be busy at exec.
    assert!(Command::new("cp").arg(FAIRWAY).arg(&program).status().unwrap().success());
    let socket = format!("socket = {:?}\n", directory.path().join("control.sock"));
    for (device, cause) in [
        ("net_af_packet0,iface=lo", "needs privileges"),
        ("net_null0", "cannot make the control socket"),
    ] {
        std::fs::write(&file, socket.clone() + &reflector(device)).unwrap();
        let run =
            || Ok(Command::new(&program).arg("run").arg(&file).uid(NOBODY).gid(NOBODY).output()?);
        let error =
            String::from_utf8(Namespace::new().unwrap().enter(run).unwrap().stderr).unwrap();
        assert!(error.contains(cause) && error.contains("sudo"), "{error}");
    }
}

#[test]
fn stats_without_a_router_says_how_to_start_one() {
    let directory = tempfile::tempdir().unwrap();
    let output = Command::new(FAIRWAY)
        .args(["stats", "--socket"])
        .arg(directory.path().join("none"))
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("fairway run FILE"));
}

#[test]
fn doctor_passes_what_can_run_and_fails_the_rest_with_every_cure() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let doctor = |config: String| {
        std::fs::write(&file, config).unwrap();
        let output = Command::new(FAIRWAY).arg("doctor").arg(file.path()).output().unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stdout).unwrap().matches("FAULT    port").count(),
        )
    };
    let second = reflector("net_af_packet0,iface=absent0").replace("'p'", "'q'");
    assert_eq!(doctor(reflector("net_null0")), (Some(0), 0));
    assert_eq!(doctor(reflector("ffff:ff:1f.7") + &second), (Some(1), 2));
    assert_eq!(doctor("[[port]]".to_owned()), (Some(2), 0));
}
