//! A QEMU guest with two NUMA nodes and emulated NICs, and a shell in it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use perf::rig::{Namespace, die_with_parent};
use tempfile::TempDir;

use crate::harness::FAIRWAY;

/// `scripts/vfio-guest.sh` fills it.
const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/vfio");
const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);

/// Core 1 and the NICs are on node 1, so the last core is the wrong one for a worker. With
/// `-nodefaults`, the guest has no network but its TAP interfaces.
const MACHINE: &str = "-nodefaults -display none -no-reboot -machine q35,kernel-irqchip=split \
    -accel tcg -cpu max -smp 3,sockets=3 -m 3G \
    -object memory-backend-ram,id=m0,size=1G -numa node,nodeid=0,cpus=0,cpus=2,memdev=m0 \
    -object memory-backend-ram,id=m1,size=2G -numa node,nodeid=1,cpus=1,memdev=m1 \
    -device pxb-pcie,id=far,bus_nr=16,numa_node=1,bus=pcie.0 \
    -kernel vmlinuz -initrd initrd -serial file:console.log -serial stdio";
const IOMMU: &str = "-device intel-iommu,intremap=on,caching-mode=on";

/// Where a NIC's cable leads.
#[derive(Clone, Copy)]
pub enum Cable {
    /// To the TAP interface `portNUMBER`, where the NIC is the guest's of that number.
    Tap,
    /// To the guest's other NIC that has this same number here.
    Loop(usize),
}

/// The address of the guest's NIC of this number.
pub fn address(nic: usize) -> String {
    format!("0000:{:02x}:00.0", 0x11 + 2 * nic)
}

fn nic_options(number: usize, model: &str, cable: Cable) -> String {
    let backend = match cable {
        Cable::Tap => format!("tap,ifname=port{number},script=no,downscript=no,vnet_hdr=off"),
        Cable::Loop(hub) => format!("hubport,hubid={hub}"),
    };
    // Each slot keeps a second bus, for VFs.
    format!(
        "-netdev {backend},id=n{number} -device pcie-root-port,id=slot{number},bus=far,slot={number},bus-reserve=1 \
         -device {model},id=nic{number},netdev=n{number},bus=slot{number},romfile="
    )
}

pub struct Guest {
    qemu: Child,
    lines: Receiver<String>,
    monitor: TempDir,
}

impl Guest {
    /// `nics` has each one's model and cable. The TAP interfaces are made in `namespace`.
    pub fn boot(namespace: &Namespace, has_iommu: bool, nics: &[(&str, Cable)]) -> Self {
        assert!(Path::new(DIRECTORY).join("initrd").exists(), "run `make test-vfio`");
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", namespace.path())).arg("./qemu");
        command.args(IOMMU.split_whitespace().filter(|_| has_iommu));
        let monitor = tempfile::tempdir().unwrap();
        let socket = monitor.path().join("monitor");
        command.args(["-monitor", &format!("unix:{},server,nowait", socket.display())]);
        command.current_dir(DIRECTORY).args(MACHINE.split_whitespace());
        command.args(["-append", "console=ttyS0 panic=-1 intel_iommu=on iommu=pt"]);
        for (number, &(model, cable)) in nics.iter().enumerate() {
            command.args(nic_options(number, model, cable).split_whitespace());
        }
        for (tag, path) in
            [("usr", Path::new("/usr")), ("opt", Path::new(FAIRWAY).parent().unwrap())]
        {
            let options = "security_model=none,readonly=on,multidevs=remap";
            command.args(["-fsdev", &format!("local,id={tag},path={},{options}", path.display())]);
            command.args([
                "-device",
                &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag},bus=pcie.0"),
            ]);
        }
        die_with_parent(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut qemu = command.spawn().unwrap();
        let (output, (sender, lines)) = (qemu.stdout.take().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            BufReader::new(output)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let guest = Self { qemu, lines, monitor };
        guest.answer();
        guest
    }

    fn answer(&self) -> (bool, String) {
        let mut output = String::new();
        loop {
            let line =
                self.lines.recv_timeout(ANSWER_TIMEOUT).expect("see target/vfio/console.log");
            if let Some(status) = line.strip_prefix("@exit ") {
                return (status == "0", output);
            }
            output += &(line + "\n");
        }
    }

    /// Runs one line of shell. Returns whether it succeeded, and what it printed.
    pub fn ask(&self, line: &str) -> (bool, String) {
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.answer()
    }

    /// As [`ask`](Self::ask), and shows both.
    pub fn attempt(&self, line: &str) -> (bool, String) {
        println!("guest# {line}");
        let (succeeded, output) = self.ask(line);
        output.lines().filter(|line| !line.is_empty()).for_each(|line| println!("{line}"));
        (succeeded, output)
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let (succeeded, output) = self.attempt(line);
        assert!(succeeded, "`{line}` failed");
        output
    }

    /// Plugs a NIC's cable in, or pulls it.
    pub fn set_link(&self, nic: usize, up: bool) {
        let mut monitor = UnixStream::connect(self.monitor.path().join("monitor")).unwrap();
        writeln!(monitor, "set_link nic{nic} {}", if up { "on" } else { "off" }).unwrap();
        // The greeting, and then the command's echo, which ends once the command is read.
        BufReader::new(monitor).lines().nth(1).unwrap().unwrap();
    }

    pub fn write(&self, path: &str, text: &str) {
        self.run(&format!("printf \"{}\" >{path}", text.replace('\n', "\\n")));
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = writeln!(self.qemu.stdin.as_ref().unwrap(), "cat /tmp/log; fairway stats");
            let lines = std::iter::from_fn(|| self.lines.recv_timeout(Duration::from_secs(5)).ok());
            lines.take_while(|line| !line.starts_with("@exit")).for_each(|line| println!("{line}"));
        }
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
