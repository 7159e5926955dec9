//! A guest that runs Debian with systemd, between a subscriber and a host on the Internet.

use std::cell::RefCell;
use std::fs;
use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::guide::Section;
use crate::guest::Guest;
use crate::hosts::Network;

/// `scripts/service-guest.sh` fills it.
const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/service");
/// With `-nodefaults`, the guest has no network but its TAP interfaces. What it writes to its disk
/// outlasts a reboot, and not QEMU. QEMU stops the guest while it empties a full cache of translated
/// code, so that cache is small.
const MACHINE: &str = "-nodefaults -display none -machine q35,kernel-irqchip=split \
    -accel tcg,tb-size=96 -cpu max -smp 2 -m 3G -kernel image/vmlinuz -initrd image/initrd \
    -drive file=image/disk,format=raw,if=virtio,snapshot=on \
    -virtfs local,path=packages,mount_tag=packages,security_model=none,readonly=on \
    -serial file:console.log -serial stdio";
const KERNEL: &str = "root=/dev/vda console=ttyS0 quiet mitigations=off intel_iommu=on iommu=pt";
/// A guest that waits for a core has gaps of its own. Niceness counts only within a session.
const AHEAD_OF_OTHERS: &str = "echo -20 >/proc/self/autogroup; exec nice -n -20 \"$@\"";
const POST_MORTEM: &str = "journalctl -b -n 40 -u fairway -u fairway-fail-open -u dpdk; fairway fail-open status; ip link";

/// The two NICs of the bridge.
#[derive(Clone, Copy)]
pub enum Nics {
    /// Their driver runs XDP programs itself.
    Virtio,
    /// Behind an IOMMU. Linux runs their XDP programs for them.
    Intel,
}

/// The packages' versions.
pub struct Versions {
    pub released: String,
    pub current: String,
    /// The same program, packed as a later version.
    pub next: String,
}

pub struct Server {
    guest: Guest,
    /// Its first host is the subscriber.
    pub network: Network,
    pub versions: Versions,
    /// For each thing that was done under traffic, a line of the report and its gap.
    pub gaps: RefCell<Vec<(String, Duration)>>,
}

impl Deref for Server {
    type Target = Guest;

    fn deref(&self) -> &Guest {
        &self.guest
    }
}

impl Server {
    /// The NICs are the guide's `enp1s0`, `enp2s0` and `enp3s0`.
    pub fn boot(nics: Nics) -> Self {
        let versions = fs::read_to_string(Path::new(DIRECTORY).join("versions"));
        let versions = versions.expect("run `make test-service`");
        let versions: Vec<_> = versions.lines().map(str::to_owned).collect();
        let [released, current, next] = versions.try_into().unwrap();

        let (network, mut qemu) = (Network::bare(false), Command::new("setsid"));
        qemu.args(["sh", "-c", AHEAD_OF_OTHERS, "sh", "nsenter"]);
        qemu.arg(format!("--net={}", network.middle.path())).arg("qemu-system-x86_64");
        let model = match nics {
            Nics::Virtio => "virtio-net-pci",
            Nics::Intel => {
                qemu.args(["-device", "intel-iommu,intremap=on,caching-mode=on"]);
                "e1000e"
            }
        };
        qemu.current_dir(DIRECTORY).args(MACHINE.split_whitespace()).args(["-append", KERNEL]);
        for (number, model) in [model, model, "e1000e"].into_iter().enumerate() {
            let options = format!(
                "-netdev tap,ifname=port{number},script=no,downscript=no,vnet_hdr=off,id=n{number} \
                 -device pcie-root-port,id=slot{number},chassis={number},hotplug=off \
                 -device {model},netdev=n{number},bus=slot{number},romfile="
            );
            qemu.args(options.split_whitespace());
        }
        let guest = Guest::start(qemu, POST_MORTEM);
        network.adopt_taps();
        Self {
            guest,
            network,
            versions: Versions { released, current, next },
            gaps: RefCell::default(),
        }
    }

    /// Runs a section's commands, each of which must succeed, and returns what they printed. The
    /// package that they name is the one of `version`.
    pub fn follow_with(&self, section: Section, version: &str) -> String {
        let command = |line: &str| {
            ["VERSION", "NEW", "OLD"].iter().fold(line.to_owned(), |line, word| {
                line.replace(&format!("_{word}_"), &format!("_{version}_"))
            })
        };
        println!("\n## {}", section.0);
        section.commands().map(|line| self.run(&command(line))).collect()
    }

    pub fn follow(&self, section: Section) -> String {
        self.follow_with(section, &self.versions.current)
    }

    /// Runs `line` until it succeeds.
    #[track_caller]
    pub fn until(&self, line: &str) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while !self.ask(line).0 {
            assert!(Instant::now() < deadline, "`{line}` never succeeded");
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    pub fn property(&self, unit: &str, name: &str) -> String {
        self.ask(&format!("systemctl show --value --property {name} {unit}")).1.trim().to_owned()
    }

    /// The router's process ID, which is 0 while there is none.
    pub fn router(&self) -> u32 {
        self.property("fairway", "MainPID").parse().unwrap()
    }

    pub fn installed_version(&self) -> String {
        self.ask("dpkg-query --show --showformat '${Version}' fairway").1.trim().to_owned()
    }

    pub fn json(&self, subcommand: &str) -> Value {
        let (_, text) = self.ask(&format!("fairway {subcommand} --json"));
        serde_json::from_str(&text).expect(&text)
    }

    /// How often each link of the bridge has come up or gone down.
    pub fn link_changes(&self) -> String {
        let (found, counts) = self.ask("cat /sys/class/net/enp[12]s0/carrier_changes");
        assert!(found, "{counts}");
        counts
    }
}
