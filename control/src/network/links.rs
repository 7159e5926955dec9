//! Follows each port's link: whether it is up, and its speed where that is the rate.

use dataplane::{Dataplane, Error, Port};

use crate::linux::HostLinks;

struct Link {
    port: Port,
    /// False while its twin is set down.
    enabled: bool,
    up: bool,
    /// What its queue is shaped to.
    rate: aqm::Rate,
}

impl Link {
    /// The host's interface that the device attaches to. Its driver reports nothing of that one's state.
    fn borrowed_interface(&self) -> Option<&str> {
        self.port.device.interfaces().next()
    }
}

pub(crate) struct Links {
    links: Vec<Link>,
    host: Option<HostLinks>,
}

impl Links {
    pub(super) fn new(ports: &[Port], dataplane: &Dataplane) -> Result<Self, Error> {
        let links = (ports.iter().zip(dataplane.status()?.ports))
            .map(|(port, now)| Link {
                port: port.clone(),
                enabled: true,
                up: true,
                rate: now.link.rate(),
            })
            .collect();
        let mut links = Self { links, host: HostLinks::open() };
        links.poll(dataplane)?;
        Ok(links)
    }

    /// For each port, whether it can carry traffic.
    pub(crate) fn up(&self) -> Vec<bool> {
        self.links.iter().map(|link| link.up).collect()
    }

    /// Turns a port on or off. An interface of the host's is left as it is.
    pub(crate) fn enable(&mut self, port: usize, enabled: bool, dataplane: &Dataplane) {
        let link = &mut self.links[port];
        link.enabled = enabled;
        if link.borrowed_interface().is_none() && !dataplane.set_link(port, enabled) {
            tracing::debug!("the driver of port {:?} cannot switch its link", link.port.name);
        }
    }

    /// Returns whether a link has gone up or down.
    pub(super) fn poll(&mut self, dataplane: &Dataplane) -> Result<bool, Error> {
        let mut changed = false;
        for (index, link) in self.links.iter_mut().enumerate() {
            let speed = dataplane.link_speed(index);
            let known_speed = speed.filter(|speed| speed.0 > 0 && link.port.egress.rate.is_none());
            if let Some(speed) = known_speed.filter(|&speed| speed != link.rate) {
                link.rate = speed;
                dataplane.reshape(index, &link.port.egress, speed)?;
                tracing::info!("port {:?} now runs at {speed}/s", link.port.name);
            }
            let borrowed = link.borrowed_interface().zip(self.host.as_mut());
            let up = link.enabled
                && speed.is_some()
                && borrowed.is_none_or(|(name, host)| host.is_running(name));
            if std::mem::replace(&mut link.up, up) != up {
                tracing::info!("port {:?} is {}", link.port.name, if up { "up" } else { "down" });
                changed = true;
            }
        }
        Ok(changed)
    }
}
