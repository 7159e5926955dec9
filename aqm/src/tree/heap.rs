//! Pairing heaps whose nodes lie in one array. A heap costs its owner one word: its root's index.

use bytemuck::Zeroable;

/// No node. The array's first place is never used, so that zeroed memory is empty heaps.
pub(super) const NONE: u32 = 0;

/// A node's place in a heap.
#[derive(Clone, Copy, Default, Zeroable)]
#[repr(C, packed(4))]
pub(super) struct Link {
    pub(super) key: u64,
    pub(super) child: u32,
    sibling: u32,
}

pub(super) trait Node {
    fn link(&mut self) -> &mut Link;

    #[inline(always)]
    fn set_previous(&mut self, _previous: u32) {}
}

/// A node for which [`remove`] may be used. Keeping that possible touches more nodes.
#[derive(Clone, Copy, Default, Zeroable)]
pub(super) struct Removable {
    pub(super) link: Link,
    /// Its parent if it is the first child, and else the sibling before it.
    previous: u32,
}

impl Node for Removable {
    #[inline(always)]
    fn link(&mut self) -> &mut Link {
        &mut self.link
    }

    #[inline(always)]
    fn set_previous(&mut self, previous: u32) {
        self.previous = previous;
    }
}

#[inline(always)]
fn link<N: Node>(nodes: &mut [N], index: u32) -> &mut Link {
    nodes[index as usize].link()
}

#[inline(always)]
fn set_previous<N: Node>(nodes: &mut [N], index: u32, previous: u32) {
    // The unused first place takes the write for `NONE`, which saves a branch.
    nodes.get_mut(index as usize).into_iter().for_each(|node| node.set_previous(previous));
}

/// Joins two heaps. `older` wins a tie.
#[inline(always)]
fn meld<N: Node>(nodes: &mut [N], older: u32, newer: u32) -> u32 {
    if older == NONE || newer == NONE {
        return older | newer;
    }
    let is_first = { link(nodes, older).key } <= { link(nodes, newer).key };
    let (above, below) = if is_first { (older, newer) } else { (newer, older) };
    let sibling = link(nodes, above).child;
    link(nodes, above).child = below;
    link(nodes, below).sibling = sibling;
    set_previous(nodes, below, above);
    set_previous(nodes, sibling, below);
    above
}

/// Makes one heap of a node's children: they meld in pairs, and the pairs meld from the last.
#[inline(always)]
fn meld_children<N: Node>(nodes: &mut [N], parent: u32) -> u32 {
    let (mut rest, mut pairs) = (link(nodes, parent).child, NONE);
    while rest != NONE {
        let (one, other) = (rest, link(nodes, rest).sibling);
        rest = if other == NONE { NONE } else { link(nodes, other).sibling };
        let pair = meld(nodes, other, one);
        link(nodes, pair).sibling = pairs;
        pairs = pair;
    }
    let mut root = NONE;
    while pairs != NONE {
        let next = link(nodes, pairs).sibling;
        (root, pairs) = (meld(nodes, root, pairs), next);
    }
    root
}

#[inline(always)]
pub(super) fn push<N: Node>(nodes: &mut [N], root: &mut u32, index: u32, key: u64) {
    *link(nodes, index) = Link { key, ..Link::default() };
    *root = meld(nodes, *root, index);
}

/// Takes out the root of a heap that is not empty.
#[inline(always)]
pub(super) fn pop<N: Node>(nodes: &mut [N], root: &mut u32) {
    *root = meld_children(nodes, *root);
}

/// Takes out a node that is anywhere in the heap.
#[inline]
pub(super) fn remove(nodes: &mut [Removable], root: &mut u32, index: u32) {
    if index == *root {
        return pop(nodes, root);
    }
    let Removable { previous, link: Link { sibling, .. } } = nodes[index as usize];
    let before = link(nodes, previous);
    if before.child == index {
        before.child = sibling;
    } else {
        before.sibling = sibling;
    }
    set_previous(nodes, sibling, previous);
    let children = meld_children(nodes, index);
    *root = meld(nodes, *root, children);
}

/// The nodes of a heap that is being taken apart, in no order. Each may join a heap as it comes.
pub(super) struct Drain(u32);

impl Drain {
    pub(super) fn new(nodes: &mut [Removable], root: &mut u32) -> Self {
        link(nodes, *root).sibling = NONE;
        Self(std::mem::replace(root, NONE))
    }

    pub(super) fn next(&mut self, nodes: &mut [Removable]) -> Option<u32> {
        // Rotates first children up until the front node has none, as when a tree is made a list.
        while self.0 != NONE {
            let Link { child, sibling, .. } = *link(nodes, self.0);
            if child == NONE {
                return Some(std::mem::replace(&mut self.0, sibling));
            }
            link(nodes, self.0).child = std::mem::replace(&mut link(nodes, child).sibling, self.0);
            self.0 = child;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_root_has_the_least_key_through_pushes_removals_and_rebuilds() {
        let (mut nodes, mut root) = (vec![Removable::default(); 200], NONE);
        let (mut keys, mut random) = (BTreeMap::new(), fastrand::Rng::with_seed(1));
        for step in 0..20_000 {
            let index = if root != NONE && random.bool() { root } else { random.u32(1..200) };
            if keys.remove(&index).is_some() {
                remove(&mut nodes, &mut root, index);
            }
            if random.u32(..4) > 0 {
                let key = step + random.u64(..100);
                keys.insert(index, key);
                push(&mut nodes, &mut root, index, key);
            }
            if step % 500 == 0 {
                let (mut drain, mut count) = (Drain::new(&mut nodes, &mut root), 0);
                while let Some(index) = drain.next(&mut nodes) {
                    push(&mut nodes, &mut root, index, keys[&index]);
                    count += 1;
                }
                assert_eq!(count, keys.len());
            }
            assert_eq!(keys.get(&root), keys.values().min());
        }
    }
}
