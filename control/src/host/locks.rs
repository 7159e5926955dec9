//! One router to a device. The kernel holds each lock, so it ends with the process.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use dataplane::{Device, Error, Plan};
use nix::net::if_::if_nametoindex;

use crate::machine::{DEVICES, Machine};

pub(crate) struct DeviceLocks {
    _held: Vec<OwnedFd>,
}

fn in_use(device: &str, finder: &str) -> Error {
    Error::new(
        format!("another router is using {device}"),
        format!("stop it (`{finder}` shows which), or give this port another device"),
    )
}

impl DeviceLocks {
    /// A device that cannot be found is left to the checks that explain why.
    pub(super) fn take(machine: &Machine, plan: &Plan) -> Result<Self, Error> {
        let mut held = Vec::new();
        for port in &plan.ports {
            for device in &port.device.parts() {
                let locks = match device {
                    Device::Pci { address, .. } => lock_nic(machine, address).map(Vec::from_iter),
                    device => lock_interfaces(device),
                };
                held.extend(locks.map_err(|error| error.on_port(&port.name))?);
            }
        }
        Ok(Self { _held: held })
    }

    /// Keeps routers off these kernel interfaces. Fails if one has any of them.
    pub(crate) fn of_interfaces(names: &[String]) -> Result<Self, Error> {
        let keys = names.iter().filter_map(|name| interface_key(name));
        Ok(Self { _held: lock_keys(keys)? })
    }
}

/// Locks the NIC's own directory, which routers share whatever their `/run`.
fn lock_nic(machine: &Machine, address: &str) -> Result<Option<OwnedFd>, Error> {
    let Ok(directory) = File::open(machine.path(DEVICES).join(address)) else { return Ok(None) };
    if let Err(TryLockError::WouldBlock) = directory.try_lock() {
        return Err(in_use(address, "lslocks"));
    }
    // VFIO lets one process open a group, be that a router in a container or any other program.
    if let Some(group) = machine.link_name(format!("{DEVICES}/{address}/iommu_group"))
        && let Err(error) = File::open(machine.path("dev/vfio").join(&group))
        && error.kind() == ErrorKind::ResourceBusy
    {
        return Err(Error::new(
            format!("another program is using {address} or the rest of its IOMMU group"),
            format!("stop it: `sudo fuser -v /dev/vfio/{group}` shows which"),
        ));
    }
    Ok(Some(directory.into()))
}

fn interface_key(name: &str) -> Option<(String, &str)> {
    Some((format!("fairway/interface/{}", if_nametoindex(name).ok()?), name))
}

fn lock_interfaces(device: &Device) -> Result<Vec<OwnedFd>, Error> {
    let attached = device.interfaces().filter_map(interface_key);
    // A second net_tap of one name would join the first as more queues, and take half its flows.
    let made = device.arguments("iface").filter(|_| device.is_virtual("tap"));
    let made =
        made.filter(|name| !name.contains('%')).map(|name| (format!("fairway/tap/{name}"), name));
    lock_keys(attached.chain(made))
}

/// Takes each key, which comes with its interface's name. It is the name of an abstract socket, and
/// so belongs to a network namespace, just as an interface does.
fn lock_keys<'a>(keys: impl Iterator<Item = (String, &'a str)>) -> Result<Vec<OwnedFd>, Error> {
    let mut held = Vec::new();
    for (key, name) in keys.collect::<BTreeMap<_, _>>() {
        match SocketAddr::from_abstract_name(&key).and_then(|key| UnixDatagram::bind_addr(&key)) {
            Ok(socket) => held.push(socket.into()),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                return Err(in_use(name, &format!("ss -xap src @{key}")));
            }
            Err(error) => tracing::warn!("cannot keep other routers off {name}: {error}"),
        }
    }
    Ok(held)
}
