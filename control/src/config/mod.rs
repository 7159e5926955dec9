//! The router file, checked and with every name and default resolved.

mod device;
mod file;
mod host;
mod ports;
mod routes;
mod summary;
#[cfg(test)]
mod tests;
mod values;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use aqm::EgressConfig;
use ipnet::IpNet;
use settings::Fault;

/// Everything that a router file sets up. It displays as a short summary.
#[derive(Clone, Debug, PartialEq)]
pub struct RouterConfig {
    pub(crate) socket: PathBuf,
    /// CPU cores: at least one, none twice.
    pub(crate) workers: Vec<usize>,
    pub(crate) idle: Idle,
    pub(crate) eal_args: Vec<String>,
    pub(crate) linux: Linux,
    /// At least one. Everything else names a port by its index here.
    pub(crate) ports: Vec<Port>,
    /// The file's routes, without the connected subnets.
    pub(crate) routes: Vec<Route>,
    pub(crate) neighbors: Vec<Neighbor>,
}

/// Whether workers back off when there is no traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Idle {
    /// Only if every device is virtual.
    #[default]
    Auto,
    Poll,
    Sleep,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Linux {
    pub(crate) namespace: String,
    pub(crate) enabled: bool,
}

impl Default for Linux {
    fn default() -> Self {
        Self { namespace: "fairway".to_owned(), enabled: true }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Port {
    pub(crate) name: String,
    pub(crate) device: Device,
    pub(crate) role: Role,
    pub(crate) mac: Option<[u8; 6]>,
    pub(crate) mtu: u16,
    pub(crate) egress: EgressConfig,
}

/// `devargs` is the whole argument of DPDK's `-a` or `--vdev`, the address or name included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Device {
    /// `address` is spelt as DPDK and sysfs spell it: `0000:01:00.0`.
    Pci {
        address: String,
        devargs: String,
    },
    Virtual {
        name: String,
        devargs: String,
    },
}

impl Device {
    /// The name that DPDK knows the device by.
    pub(crate) fn name(&self) -> &str {
        let (Self::Pci { address: name, .. } | Self::Virtual { name, .. }) = self;
        name
    }

    pub(crate) fn devargs(&self) -> &str {
        let (Self::Pci { devargs, .. } | Self::Virtual { devargs, .. }) = self;
        devargs
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Both ends of a bridge have this role. A port that is its own peer reflects frames.
    Bridge { peer: usize },
    /// Each address keeps its host bits.
    Routed { addresses: Vec<IpNet> },
}

impl Port {
    /// None on a bridge.
    pub(crate) fn addresses(&self) -> &[IpNet] {
        match &self.role {
            Role::Routed { addresses } => addresses,
            Role::Bridge { .. } => &[],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) to: IpNet,
    pub(crate) target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Blackhole,
    /// One or more gateways, each with its port.
    Via(Vec<(usize, IpAddr)>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Neighbor {
    pub(crate) port: usize,
    pub(crate) address: IpAddr,
    pub(crate) mac: [u8; 6],
}

impl RouterConfig {
    /// Where the control socket is, unless the file says otherwise.
    pub const DEFAULT_SOCKET: &str = "/run/fairway/control.sock";

    /// Reads and checks a router file. Needs no privilege and opens no device.
    pub fn load(path: &Path) -> Result<Self, settings::Error> {
        settings::read(path, Self::resolve)
    }

    fn resolve(file: file::Router) -> Result<Self, Fault> {
        let socket = host::socket(file.socket)?;
        let workers = host::workers(file.workers)?;
        host::check_namespace(&file.linux.namespace)?;
        let ports = ports::resolve(&file.port, &file.linux)?;
        host::check_eal_args(&file.eal.args, &ports)?;
        let subnets = routes::Subnets::new(&ports, &file.linux);
        Ok(Self {
            routes: subnets.routes(&file.route)?,
            neighbors: subnets.neighbors(&file.neighbor)?,
            socket,
            workers,
            idle: file.idle,
            eal_args: file.eal.args,
            linux: file.linux,
            ports,
        })
    }

    /// Whether workers back off when there is no traffic, with `auto` decided.
    pub(crate) fn sleeps_when_idle(&self) -> bool {
        match self.idle {
            Idle::Auto => {
                self.ports.iter().all(|port| matches!(port.device, Device::Virtual { .. }))
            }
            Idle::Poll => false,
            Idle::Sleep => true,
        }
    }
}
