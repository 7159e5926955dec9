//! What the machine lacks is named, with its cure.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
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

/// Runs `fairway WORD` on a router file in `namespace`, with a `/run` of its own and without the
/// capabilities in `lacking`. Returns its status and all that it printed. A router that starts is stopped.
fn attempt(word: &str, config: &str, lacking: &str, namespace: &Namespace) -> (i32, String) {
    const SCRIPT: &str = r#"mount -t tmpfs tmpfs /run && printf %s "$3" >/run/router.toml &&
        exec setpriv --bounding-set "$4" "$1" "$2" /run/router.toml 2>&1"#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", SCRIPT, "sh", FAIRWAY, word, config, lacking]);
    let mut child = namespace.enter(|| Ok(command.stdout(Stdio::piped()).spawn()?)).unwrap();
    let mut said = String::new();
    for line in BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap) {
        if line.contains("forwarding;") {
            kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM).unwrap();
        }
        said += &(line + "\n");
    }
    (child.wait().unwrap().code().unwrap(), said)
}

#[test]
fn doctor_passes_exactly_where_run_starts() {
    let namespace = Namespace::new().unwrap();
    namespace.ip("link add port0 up type veth").unwrap();
    let _taken = namespace.enter(|| Ok(TcpListener::bind("127.0.0.1:9781")?)).unwrap();
    let (null, wire) = (reflector("net_null0,no-rx=1"), reflector("net_af_packet0,iface=port0"));
    let routed = null.replace("bridge = 'p'", "addresses = ['198.18.0.9/24']");
    let cases = [
        (routed.clone(), "-chown", None),
        (wire.clone(), "-sys_admin", None),
        (null.clone(), "-sys_admin,-net_admin,-net_raw", None),
        (routed.clone(), "-sys_admin", Some("CAP_SYS_ADMIN")),
        (routed, "-net_admin", Some("CAP_NET_ADMIN")),
        (wire, "-net_admin", Some("CAP_NET_ADMIN")),
        (reflector("net_tap0"), "-net_admin", Some("CAP_NET_ADMIN")),
        (format!("metrics.listen = 9781\n{null}"), "-chown", Some("cannot serve metrics")),
        (format!("socket = '/run/router.toml'\n{null}"), "-chown", Some("is not a socket")),
        (
            format!("socket = '/run/router.toml/x'\n{null}"),
            "-chown",
            Some("cannot make the control socket"),
        ),
        (
            format!("eal.args = ['--no-such-option']\n{null}"),
            "-chown",
            Some("DPDK could not start"),
        ),
        (reflector("net_null0,colour=red"), "-chown", Some("could not create the device")),
        (reflector("net_pcap0,tx_pcap=/absent/out"), "-chown", Some("cannot write the capture")),
        (reflector("net_af_xdp0,iface=port0") + "mtu = 9216", "-chown", Some("takes an MTU of")),
    ];
    for (config, lacking, fault) in cases {
        let [(verdict, findings), (status, log)] =
            ["doctor", "run"].map(|word| attempt(word, &config, lacking, &namespace));
        let expected = i32::from(fault.is_some());
        assert_eq!((verdict, status), (expected, expected), "{config}\n{findings}\n{log}");
        assert!(fault.is_none_or(|fault| findings.contains(fault)), "{findings}");
    }
}

#[test]
fn doctor_names_every_fault_and_overwrites_no_capture() {
    let (namespace, capture) = (Namespace::new().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let doctor = |config: &str| attempt("doctor", config, "-chown", &namespace);
    let second = reflector("net_af_packet0,iface=absent0").replace("'p'", "'q'");
    let (status, findings) = doctor(&(reflector("ffff:ff:1f.7") + &second));
    assert_eq!((status, findings.matches("FAULT    port").count()), (1, 2));
    assert_eq!(doctor("[[port]]").0, 2);

    std::fs::write(&capture, "yesterday's").unwrap();
    assert_eq!(doctor(&reflector(&format!("net_pcap0,tx_pcap={}", capture.path().display()))).0, 0);
    assert_eq!(std::fs::read_to_string(&capture).unwrap(), "yesterday's");
}
