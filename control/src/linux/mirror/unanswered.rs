//! Keeps a scan from filling Linux's neighbour table.
//!
//! Linux asks for a dead host for 3 s, and meanwhile its entry is one of 1,024 by default. Once the
//! table is full, no live host gets in. So while there are many such entries, they get less time.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use netlink_packet_route::neighbour::NeighbourState;

use super::{Mirror, Targets};

/// Up to a dead /24, Linux is left to itself.
const MAX_UNANSWERED: usize = 256;
/// Beyond that, a host has between one and two of these to answer.
const PERIOD: Duration = Duration::from_millis(200);
/// Linux announces no entry until it is resolved or has failed, so its table is dumped after it has
/// sent this many requests.
const SOLICITATIONS_PER_DUMP: u64 = 64;

pub(super) struct Unanswered {
    /// The link and address of each, in the last dump.
    entries: HashSet<(u32, IpAddr)>,
    solicitations: u64,
    next_dump: Instant,
}

impl Unanswered {
    pub(super) fn new() -> Self {
        Self { entries: HashSet::new(), solicitations: 0, next_dump: Instant::now() }
    }
}

impl Mirror {
    pub(super) fn evict_unanswered(&mut self, to: &Targets) {
        let (last, begun) = (&mut self.unanswered, Instant::now());
        let solicitations = to.dataplane.solicitations();
        let is_due = solicitations >= last.solicitations + SOLICITATIONS_PER_DUMP
            || last.entries.len() > MAX_UNANSWERED;
        if !is_due || begun < last.next_dump {
            return;
        }
        let neighbors = self.twins.requests.neighbors().unwrap_or_default();
        // A large table is slow to dump, and then has room anyway.
        let next_dump = Instant::now() + PERIOD.max(10 * begun.elapsed());
        let gateways: HashSet<_> = to.table.unresolved_gateways().map(|it| it.address).collect();
        let mut entries: HashSet<_> = (neighbors.into_iter())
            .filter(|it| {
                it.state == NeighbourState::Incomplete && !it.is_managed && !it.is_external
            })
            .filter(|it| self.links.interface(it.link).is_some() && !gateways.contains(&it.address))
            .map(|it| (it.link, it.address))
            .collect();
        if entries.len() > MAX_UNANSWERED {
            for (link, address) in entries.extract_if(|entry| last.entries.contains(entry)) {
                // It may have failed and gone meanwhile.
                let _ = self.twins.requests.remove_neighbor(link, address);
            }
        }
        *last = Unanswered { entries, solicitations, next_dump };
    }
}
