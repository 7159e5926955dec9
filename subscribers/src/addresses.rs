//! Finds an address's circuit: a hash table for each length of prefix, tried from the longest.
//!
//! An ISP uses few lengths, so this takes a probe or two. Unlike a trie, its size does not depend
//! on how the addresses are scattered.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use aqm::{Rate, Tree};
use ipnet::IpNet;
use pages::Pages;
use serde::Deserialize;
use simd::lanes;

use crate::Vlan;

const EMPTY: u32 = u32::MAX;
const LANES: usize = 64;
/// Unknown addresses with a rate are hashed to this many circuits.
pub(crate) const STRANGERS: u32 = 1 << 16;

/// What becomes of an address that no circuit has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unknown {
    /// All such addresses are one circuit, with the port's rate.
    #[default]
    Pass,
    /// Its packets are dropped.
    Drop,
    /// Each IPv4 address, and each IPv6 /64, has this rate each way.
    Rate(Rate),
}

impl Unknown {
    /// The slot of those that are dropped.
    pub const DROPPED: u32 = Tree::CIRCUITS - 1;
    pub(crate) const PASSED: u32 = Self::DROPPED - 1;
    /// Every slot from here on stands for unknown addresses.
    pub const FIRST_SLOT: u32 = Self::PASSED - STRANGERS;

    /// The slots that are in use under this rule.
    pub fn slots(self) -> std::ops::Range<u32> {
        match self {
            Self::Pass => Self::PASSED..Self::DROPPED,
            Self::Drop => Self::DROPPED..Tree::CIRCUITS,
            Self::Rate(_) => Self::FIRST_SLOT..Self::PASSED,
        }
    }
}

impl<'de> Deserialize<'de> for Unknown {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let rate = text.parse().ok().filter(|rate| crate::Roster::RATES.contains(rate));
        match text.trim().to_lowercase().as_str() {
            "pass" => Ok(Self::Pass),
            "drop" => Ok(Self::Drop),
            _ => rate.map(Self::Rate).ok_or_else(|| {
                serde::de::Error::custom(aqm::Invalid::new(
                    "",
                    format!("{text:?} does not say what to do with unknown addresses"),
                    "write \"pass\", \"drop\", or a rate of 10kbit or more, such as \"5Mbit\"",
                ))
            }),
        }
    }
}

trait Key: Copy + Default + Eq {
    fn prefix(self, len: u8) -> Self;
    fn hash(self) -> u32;
}

impl Key for u32 {
    #[inline(always)]
    fn prefix(self, len: u8) -> Self {
        self.unbounded_shr(32 - u32::from(len))
    }

    /// The golden ratio spreads runs of addresses more evenly than chance would.
    #[inline(always)]
    fn hash(self) -> u32 {
        self.wrapping_mul(0x9e37_79b9)
    }
}

impl Key for u128 {
    #[inline(always)]
    fn prefix(self, len: u8) -> Self {
        self.unbounded_shr(128 - u32::from(len))
    }

