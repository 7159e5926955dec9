//! Follows each port's link: whether it is up, and its speed where that is the rate.

use std::time::Instant;

use dataplane::{Dataplane, Error, Port};

use super::propagation::Propagation;
use crate::config::RouterConfig;
use crate::linux::HostLinks;

struct Link {
    port: Port,
    /// False while its twin is set down, or the other end of its bridge has it switched off.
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
    propagations: Vec<Propagation>,
}

impl Links {
    pub(super) fn new(config: &RouterConfig, dataplane: &Dataplane) -> Result<Self, Error> {
        let link =
            |port: &Port| Link { port: port.clone(), enabled: true, up: true, is_held: false };
        let propagation = |&ends: &[usize; 2]| Propagation::new(ends, Instant::now());
        let mut links = Self {
            links: config.ports.iter().map(link).collect(),
            host: HostLinks::open(),
            propagations: config.propagating.iter().map(propagation).collect(),
        };
        // A router that was killed may have left one down.
        for &port in config.propagating.as_flattened() {
            links.switch_borrowed(port, true);
        }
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
            // These keep what they cannot send, and send it all at once when the link returns.
            let device = &link.port.device;
            let is_kernels = ["af_packet", "af_xdp"].iter().any(|driver| device.is_virtual(driver));
            let is_held = !up && (device.has_nic() || device.is_bond() || is_kernels);
            if is_held != link.is_held {
                dataplane.hold(index, is_held)?;
                link.is_held = is_held;
            }
            if std::mem::replace(&mut link.up, up) != up {
                tracing::info!("port {:?} is {}", link.port.name, if up { "up" } else { "down" });
                changed = true;
            }
        }
        self.propagate(dataplane);
        Ok(changed)
    }

    fn propagate(&mut self, dataplane: &Dataplane) {
        let (up, now) = (self.up(), Instant::now());
        let steps = self.propagations.iter_mut().filter_map(|bridge| bridge.step(&up, now));
        for (port, on) in steps.collect::<Vec<_>>() {
            let is_switched = match self.links[port].borrowed_interface() {
                Some(_) => self.switch_borrowed(port, on),
                None => dataplane.set_link(port, on),
            };
            let link = &mut self.links[port];
            // One that stays on still shows its real state.
            link.enabled = on || !is_switched;
            match (&link.port.name, on, is_switched) {
                (_, true, _) => {}
                (name, false, true) => {
                    tracing::info!(
                        "port {name:?} is switched off until its bridge's other end is up"
                    );
                }
                (name, false, false) => tracing::warn!(
                    "port {name:?} cannot switch its link off, so `propagate_link` does nothing; \
                     have the neighbours watch each other by BFD or LACP"
                ),
            }
        }
    }

    /// Sets the host's interfaces of `port` up or down. Returns whether Linux did.
    fn switch_borrowed(&mut self, port: usize, on: bool) -> bool {
        let Some(host) = &mut self.host else { return false };
        let names = self.links[port].port.device.interfaces();
        names.filter(|name| host.switch(name, on).is_err()).count() == 0
    }
}

impl Drop for Links {
    /// Gives the host its interfaces back as they were.
    fn drop(&mut self) {
        for port in self.propagations.iter().filter_map(Propagation::off).collect::<Vec<_>>() {
            self.switch_borrowed(port, true);
        }
    }
}
