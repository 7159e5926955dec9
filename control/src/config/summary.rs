//! What a router file sets up, in a few lines.

use std::fmt::{self, Display};

use super::{Interface, Port, Role, RouterConfig};

fn listed(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

impl RouterConfig {
    fn write_port(&self, f: &mut fmt::Formatter<'_>, port: &Port) -> fmt::Result {
        let role = match &port.role {
            Role::Bridge { .. } if !port.vlans.is_empty() => "bridges its VLANs".to_owned(),
            Role::Bridge { peer } if self.propagates_link(*peer) => {
                format!("bridged to {}, whose link it follows", self.ports[*peer].name)
            }
            Role::Bridge { peer } => format!("bridged to {}", self.ports[*peer].name),
            Role::Routed { addresses } if addresses.is_empty() => "addresses from Linux".to_owned(),
            Role::Routed { addresses } => listed(addresses),
        };
        let parts: Vec<_> =
            port.device.parts().iter().map(|part| part.devargs().to_owned()).collect();
        let kind = if port.device.is_bond() { "LACP bond of " } else { "" };
        writeln!(f, "port {}: {kind}{}; {role}; mtu {}", port.name, parts.join(" and "), port.mtu)?;
        for vlan in &port.vlans {
            let bridged = port.bridged_vlan(vlan.id).map(|id| format!("bridged to vlan {id}"));
            let role = bridged.unwrap_or_else(|| listed(&vlan.addresses));
            writeln!(f, "  vlan {} as {}: {role}; mtu {}", vlan.id, vlan.name, vlan.mtu)?;
        }
        let rate = port.egress.rate.map_or("link speed".to_owned(), |rate| rate.to_string());
        let limit = port.egress.limit.map(|limit| format!(", limit {limit}")).unwrap_or_default();
        writeln!(f, "  egress: {} at {rate}{limit}", port.egress.discipline())
    }
}

impl Display for RouterConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let idle = if self.sleeps_when_idle() { "sleeping" } else { "polling" };
        writeln!(f, "worker cores: {} ({idle} when idle)", listed(&self.workers))?;
        if let Some(address) = self.metrics {
            writeln!(f, "metrics: http://{address}/metrics")?;
        }
        if let Some(dashboard) = &self.dashboard {
            writeln!(f, "dashboard: http://{}/", dashboard.address)?;
        }
        if let Some((all, roster)) = self.subscribers.as_ref().zip(self.roster.as_ref()) {
            let interfaces = Interface::all(&self.ports);
            let names: Vec<_> =
                all.ports.interfaces.iter().map(|&it| &interfaces[it].name).collect();
            let (circuits, sites, skipped) =
                (roster.circuits.len(), roster.sites.len(), roster.skipped_rows);
            writeln!(
                f,
                "subscribers on {}: circuits: {circuits}; sites: {sites}; rows skipped: {skipped}",
                listed(&names)
            )?;
            if all.is_observing {
                writeln!(f, "  observing only: nothing is shaped")?;
            }
        }
        for (index, port) in self.ports.iter().enumerate() {
            self.write_port(f, port)?;
            if self.fails_open(index) {
                writeln!(f, "  fails open: the kernel forwards while the router does not")?;
            }
            if self.spread.contains(&index) {
                writeln!(f, "  flows spread over the workers in software")?;
            }
        }
        if self.is_router() {
            writeln!(
                f,
                "routes: {}; neighbours: {}",
                self.statics.routes.len(),
                self.statics.neighbors.len()
            )?;
            if self.linux.enabled {
                writeln!(f, "linux: namespace {}", self.linux.namespace)?;
            } else {
                writeln!(f, "linux: disabled")?;
            }
        }
        if let Some(folder) = &self.state {
            writeln!(f, "state: {}", folder.display())?;
        }
        write!(f, "socket: {}", self.socket.display())
    }
}
