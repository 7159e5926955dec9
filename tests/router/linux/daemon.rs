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

/// One of FRR's daemons, and zebra.
pub struct Frr {
    _daemons: [Daemon; 2],
    directory: TempDir,
}

impl Frr {
    pub fn start(namespace: &Namespace, daemon: &str, config: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path();
        fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
        let [zebra, other] = [("zebra", ""), (daemon, config)].map(|(name, config)| {
            fs::write(path.join(name), config).unwrap();
            let mut command = Daemon::command(name, "frr");
            command.args(["--vty_port", "0", "--vty_socket"]).arg(path);
            command.arg("-f").arg(path.join(name)).arg("-z").arg(path.join("zserv"));
            command.arg("-i").arg(path.join(format!("{name}.pid")));
            let daemon = Daemon::start(namespace, command);
            let deadline = Instant::now() + Duration::from_secs(60);
            while !path.join(format!("{name}.vty")).exists() {
                assert!(Instant::now() < deadline, "{name} did not start");
                std::thread::sleep(Duration::from_millis(20));
            }
            daemon
        });
        Self { _daemons: [other, zebra], directory }
    }

    /// What bgpd says of a peer.
    pub fn neighbor(&self, address: &str) -> Value {
        let mut vtysh = Command::new("vtysh");
        vtysh.arg("--vty_socket").arg(self.directory.path());
        let output = vtysh.arg("-c").arg(format!("show bgp neighbors {address} json")).output();
        serde_json::from_slice::<Value>(&output.unwrap().stdout).unwrap_or_default()[address].take()
    }
}
