//! A QEMU guest with an IOMMU, two NUMA nodes and two e1000e NICs, and a shell in it.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use perf::rig::{Namespace, die_with_parent};

use crate::harness::FAIRWAY;

/// `scripts/vfio-guest.sh` fills it.
const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/vfio");
const PATIENCE: Duration = Duration::from_secs(300);

/// Core 1 and the NICs are on node 1, so the last core is the wrong one for a worker. With
/// `-nodefaults`, the guest has no network but the two TAP interfaces.
const MACHINE: &str = "-nodefaults -display none -no-reboot -machine q35,kernel-irqchip=split \
    -accel tcg -cpu max -smp 3,sockets=3 -m 3G -device intel-iommu,intremap=on \
    -object memory-backend-ram,id=m0,size=1G -numa node,nodeid=0,cpus=0,cpus=2,memdev=m0 \
    -object memory-backend-ram,id=m1,size=2G -numa node,nodeid=1,cpus=1,memdev=m1 \
    -device pxb-pcie,id=far,bus_nr=16,numa_node=1,bus=pcie.0 \
    -kernel vmlinuz -initrd initrd -serial file:console.log -serial stdio";
const NIC: &str = "-netdev tap,id=n#,ifname=port#,script=no,downscript=no,vnet_hdr=off \
    -device pcie-root-port,id=slot#,bus=far,slot=# -device e1000e,netdev=n#,bus=slot#,romfile=";

pub struct Guest {
    qemu: Child,
    lines: Receiver<String>,
}

impl Guest {
    /// Its NICs lead to the TAP interfaces `port0` and `port1` in `namespace`.
    pub fn boot(namespace: &Namespace) -> Self {
        assert!(Path::new(DIRECTORY).join("initrd").exists(), "run `make test-vfio`");
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", namespace.path())).arg("qemu-system-x86_64");
        command.current_dir(DIRECTORY).args(MACHINE.split_whitespace());
        command.args(["-append", "console=ttyS0 panic=-1 intel_iommu=on iommu=pt"]);
        for side in ["0", "1"] {
            command.args(NIC.replace('#', side).split_whitespace());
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
        let guest = Self { qemu, lines };
        guest.answer();
        guest
    }

    fn answer(&self) -> (bool, String) {
        let mut output = String::new();
        loop {
            let line = self.lines.recv_timeout(PATIENCE).expect("see target/vfio/console.log");
            if let Some(status) = line.strip_prefix("@exit ") {
                return (status == "0", output);
            }
            if !line.is_empty() {
                println!("{line}");
            }
            output += &(line + "\n");
        }
    }

    /// Runs one line of shell. Returns whether it succeeded, and what it printed.
    pub fn attempt(&self, line: &str) -> (bool, String) {
        println!("guest# {line}");
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.answer()
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let (succeeded, output) = self.attempt(line);
        assert!(succeeded, "`{line}` failed");
        output
    }

    pub fn write(&self, path: &str, text: &str) {
        self.run(&format!("printf \"{}\" >{path}", text.replace('\n', "\\n")));
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
