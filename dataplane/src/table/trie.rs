//! Longest-prefix match that one thread changes while others read it.
//!
//! The first 24 bits of an address pick an entry of the root, and each further byte an entry of a
//! block (DIR-24-8, carried on for IPv6). Every change is one store to one entry, and a block is
//! full before anything points to it. So a reader gets the old answer or the new, and never a third.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pages::Pages;

use super::numbers::Numbers;

const ROOT_BITS: u8 = 24;
const ROOT: usize = 1 << ROOT_BITS;
const BLOCK: usize = 256;
/// Set in an entry that says where a block starts. Any other is a [`Leaf`].
const POINTER: u32 = 1 << 31;
const HOP_BITS: u32 = 23;
const HOP: u32 = (1 << HOP_BITS) - 1;

/// A hop, below the length of the prefix that leads to it. All zeros is no match.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Leaf(u32);

impl Leaf {
    pub(super) fn new(len: u8, hop: u32) -> Self {
        Self(u32::from(len) << HOP_BITS | hop)
    }

    fn len(self) -> u8 {
        (self.0 >> HOP_BITS) as u8
    }
}

pub(crate) struct Trie {
    /// The root, and then the blocks.
    entries: Pages<AtomicU32>,
    /// The default route's hop. It is kept apart, so that changing it does not touch every page.
    default: AtomicU32,
}

impl Trie {
    #[inline(always)]
    pub(crate) fn lookup_one<const N: usize>(&self, address: [u8; N]) -> u32 {
        let mut hop = [0];
        self.lookup(&[address], &mut hop);
        hop[0]
    }

    /// The hop of each address, of three bytes or more. No match gives hop 0.
    #[inline(always)]
    pub(crate) fn lookup<const N: usize>(&self, addresses: &[[u8; N]], hops: &mut [u32]) {
        let (entries, default) = (&*self.entries, self.default.load(Acquire));
        let root = &entries[..ROOT];
        for (address, hop) in addresses.iter().zip(hops.iter_mut()) {
            let first = u32::from_be_bytes([address[0], address[1], address[2], address[3]]);
            let mut entry = root[(first >> 8) as usize].load(Acquire);
            for &byte in &address[3..] {
                if entry & POINTER == 0 {
                    break;
                }
                entry = entries[(entry ^ POINTER) as usize + usize::from(byte)].load(Acquire);
            }
            *hop = entry;
        }
        // Apart, since here it is vector code, and in the loop above it would be a branch.
        for hop in hops.iter_mut().take(addresses.len()) {
            // A match has a length above its hop, so it is the larger.
            *hop = default.max(*hop) & HOP;
        }
    }
}

/// The one that changes a trie. Addresses are aligned to the top of a `u128`.
pub(super) struct Writer {
    trie: Arc<Trie>,
    pub(super) blocks: Numbers,
}

impl Writer {
    pub(super) fn new(blocks: u32) -> io::Result<Self> {
        let entries = Pages::huge(ROOT + blocks as usize * BLOCK)?;
        let trie = Arc::new(Trie { entries, default: AtomicU32::new(0) });
        Ok(Self { trie, blocks: Numbers::below(blocks) })
    }

    pub(super) fn reader(&self) -> Arc<Trie> {
        self.trie.clone()
    }

    /// Adds a prefix, or changes its hop. Returns whether there were blocks enough.
    #[must_use]
    pub(super) fn insert(&mut self, address: u128, len: u8, hop: u32) -> bool {
        self.write(address, len, Leaf::new(len, hop))
    }

    /// Gives a prefix's addresses back to `covering`, the longest shorter prefix that holds it.
    pub(super) fn remove(&mut self, address: u128, len: u8, covering: Leaf) {
        self.write(address, len, if covering.len() == 0 { Leaf::default() } else { covering });
    }

    fn write(&mut self, address: u128, len: u8, leaf: Leaf) -> bool {
        if len == 0 {
            self.trie.default.store(leaf.0, Release);
            return true;
        }
        self.write_below(0, ROOT_BITS, address, len, leaf)
    }

    /// Writes into the node at `start`, which resolves addresses up to bit `end`.
    fn write_below(&mut self, start: usize, end: u8, address: u128, len: u8, leaf: Leaf) -> bool {
        let width = if start == 0 { ROOT } else { BLOCK };
        let at = start + (address >> (128 - end)) as usize % width;
        if len <= end {
            self.paint(at..at + (1 << (end - len)), len, leaf);
            return true;
        }
        let (entry, adds) = (self.trie.entries[at].load(Relaxed), leaf.len() == len);
        let block = if entry & POINTER != 0 {
            (entry ^ POINTER) as usize
        } else if !adds {
            return true;
        } else {
            let Some(number) = self.blocks.take() else { return false };
            let block = ROOT + number as usize * BLOCK;
            self.block(block).iter().for_each(|slot| slot.store(entry, Relaxed));
            self.trie.entries[at].store(POINTER | block as u32, Release);
            block
        };
        let written = self.write_below(block, end + 8, address, len, leaf);
        if !(adds && written) {
            self.fold(at, block, end);
        }
        written
    }

    fn block(&self, start: usize) -> &[AtomicU32] {
        &self.trie.entries[start..start + BLOCK]
    }

    /// Overwrites whatever no longer prefix has claimed.
    fn paint(&self, entries: Range<usize>, len: u8, leaf: Leaf) {
        for slot in &self.trie.entries[entries] {
            let entry = slot.load(Relaxed);
            if entry & POINTER != 0 {
                let block = (entry ^ POINTER) as usize;
                self.paint(block..block + BLOCK, len, leaf);
            } else if Leaf(entry).len() <= len {
                slot.store(leaf.0, Release);
            }
        }
    }

    /// Retires the block under the entry `at`, if it holds no prefix longer than `end`.
    fn fold(&mut self, at: usize, block: usize, end: u8) {
        let mut entries = self.block(block).iter().map(|slot| slot.load(Relaxed));
        if entries.all(|entry| entry & POINTER == 0 && Leaf(entry).len() <= end) {
            self.trie.entries[at].store(self.trie.entries[block].load(Relaxed), Release);
            self.blocks.retire(((block - ROOT) / BLOCK) as u32);
        }
    }
}
