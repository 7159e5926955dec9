//! HTB with CAKE for each circuit, as LibreQoS sets them, in a QEMU guest between `lan` and `wan`.
//!
//! The guest has Debian's kernel, so the machine's own needs no CAKE.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{Experiment, Interrupted, htb};
use crate::rig::{Namespace, die_with_parent};

/// What an outcome has for its discipline.
pub(super) const CAKE: &str = "cake";
const QEMU: &str = "qemu-system-x86_64";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// With `-nodefaults`, the guest has no network but its two TAP interfaces. It borrows this
/// machine's `/usr`, and its shell is on the second serial port.
const MACHINE: &str = "-nodefaults -display none -no-reboot -accel tcg -m 512M \
    -kernel vmlinuz -initrd initrd -serial null -serial stdio \
    -fsdev local,id=usr,path=/usr,security_model=none,readonly=on,multidevs=remap \
    -device virtio-9p-pci,fsdev=usr,mount_tag=usr";
/// Without IPv6, the guest sends nothing of its own.
const KERNEL_ARGUMENTS: &str = "panic=-1 ipv6.disable=1 mitigations=off";
const PORTS: [&str; 2] = ["lan", "wan"];

/// A running guest, killed when this value is dropped or the thread that started it ends.
pub(super) struct Guest {
    qemu: Child,
    shell: ChildStdin,
    answers: Receiver<String>,
    complaints: fs::File,
}

impl Guest {
    /// Boots the kernel and the initrd in `directory`, and has it shape the experiment's circuits.
    pub fn start(
        directory: &Path,
        router: &Namespace,
        experiment: &Experiment,
        stop: &AtomicBool,
    ) -> Result<Self> {
        let mut guest = Self::boot(directory, router)?;
        guest.answer(stop)?;
        let mut lines = vec!["modprobe -a virtio_net bridge sch_htb sch_cake cls_u32".to_owned()];
        for (number, port) in PORTS.iter().enumerate() {
            lines.push(format!("ip link set eth{number} name {port} && ip link set {port} up"));
            // CAKE is to see frames as a wire would carry them.
            lines.push(format!("/usr/sbin/ethtool --offload {port} gro off"));
        }
        lines.extend(htb::BRIDGE.map(|arguments| format!("/usr/bin/ip {arguments}")));
        let commands = htb::commands(experiment, |_| "cake diffserv4".into());
        lines.extend(commands.iter().map(|arguments| format!("/usr/sbin/tc {arguments}")));
        for line in lines {
            writeln!(guest.shell, "{line}")?;
            guest.answer(stop).with_context(|| format!("the guest cannot run `{line}`"))?;
        }
        for port in PORTS {
            router.ip(&format!("link add to-{port} up type bridge mcast_snooping 0"))?;
            router.ip(&format!("link set {port} master to-{port}"))?;
            router.ip(&format!("link set guest-{port} txqueuelen 10000 master to-{port} up"))?;
        }
        Ok(guest)
    }

    fn boot(directory: &Path, router: &Namespace) -> Result<Self> {
        ensure!(
            Command::new(QEMU).arg("--version").output().is_ok(),
            "`{QEMU}` is not installed\ninstall it: sudo apt-get install qemu-system-x86"
        );
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", router.path())).arg(QEMU).args(MACHINE.split_whitespace());
        command.args(["-append", KERNEL_ARGUMENTS]);
        for port in PORTS {
            let tap =
                format!("tap,id={port},ifname=guest-{port},script=no,downscript=no,vnet_hdr=off");
            let nic = format!("virtio-net-pci,netdev={port},romfile=,rx_queue_size=1024");
            command.args(["-netdev", &tap, "-device", &nic]);
        }
        let complaints = tempfile::tempfile()?;
        command.current_dir(directory).stderr(complaints.try_clone()?).process_group(0);
        die_with_parent(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut qemu = command.spawn().context("cannot run `nsenter`")?;
        let (shell, output) = qemu.stdin.take().zip(qemu.stdout.take()).expect("both are piped");
        let (sender, answers) = mpsc::channel();
        thread::spawn(move || {
            BufReader::new(output)
                .lines()
                .map_while(io::Result::ok)
                .try_for_each(|it| sender.send(it))
        });
        Ok(Self { qemu, shell, answers, complaints })
    }

    /// Waits for the end of the shell's answer. If the command failed, the error is what it printed.
    fn answer(&mut self, stop: &AtomicBool) -> Result<()> {
        let (deadline, mut printed) = (Instant::now() + ANSWER_TIMEOUT, String::new());
        while Instant::now() < deadline {
            ensure!(!stop.load(Ordering::Relaxed), Interrupted);
            match self.answers.recv_timeout(POLL_INTERVAL) {
                Ok(line) if line == "@exit 0" => return Ok(()),
                Ok(line) if line.starts_with("@exit ") => bail!("{}", printed.trim()),
                Ok(line) => printed += &(line + "\n"),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err(self.ended()),
            }
        }
        bail!("the guest did not answer within {ANSWER_TIMEOUT:?}")
    }

    /// Fails if the guest has ended.
    pub fn check_alive(&mut self) -> Result<()> {
        self.qemu.try_wait()?.map_or(Ok(()), |_| Err(self.ended()))
    }

    fn ended(&mut self) -> anyhow::Error {
        let mut complaints = String::new();
        let _ =
            self.complaints.rewind().and_then(|()| self.complaints.read_to_string(&mut complaints));
        anyhow!("the guest has ended. QEMU said:\n{}", complaints.trim_end())
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
