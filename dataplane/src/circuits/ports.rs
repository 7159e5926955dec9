//! The ports and VLANs that face the subscribers, and the ports by which their packets leave.

use aqm::Direction;
use subscribers::Vlan;

use crate::dpdk::{BURST, Mbuf};
use crate::ids::{InterfaceId, PortId};
use crate::wire::ethernet::{Tags, tag_ids};
use crate::{Interface, Port, Role, Sample};

const VLAN_IDS: usize = 4096;

/// The ports by which subscribers' packets leave. Each is a bottleneck of its own.
///
/// A *trunk* has VLANs on both sides, so it is in both lists. Trunks come first, in the same order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CircuitPorts {
    /// Those that face the subscribers, or have a VLAN that does.
    pub down: Vec<usize>,
    /// Those by which their uploads leave.
    pub up: Vec<usize>,
    /// The [interfaces](Interface::all) that were named as facing the subscribers.
    pub interfaces: Vec<usize>,
    /// The ports of both lists that carry nothing else.
    pub(crate) dedicated: Vec<usize>,
    /// For each interface, whether it or its port faces the subscribers.
    faces: Vec<bool>,
    ports: Vec<PortVlans>,
}

/// What a port's tags mean to the circuits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct PortVlans {
    is_routed: bool,
    /// By id, whether a VLAN faces the subscribers. It is empty if all do, or none.
    facing: Vec<bool>,
    /// By id, the VLAN that one is bridged to. It is empty unless the port bridges VLANs.
    bridged: Vec<u16>,
}

impl PortVlans {
    fn new(port: &Port, facing_ids: impl Iterator<Item = u16>) -> Self {
        let (mut facing, mut bridged) = (Vec::new(), Vec::new());
        for id in facing_ids {
            facing.resize(VLAN_IDS, false);
            facing[usize::from(id)] = true;
        }
        for (id, other) in
            port.vlans.iter().filter_map(|it| Some((it.id, port.bridged_vlan(it.id)?)))
        {
            bridged.resize(VLAN_IDS, 0);
            bridged[usize::from(id)] = other;
        }
        Self { is_routed: matches!(port.role, Role::Routed { .. }), facing, bridged }
    }
}

/// Whether what arrives by one interface may leave by another.
fn leads_to(ports: &[Port], from: &Interface, to: &Interface) -> bool {
    let is_only_tagged = |it: &Interface| {
        it.vlan.is_none() && it.addresses.is_empty() && !ports[it.port].vlans.is_empty()
    };
    let port = &ports[from.port];
    let has_way = match port.role {
        Role::Bridge { peer } => {
            peer == to.port && to.vlan == from.vlan.and_then(|id| port.bridged_vlan(id))
        }
        Role::Routed { .. } => to.is_routed && from != to,
    };
    has_way && !is_only_tagged(from) && !is_only_tagged(to)
}

impl CircuitPorts {
    /// Finds among `all` ports the uplinks of the `interfaces` that face the subscribers. A port is
    /// the [interface](Interface::all) of its own index, and stands for its VLANs too.
    pub fn new(all: &[Port], mut interfaces: Vec<usize>) -> Self {
        interfaces.sort_unstable();
        interfaces.dedup();
        let every = Interface::all(all);
        let is_named = |index: usize| interfaces.contains(&index);
        let faces: Vec<_> =
            (0..).zip(&every).map(|(at, it)| is_named(at) || is_named(it.port)).collect();
        let side = |is_facing: bool| {
            every.iter().zip(&faces).filter(move |(_, faces)| **faces == is_facing).map(|it| it.0)
        };
        // Whether one side's packets leave by a port for somewhere other than the subscribers.
        let is_uplink_of = |is_facing: bool, port: usize| {
            let mut uplinks = side(false).filter(|to| to.port == port);
            uplinks.any(|to| side(is_facing).any(|from| leads_to(all, from, to)))
        };
        let is_down = |port: usize| side(true).any(|it| it.port == port);
        let mut used: Vec<_> =
            (0..all.len()).filter(|&port| is_down(port) || is_uplink_of(true, port)).collect();
        used.sort_by_key(|&port| !(is_down(port) && is_uplink_of(true, port)));
        let of_used = |is_wanted: &dyn Fn(usize) -> bool| {
            used.iter().copied().filter(|&port| is_wanted(port)).collect()
        };
        let ports = all.iter().enumerate().map(|(index, port)| {
            let tagged = side(true).filter(|it| it.port == index && !faces[index]);
            PortVlans::new(port, tagged.filter_map(|it| it.vlan))
        });
        Self {
            down: of_used(&is_down),
            up: of_used(&|port| is_uplink_of(true, port)),
            dedicated: of_used(&|port| !is_uplink_of(false, port)),
            ports: ports.collect(),
            interfaces,
            faces,
        }
    }

