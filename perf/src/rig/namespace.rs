//! An anonymous network namespace, and the ways to furnish it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, panic, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

/// A network namespace that lasts until this value, and every socket and process in it, is gone.
#[derive(Debug)]
pub struct Namespace(pub(super) File);

impl Namespace {
    /// Makes a namespace that holds only a loopback interface, which is up.
    pub fn new() -> Result<Self> {
        let namespace = on_own_thread(|| match unshare(CloneFlags::CLONE_NEWNET) {
            Ok(()) => Ok(Self(File::open("/proc/thread-self/ns/net")?)),
            Err(Errno::EPERM) => bail!(
                "making a network namespace needs root\n\
                 run this with sudo; in a container, start the container with --privileged"
            ),
            Err(error) => Err(error).context("cannot make a network namespace"),
        })?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Runs `work` inside. The sockets that it opens and the processes that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            self.move_thread_in()?;
            work()
        })
    }

    /// Runs `ip` inside, with arguments split at white space, and returns what it printed.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        self.run_tool("ip", "iproute2", arguments)
    }

    /// Sets a sysctl below `net`, such as `ipv4.tcp_ecn`, for this namespace alone.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/net/{}", key.replace('.', "/"));
        self.enter(|| Ok(fs::write(path, value)?))
            .with_context(|| format!("cannot set net.{key} to \"{value}\""))
    }

    /// Writes a file below `/sys`, as this namespace would see that.
    pub(crate) fn write_sysfs(&self, path: &str, value: &str) -> Result<()> {
        self.enter(|| {
            let none = None::<&str>;
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none)?;
            Ok(fs::write(format!("/sys/{path}"), value)?)
        })
        .with_context(|| format!("cannot write /sys/{path}"))
    }

    /// Keeps interfaces made from now on silent until something is sent on purpose.
    pub fn disable_ipv6(&self) -> Result<()> {
        if !fs::exists("/proc/sys/net/ipv6")? {
            return Ok(());
        }
        self.sysctl("ipv6.conf.default.disable_ipv6", "1")
    }

    /// Joins the interface `name` here to `peer_name` in `peer` with a veth pair, and brings it up.
    ///
    /// Offloads are off, so that frames cross as on a wire: within the MTU, checksums filled in.
    pub fn veth(&self, name: &str, peer: &Self, peer_name: &str) -> Result<()> {
        self.veth_with_offloads(name, peer, peer_name)?;
        for (side, name) in [(self, name), (peer, peer_name)] {
            let offloads = "rx off tx off tso off gso off gro off rxvlan off txvlan off";
            side.run_tool("ethtool", "ethtool", &format!("-K {name} {offloads}"))?;
        }
        Ok(())
    }

    /// As [`veth`](Self::veth), with the offloads that Linux gives a new pair.
    pub fn veth_with_offloads(&self, name: &str, peer: &Self, peer_name: &str) -> Result<()> {
        let peer_path = peer.path();
        self.ip(&format!(
            "link add name {name} up type veth peer name {peer_name} netns {peer_path}"
        ))?;
        peer.ip(&format!("link set dev {peer_name} up")).map(drop)
    }

    /// What `ip` takes after `netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    pub(crate) fn try_clone(&self) -> Result<Self> {
        Ok(Self(self.0.try_clone()?))
    }

    pub(super) fn move_thread_in(&self) -> Result<()> {
        setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")
    }

    /// Runs `tool`, of the Debian `package`, as [`ip`](Self::ip) runs `ip`.
    pub fn run_tool(&self, tool: &str, package: &str, arguments: &str) -> Result<String> {
        let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        // Debian leaves these out after a plain `su`.
        path.push(":/usr/sbin:/sbin");
        let mut command = Command::new(tool);
        // In a group of its own, Ctrl-C does not pass for a failure of the tool.
        command.args(arguments.split_whitespace()).env("PATH", path).process_group(0);
        let output = self.enter(|| match command.output() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("`{tool}` is not installed\ninstall it: sudo apt-get install {package}")
            }
            other => other.with_context(|| format!("cannot run `{tool}`")),
        })?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{tool} {arguments}` failed: {}", complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

/// Namespaces and CPU affinity belong to a thread, so this keeps changes to them from the caller.
pub(crate) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_tool_is_named_with_its_package() {
        let error = Namespace::new().unwrap().run_tool("no-such-tool", "parcel", "").unwrap_err();
        assert!(error.to_string().contains("apt-get install parcel"), "{error}");
    }

    #[test]
    fn a_veth_has_one_end_in_each_namespace() {
        let (left, right) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        left.veth("west", &right, "east").unwrap();
        assert!(left.ip("link show west").unwrap().contains("LOWER_UP"));
        assert!(right.ip("link show east").unwrap().contains("LOWER_UP"));
        assert!(left.ip("link show east").unwrap_err().to_string().contains("does not exist"));
    }
}
