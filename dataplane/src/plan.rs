//! What to run: a router file with every name and default resolved.

use aqm::EgressConfig;
use ipnet::IpNet;

use crate::Mac;

/// Everything that the packet path needs to know. It is taken to be valid.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Tells this router's DPDK files from another's, unless `eal_args` has a `--file-prefix`.
    pub instance: String,
    /// CPU cores: at least one, none twice.
    pub workers: Vec<usize>,
    /// Whether workers back off when there is no traffic.
    pub sleep_when_idle: bool,
    /// Passed to DPDK as they are.
    pub eal_args: Vec<String>,
    /// At least one. Everything else names a port by its index here.
    pub ports: Vec<Port>,
    /// Whether routed interfaces have twins in Linux.
    pub has_twins: bool,
    /// The most routes that the table takes.
    pub most_routes: usize,
}

/// A device and what it is for.
#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    /// The user's name for it.
    pub name: String,
    /// The device.
    pub device: Device,
    /// Bridged or routed.
    pub role: Role,
    /// Replaces the device's own address.
    pub mac: Option<Mac>,
    /// The largest payload, behind any VLAN tags.
    pub mtu: u16,
    /// The tagged interfaces of a routed port. Those of a port that is its own peer are bridged in
    /// pairs: the first to the second, and so on. It then drops every other frame.
    pub vlans: Vec<Vlan>,
    /// Its queue.
    pub egress: EgressConfig,
}

impl Port {
    /// Its addresses, of which a bridge has none.
    pub fn addresses(&self) -> &[IpNet] {
        match &self.role {
            Role::Routed { addresses } => addresses,
            Role::Bridge { .. } => &[],
        }
    }

    /// The id of the VLAN that its VLAN `id` is bridged to.
    pub fn bridged_vlan(&self, id: u16) -> Option<u16> {
        let place = self.vlans.iter().position(|vlan| vlan.id == id)?;
        let other = self.vlans.get(place ^ 1).filter(|_| matches!(self.role, Role::Bridge { .. }));
        other.map(|vlan| vlan.id)
    }
}

/// A DPDK device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    /// A NIC.
    Pci {
        /// As DPDK and sysfs spell it: `0000:01:00.0`.
        address: String,
        /// The whole argument of DPDK's `-a`, the address included.
        devargs: String,
    },
    /// A virtual device.
    Virtual {
        /// Such as `net_null0`.
        name: String,
        /// The whole argument of DPDK's `--vdev`, the name included.
        devargs: String,
    },
}

impl Device {
    /// The name that DPDK knows the device by.
    pub fn name(&self) -> &str {
        let (Self::Pci { address: name, .. } | Self::Virtual { name, .. }) = self;
        name
    }

    /// The name and the driver's arguments.
    pub fn devargs(&self) -> &str {
        let (Self::Pci { devargs, .. } | Self::Virtual { devargs, .. }) = self;
        devargs
    }

    /// Whether this is a virtual device of `driver`, such as `af_packet`.
    pub fn is_virtual(&self, driver: &str) -> bool {
        let name = self.name();
        name.strip_prefix("net_")
            .or(name.strip_prefix("eth_"))
            .is_some_and(|rest| rest.starts_with(driver))
    }

    /// An LACP bond of `members`. None may be a bond, or have a `;` in its arguments.
    pub fn bond(number: usize, members: &[Self]) -> Self {
        let name = format!("net_bonding{number}");
        let argument = |member: &Self| format!(",member={}", member.devargs().replace(',', ";"));
        Self::Virtual {
            devargs: name.clone() + &members.iter().map(argument).collect::<String>(),
            name,
        }
    }

    /// Whether this is a bond.
    pub fn is_bond(&self) -> bool {
        self.is_virtual("bond")
    }

    /// The devices that carry the frames: a bond's members, or else this one alone.
    pub fn parts(&self) -> Vec<Self> {
        let member = |argument: &str| {
            let name = argument.split(';').next().unwrap_or(argument).to_owned();
            let devargs = argument.replace(';', ",");
            if name.contains(':') {
                Self::Pci { address: name, devargs }
            } else {
                Self::Virtual { name, devargs }
            }
        };
        if self.is_bond() {
            self.arguments("member").map(member).collect()
        } else {
            vec![self.clone()]
        }
    }

    /// Whether this is a NIC, or a bond with one.
    pub fn has_nic(&self) -> bool {
        self.parts().iter().any(|part| matches!(part, Self::Pci { .. }))
    }

    /// Each value given for the driver's argument `key`.
    pub fn arguments<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        self.devargs().split(',').filter_map(move |pair| pair.strip_prefix(key)?.strip_prefix('='))
    }
}

/// What a port does with the frames that it receives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// Sends them out of `peer` unchanged. Both ends have this role.
    Bridge {
        /// A port that is its own peer reflects frames.
        peer: usize,
    },
    /// Routes them.
    Routed {
        /// Each keeps its host bits.
        addresses: Vec<IpNet>,
    },
}

/// An 802.1Q sub-interface. It shares its port's MAC and queue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vlan {
    /// The user's name for it.
    pub name: String,
    /// From 1 to 4094.
    pub id: u16,
    /// At most its port's.
    pub mtu: u16,
    /// Each keeps its host bits.
    pub addresses: Vec<IpNet>,
}

/// A port, or a VLAN on one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// The user's name for it.
    pub name: String,
    /// Its port.
    pub port: usize,
    /// Its VLAN id.
    pub vlan: Option<u16>,
    /// The largest payload.
    pub mtu: u16,
    /// False for one end of a bridge.
    pub is_routed: bool,
    /// Each keeps its host bits.
    pub addresses: Vec<IpNet>,
}

impl Interface {
    /// The ports, each at its own index, and then their VLANs. Routes name one by its index here.
    pub fn all(ports: &[Port]) -> Vec<Self> {
        let own = ports.iter().enumerate().map(|(index, port)| Self {
            name: port.name.clone(),
            port: index,
            vlan: None,
            mtu: port.mtu,
            is_routed: matches!(port.role, Role::Routed { .. }),
            addresses: port.addresses().to_vec(),
        });
        let tagged = ports.iter().enumerate().flat_map(|(index, port)| {
            port.vlans.iter().map(move |vlan| Self {
                name: vlan.name.clone(),
                port: index,
                vlan: Some(vlan.id),
                mtu: vlan.mtu,
                is_routed: matches!(port.role, Role::Routed { .. }),
                addresses: vlan.addresses.clone(),
            })
        });
        own.chain(tagged).collect()
    }
}
