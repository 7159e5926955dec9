use std::fs;
use std::path::Path;
use std::process::Command;

use perf::rig::{Namespace, Router};
use serde_json::Value;

use super::{CHECKOUT, printed};
use crate::harness::{FAIRWAY, stop, total, wait_for};

#[test]
fn the_package_works_without_the_checkout() {
    let directory = tempfile::tempdir().unwrap();
    let root = directory.path().join("root");
    let mut pack = Command::new(Path::new(CHECKOUT).join("scripts/deb.sh"));
    let package =
        printed(pack.arg(FAIRWAY).arg(directory.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    printed(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(&root));
    let read = |path: &str| fs::read_to_string(root.join(path)).unwrap();

    let depends = printed(Command::new("dpkg-deb").args(["--field", package.trim(), "Depends"]));
    for needed in ["librte-eal", "librte-mempool-ring", "librte-net-af-packet", "librte-net-af-xdp"]
    {
        assert!(depends.contains(needed), "{depends}");
    }
    let names = depends.split(',').filter_map(|entry| entry.split_whitespace().next());
    printed(Command::new("dpkg-query").arg("--show").args(names));

    for script in [
        "bash-completion/completions/fairway",
        "zsh/vendor-completions/_fairway",
        "fish/vendor_completions.d/fairway.fish",
    ] {
        assert!(read(&format!("usr/share/{script}")).contains("capture"));
    }
    let page = printed(Command::new("zcat").arg(root.join("usr/share/man/man1/fairway.1.gz")));
    assert!(page.contains(".TH fairway 1") && page.contains("fairway\\-top(1)"), "{page}");

    let version = printed(Command::new("dpkg-deb").args(["--field", package.trim(), "Version"]));
    printed(Command::new("dpkg").args(["--compare-versions", version.trim(), "gt", "0.1.0"]));

    let fairway = root.join("usr/bin/fairway");
    for name in ["fairway.service", "fairway-fail-open.service"] {
        let (unit, text) =
            (directory.path().join(name), read(&format!("lib/systemd/system/{name}")));
        fs::write(&unit, text.replace("/usr/bin/fairway", fairway.to_str().unwrap())).unwrap();
        let mut verify = Command::new("systemd-analyze");
        let verdict = verify.args(["verify", "--man=no"]).arg(&unit).output().unwrap();
        // It only warns of a key that it does not know.
        let warned = String::from_utf8_lossy(&verdict.stderr).contains(name);
        assert!(verdict.status.success() && !warned, "{verdict:?}");
    }

    // An empty directory hides the checkout, from this command alone.
    let installed = |arguments: &str| {
        let hide = "mount -t tmpfs none \"$0\" && exec \"$@\"";
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c", hide, CHECKOUT]).arg(&fairway);
        printed(command.args(arguments.split(' ')).current_dir(&root))
    };
    installed("check etc/fairway/router.toml.example");
    assert!(installed("papers --help").contains("root/usr/share/fairway/configs/scenarios"));
    let lab = installed("lab --flows 2 --rtt 10ms --rate 5Mbit --duration 2s --json");
    let lab: Value = serde_json::from_str(&lab).unwrap();
    assert!(lab["flows"][0]["goodput_bps"].as_f64().unwrap() > 0.0, "{lab:#}");

    let config = read("usr/share/fairway/configs/null.toml");
    let router = Router::start(&fairway, &Namespace::new().unwrap(), &config).unwrap();
    wait_for(&router, |stats| total(stats, "/tx_packets") > 1000);
    stop(router);
}
