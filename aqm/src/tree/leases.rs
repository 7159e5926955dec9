//! One worker's way through the sites. While a site has room, the worker pays for its bytes in
//! advance, and seldom touches what it shares with the others.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use bytemuck::Zeroable;
use pages::Pages;

use super::site::{Leeway, Site};
use super::{Direction, Tree};
use crate::link::FULL_FRAME;

const SITES: usize = Tree::SITES as usize;
/// All workers' leases together are this many nanoseconds of a site.
const LEASED: f32 = 400e3;
/// No turn is booked further ahead than this, which is within the wheel's reach.
const MAX_LINE: u64 = 120_000_000;

/// The bytes that are paid for on a site's line, and at its ceiling.
#[derive(Clone, Copy, Zeroable)]
struct Lease {
    line: i32,
    ceiling: i32,
}

pub(super) struct Leases {
    /// All the downloads, and then all the uploads.
    all: Pages<Lease>,
    /// One lease, in nanoseconds.
    span: f32,
    cuts: u32,
}

/// Where a circuit's packets pass, and when.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    pub(super) tree: &'a Tree,
    pub(super) site: u32,
    pub(super) direction: Direction,
    pub(super) now: u64,
}

impl Leases {
    pub(super) fn new(tree: &Tree) -> io::Result<Self> {
        let span = LEASED / tree.workers as f32;
        Ok(Self { all: Pages::new(2 * SITES)?, span, cuts: 0 })
    }

    /// Gives up what was leased at a rate that has since been cut.
    #[inline]
    pub(super) fn review(&mut self, tree: &Tree) {
        let cuts = tree.cuts.load(Acquire);
        if std::mem::replace(&mut self.cuts, cuts) != cuts {
            let used = tree.sites_used.load(Relaxed) as usize;
            self.all.chunks_mut(SITES).for_each(|all| all[..used].fill(Zeroable::zeroed()));
        }
    }

    #[inline(always)]
    fn each(&mut self, route: Route<'_>, mut visit: impl FnMut(u32, &mut Lease)) {
        // With arrays of a known size the loop checks no bounds.
        let all = &mut self.all[route.direction as usize * SITES..][..SITES];
        let (parents, mut site) = (&route.tree.parents[..SITES], route.site as usize % SITES);
        loop {
            visit(site as u32, &mut all[site]);
            if site == Tree::ROOT as usize {
                return;
            }
            site = parents[site].load(Acquire) as usize % SITES;
        }
    }

    /// Charges a packet at every site, if all have room for it now.
    #[inline(always)]
    pub(super) fn try_pass(&mut self, route: Route<'_>, wire: u16) -> bool {
        let (wire, mut least) = (i32::from(wire), 0);
        self.each(route, |_, lease| {
            (lease.line, lease.ceiling) = (lease.line - wire, lease.ceiling - wire);
            least |= lease.line | lease.ceiling;
        });
        least >= 0 || self.try_renewing(route.tree, route.site, route.direction, route.now, wire)
    }

    /// It takes a route apart, so that the usual packet need not put one in memory.
    #[cold]
    fn try_renewing(
        &mut self,
        tree: &Tree,
        site: u32,
        direction: Direction,
        now: u64,
        wire: i32,
    ) -> bool {
        let (route, mut has_room) = (Route { tree, site, direction, now }, true);
        self.each(route, |site, lease| {
            has_room &=
                lease.line >= 0 || route.tree.site(site, route.direction).line() <= route.now;
            (lease.line, lease.ceiling) = (lease.line + wire, lease.ceiling + wire);
        });
        has_room &= self.free_at(route, wire as u16, 0) <= route.now;
        if has_room {
            self.book(route, wire, None);
            self.charge(route, wire as u16);
        }
        has_room
    }

    /// When every site's line will be short enough to book `bytes` on.
    #[inline]
    pub(super) fn open_at(&mut self, route: Route<'_>, bytes: i32) -> u64 {
        self.turn_at(route, bytes).saturating_sub(MAX_LINE)
    }

    /// When a turn of `bytes` would start.
    #[inline]
    pub(super) fn turn_at(&mut self, route: Route<'_>, bytes: i32) -> u64 {
        let mut end = 0;
        self.each(route, |site, lease| {
            if lease.line < bytes {
                end = end.max(route.tree.site(site, route.direction).line());
            }
        });
        end
    }

    /// Books a turn at every site, for a circuit that sends a frame every `gap`. Returns when the
    /// last of those turns starts.
    #[inline]
    pub(super) fn book(&mut self, route: Route<'_>, bytes: i32, gap: Option<f32>) -> u64 {
        let (Route { tree, direction, now, .. }, span) = (route, self.span);
        let (mut start, mut lowest_due) = (0, None);
        self.each(route, |slot, lease| {
            lease.line -= bytes;
            if lease.line < 0 {
                let site = tree.site(slot, direction);
                let renewed = if site.line() <= now { leased(site, span) } else { 0 };
                gap.inspect(|&gap| site.note_gap(gap));
                let (own, is_due) = site.book(Leeway::of(slot), renewed - lease.line, now);
                (start, lease.line) = (start.max(own), renewed);
                lowest_due = lowest_due.or(is_due.then_some(slot));
            }
        });
        lowest_due.inspect(|&site| tree.step(site, direction, now));
        start
    }

    /// When every site's ceiling will let a packet by, if each may be overdrawn by `overdraft` bytes.
    #[inline]
    pub(super) fn free_at(&mut self, route: Route<'_>, wire: u16, overdraft: u64) -> u64 {
        let mut time = 0;
        self.each(route, |site, lease| {
            if lease.ceiling < wire.into() {
                let own = route.tree.site(site, route.direction);
                time = time.max(own.free_at(Leeway::of(site), overdraft));
            }
        });
        time
    }

    /// Charges a packet that leaves to every site's ceiling.
    #[inline]
    pub(super) fn charge(&mut self, route: Route<'_>, wire: u16) {
        let span = self.span;
        self.each(route, |slot, lease| {
            lease.ceiling -= i32::from(wire);
            if lease.ceiling < 0 {
                let site = route.tree.site(slot, route.direction);
                let renewed = leased(site, span);
                site.charge(Leeway::of(slot), renewed - lease.ceiling, route.now);
                lease.ceiling = renewed;
            }
        });
    }
}

/// The bytes of a new lease. A site so slow that this is less than a frame is paid as it is used.
fn leased(site: &Site, span: f32) -> i32 {
    let bytes = (site.rate() * span) as i32;
    if bytes < FULL_FRAME as i32 { 0 } else { bytes }
}