    /// For so many `ports`, of which nothing is known but those that face the subscribers.
    pub(crate) fn without_uplinks(down: &[usize], ports: usize) -> Self {
        Self {
            down: down.to_vec(),
            interfaces: down.to_vec(),
            faces: (0..ports).map(|port| down.contains(&port)).collect(),
            ports: vec![PortVlans::default(); ports],
            ..Self::default()
        }
    }

    /// The ports that packets leave by in one `direction`.
    pub fn of(&self, direction: Direction) -> &[usize] {
        match direction {
            Direction::Down => &self.down,
            Direction::Up => &self.up,
        }
    }

    pub(crate) fn trunks(&self) -> usize {
        self.down.iter().filter(|port| self.up.contains(port)).count()
    }

    /// Whether a sample was taken on the subscribers' side, and its subscriber's VLAN.
    pub fn locate(&self, sample: &Sample) -> (bool, Vlan) {
        let port = usize::from(sample.port);
        let is_line = match self.ports[port].facing.get(usize::from(sample.tags.own[0])) {
            None => self.faces[port],
            Some(&faces) if sample.is_departure => faces,
            Some(_) => sample.is_upload,
        };
        let direction =
            if is_line == sample.is_departure { Direction::Down } else { Direction::Up };
        (is_line, self.vlan_of(port.into(), direction, sample.tags))
    }

    /// The lanes that came from the subscribers, of a burst that came by `port` and these interfaces.
    #[inline]
    pub(crate) fn uploads(&self, port: PortId, ingress: &[InterfaceId; BURST]) -> u64 {
        if self.ports[port.index()].facing.is_empty() {
            return self.all_or_none(port);
        }
        lanes_where(ingress, |interface| self.faces[interface.index()])
    }

    /// The lanes that go to the subscribers, of `frames` that are ready to leave by `port`.
    #[inline]
    pub(super) fn downloads(&self, port: PortId, frames: &[Mbuf]) -> u64 {
        let facing = &self.ports[port.index()].facing;
        if facing.is_empty() {
            return self.all_or_none(port);
        }
        lanes_where(frames, |mbuf| facing[usize::from(tag_ids(mbuf.bytes())[0])])
    }

    #[inline]
    fn all_or_none(&self, port: PortId) -> u64 {
        if self.faces[port.index()] { u64::MAX } else { 0 }
    }

    /// The subscriber's VLAN, for a frame that has crossed `port` and now has these `tags`.
    #[inline]
    pub(super) fn vlan_of(&self, port: PortId, direction: Direction, tags: Tags) -> Vlan {
        let (PortVlans { is_routed, bridged, .. }, [outer, inner]) =
            (&self.ports[port.index()], tags.own);
        match (tags.inner, bridged.get(usize::from(outer))) {
            _ if *is_routed => Vlan::ANY,
            (Some(ids), _) => Vlan::new(ids),
            (None, Some(&own)) if direction == Direction::Up => Vlan::new([own, inner]),
            (None, _) => Vlan::new(tags.own),
        }
    }
}

#[inline(never)]
fn lanes_where<T>(items: &[T], is_wanted: impl Fn(&T) -> bool) -> u64 {
    (0..BURST).zip(items).fold(0, |all, (lane, item)| all | u64::from(is_wanted(item)) << lane)
}
