//! Linux as the control plane: twins of the routed interfaces, and a mirror of what Linux knows.

mod audit;
mod host_interface;
mod mirror;
mod namespace;
mod netlink;
mod rib;
mod sysctls;
mod tap;
mod twins;

pub(crate) use self::host_interface::HostInterface;
pub(crate) use self::mirror::{Mirror, Targets};
pub(crate) use self::namespace::{Namespace, on_own_thread};
use self::netlink::Netlink;
pub(crate) use self::twins::Twins;

/// Reads the state of the interfaces in the namespace that the router was started in.
pub(crate) struct HostLinks(Netlink);

impl HostLinks {
    pub(crate) fn open() -> Option<Self> {
        Netlink::open().ok().map(Self)
    }

    pub(crate) fn is_running(&mut self, name: &str) -> bool {
        self.0.link_named(name).is_ok_and(|link| link.running)
    }

    /// Sets an interface up or down.
    pub(crate) fn switch(&mut self, name: &str, up: bool) -> std::io::Result<()> {
        let index = self.0.link_named(name)?.index;
        self.0.switch_link(index, up)
    }
}
