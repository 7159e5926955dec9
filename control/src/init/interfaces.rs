//! The two interfaces that become the bridge, and whether the host can spare them.

use aqm::Rate;

use super::Request;
use crate::Error;
use crate::linux::HostInterface;
use crate::machine::{Machine, Nic};

/// Older TAP devices claim this speed, whatever they carry.
const MADE_UP_MEGABITS: usize = 10;

/// One end of the bridge.
#[derive(Clone, Debug, Default)]
pub(super) struct End {
    pub(super) interface: HostInterface,
    /// Unknown while the link is down.
    pub(super) speed: Option<Rate>,
    pub(super) nic: Option<Nic>,
}

impl Machine {
    /// The subscribers' end, and the Internet's.
    pub(super) fn ends(&self, request: &Request, all: &[HostInterface]) -> Result<[End; 2], Error> {
        if request.lan == request.wan {
            return Err(Error::new(
                format!("{} cannot be both ends of the bridge", request.lan),
                "name two interfaces; for one NIC with a VLAN on each side, see subscribers.md",
            ));
        }
        let ends = [self.end(&request.lan, all)?, self.end(&request.wan, all)?];
        if ends[0].interface.veth_peer == Some(ends[1].interface.index) {
            return Err(Error::new(
                format!(
                    "{} and {} are joined, so a bridge would be a loop",
                    request.lan, request.wan
                ),
                "name one interface on the subscribers' side and one on the Internet's",
            ));
        }
        ends.iter().try_for_each(if request.vfio_pci { check_bindable } else { check_mtu })?;
        Ok(ends)
    }

    fn end(&self, name: &str, all: &[HostInterface]) -> Result<End, Error> {
        let Some(interface) = all.iter().find(|interface| interface.name == name) else {
            let free = all.iter().filter(|interface| check_free(interface).is_ok());
            let free: Vec<_> = free.map(|interface| interface.name.as_str()).collect();
            let cure = match free[..] {
                [] => "`ip link` lists the interfaces; none of them is free".to_owned(),
                _ => format!("choose among the free ones: {}", free.join(", ")),
            };
            return Err(Error::new(format!("this machine has no interface {name:?}"), cure));
        };
        check_free(interface)?;
        // `/sys` shows the namespace that mounted it, which need not be this process's.
        let file = |file: &str| format!("sys/class/net/{name}/{file}");
        if self.number(file("ifindex")) != Some(interface.index as usize) {
            return Ok(End { interface: interface.clone(), ..End::default() });
        }
        let megabits = self.number(file("speed")).filter(|&speed| speed > MADE_UP_MEGABITS);
        Ok(End {
            interface: interface.clone(),
            speed: megabits.map(|megabits| Rate(megabits as u64 * 1_000_000)),
            nic: self.nics().into_iter().find(|nic| nic.interfaces.contains(&interface.name)),
        })
    }
}

fn check_free(interface: &HostInterface) -> Result<(), Error> {
    let name = &interface.name;
    interface.check_free()?;
    if name.contains([',', '=', '[', ']']) {
        return Err(Error::new(
            format!("{name} has a name that DPDK would take apart"),
            format!("rename it: sudo ip link set '{name}' name NEW"),
        ));
    }
    Ok(())
}

fn check_mtu(End { interface: HostInterface { name, mtu, .. }, .. }: &End) -> Result<(), Error> {
    const MAX: u32 = xdp::Nic::USUAL_MAX_MTU;
    if *mtu <= MAX {
        return Ok(());
    }
    Err(Error::new(
        format!("{name} has an MTU of {mtu}, and AF_XDP carries no jumbo frames"),
        format!(
            "if the network has none: sudo ip link set {name} mtu {MAX}; or else use --vfio-pci"
        ),
    ))
}

fn check_bindable(end: &End) -> Result<(), Error> {
    const OTHERWISE: &str = "leave --vfio-pci out, to use AF_XDP";
    let name = &end.interface.name;
    match &end.nic {
        None => Err(Error::new(format!("{name} is not a NIC on the PCI bus"), OTHERWISE)),
        Some(nic) if nic.interfaces.len() > 1 => Err(Error::new(
            format!("{} are one PCI device, {}", nic.interfaces.join(" and "), nic.address),
            OTHERWISE,
        )),
        Some(nic) if nic.needs_binding() && nic.iommu_group.is_none() => Err(Error::new(
            format!("{name} is behind no IOMMU, which vfio-pci needs"),
            format!("turn the IOMMU on, as deployment.md says, or {OTHERWISE}"),
        )),
        Some(_) => Ok(()),
    }
}
