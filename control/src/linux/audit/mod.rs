//! Warns of whatever is configured in the namespace that Linux would apply to forwarded packets,
//! and the workers do not.

mod netfilter;
mod routes;
mod routing;
mod settings;
mod xfrm;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use dataplane::Error;
use nix::libc;

pub(super) use self::routes::RouteWarnings;
use super::netlink::Netlink;
use super::twins::Twins;

const MIN_PERIOD: Duration = Duration::from_millis(500);
/// With thousands of twins a round takes long. The pause after it is this many times as long.
const PAUSE_PER_WORK: u32 = 20;
/// Findings of one round that are named. The rest are counted.
const MAX_WARNINGS: usize = 20;

/// Each twin's name, by the index of its link.
type TwinNames = BTreeMap<u32, String>;
type Scan = fn(&mut Netlink, &TwinNames) -> io::Result<Vec<Finding>>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Finding {
    /// What was configured, as its user would know it.
    what: String,
    /// What becomes of forwarded packets.
    effect: &'static str,
}

impl Finding {
    fn new(what: impl Into<String>, effect: &'static str) -> Self {
        Self { what: what.into(), effect }
    }

    fn warn(&self) {
        tracing::warn!("not mirrored: {}; {}", self.what, self.effect);
    }
}

/// A part of Linux that is scanned again whenever it announces a change.
struct Subsystem {
    requests: Netlink,
    events: Netlink,
    scan: Scan,
    is_current: bool,
    findings: Vec<Finding>,
}

impl Subsystem {
    /// `None` if the kernel lacks it, so that nobody can configure it either.
    fn open(protocol: i32, groups: &[u32], scan: Scan) -> Option<Self> {
        let events = Netlink::subscribe(protocol, groups).ok()?;
        let requests = Netlink::open_for(protocol).ok()?;
        Some(Self { requests, events, scan, is_current: false, findings: Vec::new() })
    }

    fn refresh(&mut self, twins: &TwinNames) {
        if !self.events.discard_events() && self.is_current {
            return;
        }
        self.is_current = true;
        match (self.scan)(&mut self.requests, twins) {
            Ok(findings) => self.findings = findings,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => self.is_current = false,
            Err(error) => tracing::debug!("cannot look for what is not mirrored: {error}"),
        }
    }
}

/// A thread in the namespace, which ends when this is dropped.
pub(super) struct Audit {
    _running: mpsc::Sender<()>,
}

impl Audit {
    pub(super) fn start(twins: &Twins) -> Result<Self, Error> {
        let names = twins.iter().map(|(_, twin)| (twin.link.index, twin.interface.name.clone()));
        let (names, (_running, dropped)) = (names.collect(), mpsc::channel());
        let spawn = || {
            let (netlink, thread) = (Netlink::open()?, std::thread::Builder::new());
            thread.name("audit".into()).spawn(move || run(netlink, &names, &dropped))
        };
        twins.namespace.enter(spawn).and_then(|spawned| spawned).map_err(|error| {
            Error::new(
                format!("cannot start to watch the namespace: {error}"),
                "raise `ulimit -u` and `ulimit -n`",
            )
        })?;
        Ok(Self { _running })
    }
}

fn run(mut netlink: Netlink, twins: &TwinNames, dropped: &Receiver<()>) {
    let subsystems = [
        Subsystem::open(libc::NETLINK_ROUTE, &routing::GROUPS, routing::scan),
        Subsystem::open(libc::NETLINK_NETFILTER, &netfilter::GROUPS, netfilter::scan),
        Subsystem::open(libc::NETLINK_XFRM, &xfrm::GROUPS, xfrm::scan),
    ];
    let mut subsystems: Vec<_> = subsystems.into_iter().flatten().collect();
    let (mut told, mut pause) = (BTreeSet::new(), Duration::ZERO);
    while dropped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        subsystems.iter_mut().for_each(|subsystem| subsystem.refresh(twins));
        let begun = Instant::now();
        // These have no events.
        let mut found: BTreeSet<_> = settings::scan(&mut netlink, twins).into_iter().collect();
        found.extend(netfilter::legacy_tables());
        pause = MIN_PERIOD.max(begun.elapsed() * PAUSE_PER_WORK);
        found.extend(subsystems.iter().flat_map(|subsystem| subsystem.findings.clone()));

        let mut new = found.difference(&told);
        new.by_ref().take(MAX_WARNINGS).for_each(Finding::warn);
        if let more @ 1.. = new.count() {
            tracing::warn!("not mirrored: {more} more settings in the router's namespace");
        }
        told = found;
    }
}
