//! What to do with a packet, in one atomic word that any number of prefixes share.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use pages::Pages;

use super::numbers::Numbers;
use crate::{DropReason, Mac};

const MAX_HOPS: u32 = 1 << 19;
/// Flows are dealt to a group's paths in this many shares.
const SHARES: usize = 256;

/// What a route does with its packets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Gives them to Linux: they are for the router, or take a path that only Linux knows.
    Local,
    /// Drops them silently.
    Blackhole,
    /// Drops them, and has Linux tell the sender.
    Unreachable,
    /// Drops them, since no router may forward to such an address.
    Martian,
    /// Sends them to their destination, which is a neighbour on this interface.
    Connected(usize),
    /// Sends each flow to one of these gateways, of which there is at least one.
    Via(Vec<Gateway>),
}

/// One path of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gateway {
    /// An index into the plan's [`Interface`](crate::Interface)s.
    pub interface: usize,
    /// It need not be of the route's family.
    pub address: IpAddr,
    /// Its share of the flows, against the other paths' weights. At least 1.
    pub weight: u16,
}

impl Action {
    pub(super) fn neighbor(interface: usize, address: IpAddr) -> Self {
        Self::Via(vec![Gateway { interface, address, weight: 1 }])
    }
}

/// A neighbour's MAC below a 16-bit tag. The tag is the interface, unless it has a flag.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hop(u64);

const TAG_SHIFT: u32 = 48;
/// The first packet clears this, which shows that the neighbour is in use.
const WATCHED: u64 = 1 << 63;
const GROUP: u64 = 1 << 62;
/// The low byte is the reason.
const REFUSE: u64 = 1 << 61;
/// Beside `REFUSE`: the hop of a subnet, for its hosts that are not yet neighbours.
const CONNECTED: u64 = 1 << 60;

impl Hop {
    fn refuse(reason: DropReason) -> Self {
        Self(REFUSE | reason as u64)
    }

    pub(crate) fn is_connected(self) -> bool {
        self.0 & CONNECTED != 0
    }

    /// The interface if this is a plain neighbour, and else a number above every interface.
    #[inline(always)]
    pub(crate) fn tag(self) -> usize {
        (self.0 >> TAG_SHIFT) as usize
    }

    #[inline(always)]
    pub(crate) fn mac(self) -> Mac {
        let [mac @ .., _, _] = self.0.to_le_bytes();
        mac
    }
}

/// The hops, as workers see them.
pub(crate) struct Hops {
    words: Pages<AtomicU64>,
    /// For each hop that is a group, the hop of each share.
    shares: Pages<AtomicU32>,
}

impl Hops {
    /// Reads hops by number, with no bounds check for each.
    #[inline(always)]
    pub(crate) fn getter(&self) -> impl Fn(u32) -> Hop {
        let words = &self.words[..MAX_HOPS as usize];
        move |number| Hop(words[(number % MAX_HOPS) as usize].load(Acquire))
    }

    #[inline(always)]
    pub(crate) fn get(&self, number: u32) -> Hop {
        self.getter()(number)
    }

    /// The plain neighbour that any hop comes to. `flow` is asked only if there is a choice.
    #[inline]
    pub(crate) fn resolve(
        &self,
        mut number: u32,
        flow: impl FnOnce() -> Result<u32, DropReason>,
    ) -> Result<Hop, DropReason> {
        let mut hop = self.get(number);
        if hop.0 & GROUP != 0 {
            let share = flow()? as usize % SHARES;
            number = self.shares[number as usize * SHARES + share].load(Relaxed);
            hop = self.get(number);
        }
        if hop.0 & REFUSE != 0 {
            return Err(DropReason::ALL[usize::from(hop.0 as u8)]);
        }
        if hop.0 & WATCHED != 0 {
            self.words[number as usize].fetch_and(!WATCHED, Relaxed);
        }
        Ok(Hop(hop.0 & !WATCHED))
    }
}

/// Gives each action one hop, for as long as something holds it.
pub(super) struct Writer {
    hops: Arc<Hops>,
    pub(super) numbers: Numbers,
    by_action: HashMap<Action, u32>,
    /// For each hop, its action and how many hold it.
    held: Vec<(Action, usize)>,
}

impl Writer {
    pub(super) fn new() -> io::Result<Self> {
        let len = MAX_HOPS as usize;
        let mut writer = Self {
            hops: Arc::new(Hops { words: Pages::new(len)?, shares: Pages::new(len * SHARES)? }),
            numbers: Numbers::below(MAX_HOPS),
            by_action: HashMap::new(),
            held: Vec::new(),
        };
        // Hop 0, which is what no match gives.
        writer.hold(&Action::Unreachable);
        Ok(writer)
    }

