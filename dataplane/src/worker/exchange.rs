//! Hands whole bursts from one worker to another.
//!
//! A worker owns a fixed stock of parcels. It swaps a burst into one and pushes it to the
//! receiver, who swaps the burst out and sends the parcel back. So nothing is copied or allocated,
//! an inbox has room for every parcel that exists, and a worker with no parcel left just waits.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use crate::dpdk::BURST;

/// More than there can be ports or workers, which one burst may need a parcel each for.
pub(super) const PARCELS: usize = 192;

/// The ports that a burst came from and, once it is sorted, goes to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Label {
    pub(crate) from_port: usize,
    pub(crate) to_port: usize,
}

struct Parcel<T> {
    sender: usize,
    label: Label,
    items: Vec<T>,
}

struct Post<T> {
    inbox: ArrayQueue<Parcel<T>>,
    returned: ArrayQueue<Vec<T>>,
}

/// One worker's end.
pub(crate) struct Exchange<T> {
    own: usize,
    posts: Arc<[Post<T>]>,
    spare: Vec<Vec<T>>,
}

impl<T> Exchange<T> {
    /// An end for each of `workers`, with parcels that hold `items`.
    pub(crate) fn between(workers: usize, items: usize) -> Vec<Self> {
        let post = || Post {
            inbox: ArrayQueue::new(PARCELS * workers),
            returned: ArrayQueue::new(PARCELS),
        };
        let posts: Arc<[_]> = (0..workers).map(|_| post()).collect();
        let stock = || (0..PARCELS).map(|_| Vec::with_capacity(items)).collect();
        (0..workers).map(|own| Self { own, posts: posts.clone(), spare: stock() }).collect()
    }

    /// The most items that can be on their way among `workers`.
    pub(crate) fn most_in_transit(workers: usize) -> usize {
        if workers > 1 { workers * PARCELS * BURST } else { 0 }
    }

    #[inline]
    pub(super) fn own(&self) -> usize {
        self.own
    }

    #[inline]
    pub(super) fn workers(&self) -> usize {
        self.posts.len()
    }

    #[inline]
    pub(super) fn has_peers(&self) -> bool {
        self.workers() > 1
    }

    #[inline]
    pub(crate) fn has_parcels_for(&self, bursts: usize) -> bool {
        self.spare.len() >= bursts
            || self.spare.len() + self.posts[self.own].returned.len() >= bursts
    }

    #[inline]
    pub(super) fn has_parcels_for_all(&self) -> bool {
        self.has_parcels_for(self.workers())
    }

    /// Whether all that this worker sent has been taken in.
    pub(super) fn all_returned(&self) -> bool {
        self.has_parcels_for(PARCELS)
    }

    /// Sends all of `items`, leaving it empty. The caller has checked that a parcel is left.
    pub(crate) fn send(&mut self, worker: usize, label: Label, items: &mut Vec<T>) {
        // A returned parcel comes first, since it is the likeliest to be in cache.
        let empty = loop {
            // `len` counts a parcel from the moment its return begins, so this can miss for an instant.
            if let Some(empty) = self.posts[self.own].returned.pop().or_else(|| self.spare.pop()) {
                break empty;
            }
            std::hint::spin_loop();
        };
        let parcel = Parcel { sender: self.own, label, items: std::mem::replace(items, empty) };
        let pushed = self.posts[worker].inbox.push(parcel);
        debug_assert!(pushed.is_ok(), "an inbox holds every parcel");
    }

    /// Puts the next burst into the empty `items`.
    #[inline]
    pub(crate) fn receive(&mut self, items: &mut Vec<T>) -> Option<Label> {
        let parcel = self.posts[self.own].inbox.pop()?;
        let pushed =
            self.posts[parcel.sender].returned.push(std::mem::replace(items, parcel.items));
        debug_assert!(pushed.is_ok(), "a worker has room for all its parcels");
        Some(parcel.label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_receiver_holds_the_sender_back_and_gets_everything_in_order() {
        const BURSTS: usize = 20_000;
        let mut ends = Exchange::<usize>::between(2, BURST);
        let (mut receiver, mut sender) = (ends.pop().unwrap(), ends.pop().unwrap());
        let send = |sender: &mut Exchange<usize>, n| {
            sender.send(1, Label { from_port: n, to_port: 0 }, &mut vec![n])
        };
        (0..PARCELS).for_each(|n| send(&mut sender, n));
        assert!(!sender.has_parcels_for(1));

        std::thread::scope(|scope| {
            scope.spawn(|| {
                for n in PARCELS..BURSTS {
                    while !sender.has_parcels_for(1) {
                        std::thread::yield_now();
                    }
                    send(&mut sender, n);
                }
            });
            for n in 0..BURSTS {
                let mut items = Vec::new();
                while receiver.receive(&mut items).is_none() {
                    std::thread::yield_now();
                }
                assert_eq!(items, [n]);
            }
        });
        assert!(sender.all_returned());
    }
}
