//! The busiest of the addresses that no circuit has, in memory of a fixed size.

use std::net::{IpAddr, Ipv4Addr};

use aqm::Direction;

const ENTRIES: usize = 2048;

#[derive(Clone, Copy)]
struct Entry {
    address: IpAddr,
    bytes: [u64; 2],
    /// Its bytes, less those of the others that wanted its place. It loses that when this runs out.
    votes: u64,
}

/// A majority vote in each place, so an address with more bytes than its rivals there is sure to win.
pub(crate) struct Strangers(Box<[Entry]>);

impl Strangers {
    pub(crate) fn new() -> Self {
        let unused = Entry { address: Ipv4Addr::UNSPECIFIED.into(), bytes: [0; 2], votes: 0 };
        Self(vec![unused; ENTRIES].into())
    }

    #[inline]
    pub(super) fn note(&mut self, hash: u32, address: IpAddr, direction: Direction, len: usize) {
        let (entry, len) = (&mut self.0[hash as usize % ENTRIES], len as u64);
        if entry.address != address {
            if entry.votes > len {
                return entry.votes -= len;
            }
            *entry = Entry { address, bytes: [0; 2], votes: 0 };
        }
        entry.bytes[direction as usize] += len;
        entry.votes += len;
    }

    /// Each address, with at least how many bytes it was sent and has sent.
    pub(crate) fn busiest(&self) -> impl Iterator<Item = (IpAddr, [u64; 2])> {
        self.0.iter().filter(|entry| entry.votes > 0).map(|entry| (entry.address, entry.bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_address_stands_out_from_a_scan() {
        let (mut strangers, mut random) = (Strangers::new(), fastrand::Rng::with_seed(1));
        let busy = IpAddr::from([198, 18, 0, 1]);
        for scanned in 0..1_000_000 {
            strangers.note(
                random.u32(..),
                Ipv4Addr::from_bits(scanned).into(),
                Direction::Down,
                60,
            );
            if scanned % 1000 == 0 {
                strangers.note(7, busy, Direction::Up, 1000);
            }
        }
        let (address, bytes) = strangers.busiest().max_by_key(|(_, bytes)| bytes[1]).unwrap();
        assert_eq!((address, bytes), (busy, [0, 1_000_000]));
    }
}
