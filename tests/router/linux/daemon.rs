//! Other people's daemons, in a namespace.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use perf::rig::Namespace;
use serde_json::Value;
use tempfile::TempDir;

/// Stopped when this is dropped.
pub struct Daemon(Child);

impl Daemon {
    /// A quiet command for `program`, which is in the Debian `package`.
    pub fn command(program: &str, package: &str) -> Command {
        let path = ["/usr/lib/frr", "/usr/sbin", "/usr/bin", "/bin"]
            .map(|directory| Path::new(directory).join(program))
            .into_iter()
            .find(|path| path.exists())
            .unwrap_or_else(|| panic!("{program} is missing: sudo apt-get install {package}"));
        // Some change their user, so they cannot be made to die with the test.
        let mut command = Command::new("timeout");
        command.arg("300").arg(path).stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    pub fn start(namespace: &Namespace, mut command: Command) -> Self {
        Self(namespace.enter(|| Ok(command.spawn()?)).unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}

/// Some of FRR's daemons, and zebra.
pub struct Frr {
    _daemons: Vec<Daemon>,
    directory: TempDir,
}

impl Frr {
    pub fn start(namespace: &Namespace, daemon: &str, config: &str) -> Self {
        Self::start_all(namespace, &[daemon], config)
    }

    /// Gives them `config` by vtysh, as FRR's own service does. Every line of it must be taken.
    pub fn start_all(namespace: &Namespace, daemons: &[&str], config: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path();
        fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
        let daemons = ["zebra"].iter().chain(daemons).map(|&name| {
            fs::write(path.join(name), "").unwrap();
            let mut command = Daemon::command(name, "frr");
            command.args(["--vty_port", "0", "--vty_socket"]).arg(path);
            command.arg("-f").arg(path.join(name)).arg("-z").arg(path.join("zserv"));
            command.arg("-i").arg(path.join(format!("{name}.pid")));
            if name == "bfdd" {
                command.arg("--bfdctl").arg(path.join("bfdctl"));
            }
            let daemon = Daemon::start(namespace, command);
            let deadline = Instant::now() + Duration::from_secs(60);
            while !path.join(format!("{name}.vty")).exists() {
                assert!(Instant::now() < deadline, "{name} did not start");
                std::thread::sleep(Duration::from_millis(20));
            }
            daemon
        });
        let mut daemons: Vec<_> = daemons.collect();
        // Zebra is to stop last.
        daemons.reverse();
        let file = path.join("frr.conf");
        fs::write(&file, config).unwrap();
        let frr = Self { _daemons: daemons, directory };
        let output = frr.vtysh().arg("-f").arg(file).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        frr
    }

    fn vtysh(&self) -> Command {
        let mut vtysh = Command::new("vtysh");
        vtysh.arg("--vty_socket").arg(self.directory.path());
        vtysh
    }

    /// The answer to `show WHAT json`.
    pub fn show(&self, what: &str) -> Value {
        let output = self.vtysh().arg("-c").arg(format!("show {what} json")).output();
        serde_json::from_slice(&output.unwrap().stdout).unwrap_or_default()
    }

    /// What bgpd says of a peer.
    pub fn neighbor(&self, address: &str) -> Value {
        self.show(&format!("bgp neighbors {address}"))[address].take()
    }
}