    pub(super) fn reader(&self) -> Arc<Hops> {
        self.hops.clone()
    }

    pub(super) fn action(&self, number: u32) -> &Action {
        &self.held[number as usize].0
    }

    /// The action's hop, or `None` if there is no room for another.
    pub(super) fn hold(&mut self, action: &Action) -> Option<u32> {
        if let Some(&number) = self.by_action.get(action) {
            self.held[number as usize].1 += 1;
            return Some(number);
        }
        let members = self.hold_members(action)?;
        let Some(number) = self.numbers.take() else {
            members.iter().for_each(|&(member, _)| self.release(member));
            return None;
        };
        let hop = match action {
            Action::Local => Hop::refuse(DropReason::Local),
            Action::Blackhole => Hop::refuse(DropReason::Blackhole),
            Action::Unreachable => Hop::refuse(DropReason::NoRoute),
            Action::Martian => Hop::refuse(DropReason::MartianDestination),
            Action::Connected(_) => Hop(Hop::refuse(DropReason::NoNeighbor).0 | CONNECTED),
            _ if members.is_empty() => Hop::refuse(DropReason::NoNeighbor),
            _ => self.deal(number, &members),
        };
        self.word(number).store(hop.0, Release);
        self.by_action.insert(action.clone(), number);
        match self.held.get_mut(number as usize) {
            Some(slot) => *slot = (action.clone(), 1),
            None => self.held.push((action.clone(), 1)),
        }
        Some(number)
    }

    /// The hop and weight of each path, if the action is a group.
    fn hold_members(&mut self, action: &Action) -> Option<Vec<(u32, usize)>> {
        let mut members = Vec::new();
        for path in group(action) {
            let Some(member) = self.hold(&Action::neighbor(path.interface, path.address)) else {
                members.iter().for_each(|&(member, _)| self.release(member));
                return None;
            };
            members.push((member, path.weight.into()));
        }
        Some(members)
    }

    fn deal(&self, number: u32, members: &[(u32, usize)]) -> Hop {
        let shares = &self.hops.shares[number as usize * SHARES..][..SHARES];
        let total: usize = members.iter().map(|(_, weight)| weight).sum();
        let mut dealt = 0;
        for &(member, weight) in members {
            let own = dealt * SHARES / total..(dealt + weight) * SHARES / total;
            shares[own].iter().for_each(|share| share.store(member, Relaxed));
            dealt += weight;
        }
        Hop(GROUP)
    }

    pub(super) fn release(&mut self, number: u32) {
        let (action, holders) = &mut self.held[number as usize];
        *holders -= 1;
        if *holders > 0 {
            return;
        }
        let action = std::mem::replace(action, Action::Unreachable);
        self.by_action.remove(&action);
        self.numbers.retire(number);
        for path in group(&action) {
            self.release(self.by_action[&Action::neighbor(path.interface, path.address)]);
        }
    }

    fn word(&self, number: u32) -> &AtomicU64 {
        &self.hops.words[number as usize]
    }

    /// Sets or clears the MAC of a neighbour's hop.
    pub(super) fn address(&self, number: u32, interface: usize, mac: Option<Mac>) {
        let hop = mac.map_or(Hop::refuse(DropReason::NoNeighbor), |[a, b, c, d, e, f]| {
            Hop(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) | (interface as u64) << TAG_SHIFT)
        });
        self.word(number).store(hop.0, Release);
    }

    pub(super) fn watch(&self, number: u32) {
        self.word(number).fetch_or(WATCHED, Relaxed);
    }

    pub(super) fn is_watched(&self, number: u32) -> bool {
        self.hops.get(number).0 & WATCHED != 0
    }

    /// The gateways that have no MAC.
    pub(super) fn unresolved(&self) -> impl Iterator<Item = &Gateway> {
        self.by_action.iter().filter_map(|(action, &number)| match action {
            Action::Via(paths) if self.hops.get(number).0 & REFUSE != 0 => paths.first(),
            _ => None,
        })
    }
}

/// The action's paths, unless it is no more than one neighbour.
fn group(action: &Action) -> &[Gateway] {
    match action {
        Action::Via(paths) if !matches!(paths[..], [Gateway { weight: 1, .. }]) => paths,
        _ => &[],
    }
}