    #[inline(always)]
    fn hash(self) -> u32 {
        let high = ((self >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
        ((self as u64).wrapping_add(high).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }
}

impl<K: Key> Key for (K, Vlan) {
    #[inline(always)]
    fn prefix(self, len: u8) -> Self {
        (self.0.prefix(len), self.1)
    }

    #[inline(always)]
    fn hash(self) -> u32 {
        // Stirred, since a run of VLANs may each have the same run of addresses.
        let vlan = u64::from(self.1.bits()).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let vlan = (vlan ^ vlan >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        self.0.hash().wrapping_add(vlan as u32)
    }
}

/// The prefixes of one length, by linear probing. It is a third full.
struct Table<K> {
    len: u8,
    entries: Pages<(K, u32)>,
}

impl<K: Key> Table<K> {
    fn new(len: u8, prefixes: &[(K, u32)]) -> Self {
        let entries = Pages::filled(3 * prefixes.len(), |_| (K::default(), EMPTY));
        let mut table = Self { len, entries };
        // Backwards, so that of two with one key the first stays.
        for &(address, slot) in prefixes.iter().rev() {
            let key = address.prefix(len);
            let at = table.place(key, table.home(key));
            table.entries[at] = (key, slot);
        }
        table
    }

    #[inline(always)]
    fn home(&self, key: K) -> usize {
        ((u64::from(key.hash()) * self.entries.len() as u64) >> 32) as usize
    }

    /// Where `key` is, or would be put.
    #[inline(always)]
    fn place(&self, key: K, mut at: usize) -> usize {
        while self.entries[at].0 != key && self.entries[at].1 != EMPTY {
            at = if at + 1 == self.entries.len() { 0 } else { at + 1 };
        }
        at
    }
}

/// Keys and their slots, by the length of their prefixes.
type ByLength<K> = BTreeMap<u8, Vec<(K, u32)>>;

/// From the longest prefixes.
struct Family<K>(Vec<Table<K>>);

impl<K: Key> Family<K> {
    fn new(by_len: &ByLength<K>) -> Self {
        Self(by_len.iter().rev().map(|(&len, prefixes)| Table::new(len, prefixes)).collect())
    }

    fn find_one(&self, address: K, longest: u8) -> Option<u32> {
        self.0.iter().filter(|table| table.len <= longest).find_map(|table| {
            let key = address.prefix(table.len);
            Some(table.entries[table.place(key, table.home(key))].1).filter(|&slot| slot != EMPTY)
        })
    }

    #[inline(always)]
    fn find(
        &self,
        addresses: &[K; LANES],
        mut sought: u64,
        mut found: impl FnMut(usize, u32),
    ) -> u64 {
        let mut homes = [0; LANES];
        for table in &self.0 {
            for lane in lanes(sought) {
                homes[lane] = table.home(addresses[lane].prefix(table.len)) as u32;
                pages::prefetch_far(table.entries.as_ptr().wrapping_add(homes[lane] as usize));
            }
            for lane in lanes(sought) {
                let place = table.place(addresses[lane].prefix(table.len), homes[lane] as usize);
                if table.entries[place].1 != EMPTY {
                    found(lane, table.entries[place].1);
                    sought ^= 1 << lane;
                }
            }
        }
        sought
    }
}

/// One IP version's prefixes.
struct Version<K> {
    /// Those of the rows that name no VLAN.
    plain: Family<K>,
    /// The others, each in its own VLAN and in [`Vlan::ANY`].
    tagged: Family<(K, Vlan)>,
}

/// What a [`Version`] is made from.
#[derive(Default)]
struct Prefixes<K> {
    plain: ByLength<K>,
    tagged: ByLength<(K, Vlan)>,
}

impl<K: Key> Prefixes<K> {
    fn add(&mut self, (address, len): (K, u8), vlan: Vlan, slot: u32) {
        match vlan {
            Vlan::NONE => self.plain.entry(len).or_default().push((address, slot)),
            _ => self
                .tagged
                .entry(len)
                .or_default()
                .extend([vlan, Vlan::ANY].map(|it| ((address, it), slot))),
        }
    }

    fn build(&self) -> Version<K> {
        Version { plain: Family::new(&self.plain), tagged: Family::new(&self.tagged) }
    }
}

impl<K: Key> Version<K> {
    fn find_one(&self, address: K, longest: u8, vlan: Vlan) -> Option<u32> {
        let tagged = |vlan| self.tagged.find_one((address, vlan), longest);
        let found = tagged(vlan).or_else(|| tagged(vlan.outer()));
        found.or_else(|| self.plain.find_one(address, longest))
    }

    #[inline(never)]
    fn find_tagged(
        &self,
        (addresses, vlans): (&[K; LANES], &[Vlan; LANES]),
        sought: u64,
        mut found: impl FnMut(usize, u32),
    ) -> u64 {
        let mut keys = std::array::from_fn(|lane| (addresses[lane], vlans[lane]));
        let (left, mut with_two_tags) = (self.tagged.find(&keys, sought, &mut found), 0);
        for lane in lanes(left).filter(|&lane| vlans[lane] != vlans[lane].outer()) {
            (keys[lane].1, with_two_tags) = (vlans[lane].outer(), with_two_tags | 1 << lane);
        }
        left & !with_two_tags | self.tagged.find(&keys, with_two_tags, found)
    }
}

/// The slot of each circuit's prefixes. It never changes: a reload makes another.
pub struct Addresses {
    v4: Version<u32>,
    v6: Version<u128>,
    unknown: Unknown,
    /// Keys the choice of an unknown address's slot, so that none can aim at another's.
    salt: u64,
}

impl Addresses {
    /// It keeps the slots that `previous` gave unknown addresses.
    pub(crate) fn new(
        prefixes: impl Iterator<Item = ((IpNet, Vlan), u32)>,
        unknown: Unknown,
        previous: Option<&Self>,
    ) -> Self {
        let (mut v4, mut v6) = (Prefixes::default(), Prefixes::default());
        for ((prefix, vlan), slot) in prefixes {
            let len = prefix.prefix_len();
            match prefix.addr() {
                IpAddr::V4(address) => v4.add((address.to_bits(), len), vlan, slot),
                IpAddr::V6(address) => v6.add((address.to_bits(), len), vlan, slot),
            }
        }
        let salt = previous.map_or_else(|| RandomState::new().hash_one(()), |it| it.salt);
        Self { v4: v4.build(), v6: v6.build(), unknown, salt }
    }

    /// The slot of the longest prefix that holds all of `prefix`, among those without a VLAN.
    pub fn find(&self, prefix: IpNet) -> Option<u32> {
        self.find_in(prefix, Vlan::NONE)
    }

    /// The same in a `vlan`: among the prefixes for both its tags, or else those for its outer tag,
    /// or else those without a VLAN.
    pub fn find_in(&self, prefix: IpNet, vlan: Vlan) -> Option<u32> {
        match prefix.addr() {
            IpAddr::V4(address) => self.v4.find_one(address.to_bits(), prefix.prefix_len(), vlan),
            IpAddr::V6(address) => self.v6.find_one(address.to_bits(), prefix.prefix_len(), vlan),
        }
    }

    /// Gives `found` each of the lanes `sought` that has a circuit, with its slot. Returns the others.
    #[inline]
    pub fn find_v4(&self, all: &[u32; LANES], sought: u64, found: impl FnMut(usize, u32)) -> u64 {
        self.v4.plain.find(all, sought, found)
    }

    /// The same for IPv6.
    #[inline]
    pub fn find_v6(&self, all: &[u128; LANES], sought: u64, found: impl FnMut(usize, u32)) -> u64 {
        self.v6.plain.find(all, sought, found)
    }

    /// Whether any prefix has a VLAN.
    #[inline]
    pub fn has_vlans(&self) -> bool {
        !self.v4.tagged.0.is_empty() || !self.v6.tagged.0.is_empty()
    }

    /// As [`find_v4`](Self::find_v4), among the prefixes that have a VLAN. Call it before that.
    #[inline]
    pub fn find_tagged_v4(
        &self,
        all: (&[u32; LANES], &[Vlan; LANES]),
        sought: u64,
        found: impl FnMut(usize, u32),
    ) -> u64 {
        self.v4.find_tagged(all, sought, found)
    }

    /// The same for IPv6.
    #[inline]
    pub fn find_tagged_v6(
        &self,
        all: (&[u128; LANES], &[Vlan; LANES]),
        sought: u64,
        found: impl FnMut(usize, u32),
    ) -> u64 {
        self.v6.find_tagged(all, sought, found)
    }

    /// A well-mixed hash of the host that has an unknown address, and the slot that it is shaped in.
    #[inline]
    pub fn stranger(&self, address: IpAddr) -> (u32, u32) {
        let host = match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => (address.to_bits() >> 64) as u64,
        };
        let product = u128::from(host ^ self.salt) * 0x9e37_79b9_7f4a_7c15;
        let mixed = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let (hash, slots) = ((mixed >> 32) as u32, self.unknown.slots());
        (hash, slots.start + (hash & (slots.len() as u32 - 1)))
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn the_longest_prefix_wins_in_both_families() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut address = || match random.u32(..4096) {
            bits if random.bool() => IpAddr::from(Ipv4Addr::from_bits(bits << 20 | bits & 3)),
            bits => Ipv6Addr::from_bits(u128::from(bits) << 116 | u128::from(bits & 3)).into(),
        };
        let prefix = |(index, address): (usize, IpAddr)| {
            IpNet::new(address, [3, 8, 11, 31, 32][index % 5]).unwrap().trunc()
        };
        let prefixes = std::iter::repeat_with(&mut address).enumerate().map(prefix).take(40);
        let prefixes: BTreeMap<_, _> = prefixes.zip(0..).collect();
        let claims = prefixes.iter().map(|(&prefix, &slot)| ((prefix, Vlan::NONE), slot));
        let table = Addresses::new(claims, Unknown::Pass, None);
        for address in std::iter::repeat_with(address).take(5000) {
            let holding = prefixes.iter().filter(|(prefix, _)| prefix.contains(&address));
            let expected = holding.max_by_key(|(prefix, _)| prefix.prefix_len()).map(|it| *it.1);
            let mut found = None;
            let note = |_, slot| found = Some(slot);
            let left = match address {
                IpAddr::V4(address) => table.find_v4(&[address.to_bits(); _], 4, note),
                IpAddr::V6(address) => table.find_v6(&[address.to_bits(); _], 4, note),
            };
            assert_eq!((table.find(address.into()), found), (expected, expected));
            assert_eq!(left == 0, expected.is_some());
        }
    }
}
