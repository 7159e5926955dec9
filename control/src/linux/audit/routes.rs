//! Routes that the workers do not follow as Linux would.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::Finding;
use crate::linux::netlink::Unmirrored;

/// A daemon may add a million such routes.
const HOLD_OFF: Duration = Duration::from_secs(10);
const IGNORED: &str = "the workers ignore such routes";

/// When each sort was last warned of.
#[derive(Default)]
pub(in crate::linux) struct RouteWarnings(HashMap<Unmirrored, Instant>);

impl RouteWarnings {
    pub(in crate::linux) fn warn(&mut self, prefix: IpNet, what: Unmirrored) {
        if self.0.get(&what).is_some_and(|last| last.elapsed() < HOLD_OFF) {
            return;
        }
        self.0.insert(what, Instant::now());
        let (detail, effect) = match what {
            Unmirrored::Source => ("for some sources only", IGNORED),
            Unmirrored::Tos => ("for one TOS only", IGNORED),
            Unmirrored::DefaultTable => ("in the table `default`", IGNORED),
            Unmirrored::Mtu => ("with an `mtu` of its own", "the workers go by the link's MTU"),
            Unmirrored::SlowPath => (
                "by `encap`, by an interface that is no twin, or by several paths of which one has no gateway",
                "Linux forwards its packets, at the rate for the router's own traffic",
            ),
        };
        Finding::new(format!("the route to {prefix} {detail}"), effect).warn();
    }
}
