//! Whether Linux still has a device for us. Most drivers do not notice when it has not.

use std::path::PathBuf;

use aqm::Rate;

use crate::Device;
use crate::interface::Socket;

pub(super) enum Presence {
    Nic {
        address: String,
        /// The kernel's driver at the start. Linux unlinks it first, then waits for us to let go.
        driver: Option<PathBuf>,
    },
    Virtual {
        /// The kernel interfaces that it attaches to, if any.
        interfaces: Vec<(String, Option<Socket>)>,
        /// A bond must hear of a member's lost carrier, and these drivers do not report it.
        needs_carrier: bool,
    },
}

fn driver_of(address: &str) -> Option<PathBuf> {
    Some(
        std::fs::read_link(format!("/sys/bus/pci/devices/{address}/driver"))
            .ok()?
            .file_name()?
            .into(),
    )
}

impl Presence {
    pub(super) fn of(device: &Device, is_member: bool) -> Self {
        match device {
            Device::Pci { address, .. } => {
                Self::Nic { address: address.clone(), driver: driver_of(address) }
            }
            Device::Virtual { .. } => Self::Virtual {
                interfaces: device
                    .interfaces()
                    .map(|name| (name.to_owned(), Socket::open(name).ok()))
                    .collect(),
                needs_carrier: is_member,
            },
        }
    }

    /// What has become of the device, if it is lost.
    pub(super) fn loss(&self) -> Option<String> {
        match self {
            Self::Nic { address, driver } => (driver_of(address) != *driver)
                .then(|| format!("{address} has been removed or unbound")),
            Self::Virtual { interfaces, needs_carrier } => {
                interfaces.iter().find_map(|(name, socket)| {
                    match socket.as_ref().and_then(|socket| socket.state().ok()) {
                        None => Some(format!("{name} is gone")),
                        Some(state) => (*needs_carrier && !state.has_carrier)
                            .then(|| format!("{name} has no carrier")),
                    }
                })
            }
        }
    }

    /// Looks for a lost device by its name.
    pub(super) fn has_returned(&mut self) -> bool {
        if let Self::Virtual { interfaces, .. } = self {
            for (name, socket) in interfaces {
                if socket.as_ref().is_none_or(|socket| socket.state().is_err()) {
                    *socket = Socket::open(name).ok();
                }
            }
        }
        self.loss().is_none()
    }

    /// The speed of a virtual device's interface, if Linux knows it.
    pub(super) fn kernel_speed(&self) -> Option<Rate> {
        let Self::Virtual { interfaces, .. } = self else { return None };
        interfaces.first()?.1.as_ref()?.speed()
    }
}
