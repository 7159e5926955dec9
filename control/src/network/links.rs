//! Follows each port's link: whether it is up, and its speed where that is the rate.

use dataplane::{Dataplane, Error, Port};

use crate::linux::HostLinks;

struct Link {
    port: Port,
    /// False while its twin is set down.
    enabled: bool,
    up: bool,
    /// Whether its packets stay in its queue.
    is_held: bool,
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
        let link =
            |port: &Port| Link { port: port.clone(), enabled: true, up: true, is_held: false };
        let links = ports.iter().map(link).collect();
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
            if let Some(speed) = speed.filter(|speed| speed.0 > 0)
                && dataplane.follow_speed(index, speed)?
            {
                tracing::info!("port {:?} now runs at {speed}/s", link.port.name);
            }
            let borrowed = link.borrowed_interface().zip(self.host.as_mut());
            let up = link.enabled
                && speed.is_some()
                && borrowed.is_none_or(|(name, host)| host.is_running(name));
            // net_af_packet keeps what it cannot send, and sends it all at once when the link returns.
            let is_held = !up && link.port.device.is_virtual("af_packet");
            if is_held != link.is_held {
                dataplane.hold(index, is_held)?;
                link.is_held = is_held;
            }
            if std::mem::replace(&mut link.up, up) != up {
                tracing::info!("port {:?} is {}", link.port.name, if up { "up" } else { "down" });
                changed = true;
            }
        }
        Ok(changed)
    }
}
