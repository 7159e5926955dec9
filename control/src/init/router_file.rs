//! The text of the router file.

use std::fmt;

use aqm::Rate;
use toml::Value;

use super::interfaces::End;

const DEFAULT_MTU: u32 = 1500;

pub(super) struct RouterFile<'a> {
    /// The subscribers' end, and the Internet's.
    pub(super) ends: &'a [End; 2],
    pub(super) rates: [Option<Rate>; 2],
    pub(super) workers: &'a [usize],
    pub(super) subscribers: &'a str,
    pub(super) network: Option<&'a str>,
    pub(super) vfio_pci: bool,
}

impl RouterFile<'_> {
    fn port(&self, f: &mut fmt::Formatter<'_>, number: usize, name: &str) -> fmt::Result {
        let End { interface, nic, .. } = &self.ends[number];
        writeln!(f, "[[port]]\nname = \"{name}\"")?;
        match nic.as_ref().filter(|_| self.vfio_pci) {
            Some(nic) => writeln!(f, "device = \"{}\"  # {}", nic.address, interface.name)?,
            None => {
                let device = format!("net_af_xdp{number},iface={}", interface.name);
                writeln!(f, "device = {}", Value::from(device))?;
            }
        }
        if interface.mtu != DEFAULT_MTU {
            writeln!(f, "mtu = {}", interface.mtu)?;
        }
        match self.rates[number] {
            Some(rate) => writeln!(f, "egress.rate = \"{rate}\"  # just under the slowest link"),
            None => writeln!(f, "# egress.rate = \"950Mbit\"  # without it, the link's speed"),
        }
    }
}

impl fmt::Display for RouterFile<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "# A bridge between the subscribers and the Internet.")?;
        writeln!(
            f,
            "# In /usr/share/doc/fairway, guide.md has the steps and configuration.md every key."
        )?;
        writeln!(f, "\nworkers = {:?}  # CPU cores", self.workers)?;

        writeln!(f, "\n[subscribers]\nfile = {}", Value::from(self.subscribers))?;
        match self.network {
            Some(network) => writeln!(f, "network = {}", Value::from(network))?,
            None => writeln!(f, "# network = \"network.json\"  # the sites that circuits share")?,
        }
        writeln!(f, "ports = [\"lan\"]")?;
        writeln!(f, "observe = true  # while true, no packet is held back; reload after a change")?;

        writeln!(f, "\n[dashboard]\nlisten = 9782  # on 127.0.0.1")?;

        writeln!(f, "\n# Faces the subscribers, so its rate is for downloads.")?;
        self.port(f, 0, "lan")?;
        writeln!(f, "bridge = \"wan\"")?;
        if !self.vfio_pci {
            writeln!(f, "fail_open = true  # the kernel forwards whenever Fairway does not")?;
        }
        writeln!(f, "\n# Faces the Internet, so its rate is for uploads.")?;
        self.port(f, 1, "wan")
    }
}
