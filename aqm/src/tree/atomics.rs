//! The words that workers share. Every write to one passes through here, so a test can count them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;

#[cfg(test)]
thread_local! {
    /// While it is set, the number of writes to each address.
    pub(super) static WRITES: std::cell::RefCell<Option<std::collections::HashMap<usize, u64>>> =
        const { std::cell::RefCell::new(None) };
}

#[inline(always)]
fn note_write<T>(_word: &T) {
    #[cfg(test)]
    WRITES.with_borrow_mut(|writes| {
        let address = std::ptr::from_ref(_word).addr();
        writes.iter_mut().for_each(|writes| *writes.entry(address).or_default() += 1);
    });
}

macro_rules! shared_integer {
    ($name:ident, $atomic:ty, $plain:ty) => {
        #[derive(Default, Zeroable)]
        pub(super) struct $name($atomic);

        impl $name {
            #[inline(always)]
            pub(super) fn get(&self) -> $plain {
                self.0.load(Acquire)
            }

            #[inline(always)]
            pub(super) fn set(&self, value: $plain) {
                note_write(self);
                self.0.store(value, Release);
            }

            /// Adds, wrapping, and returns the value before. Unless the word `is_contended` by
            /// several workers, that takes no locked instruction.
            #[inline(always)]
            pub(super) fn add(&self, more: $plain, is_contended: bool) -> $plain {
                note_write(self);
                if is_contended {
                    return self.0.fetch_add(more, Release);
                }
                let before = self.0.load(Relaxed);
                self.0.store(before.wrapping_add(more), Release);
                before
            }

            /// Sets it to `new` if it is still `old`, and returns whether it was.
            #[inline(always)]
            pub(super) fn replace(&self, old: $plain, new: $plain, is_contended: bool) -> bool {
                if !is_contended {
                    self.set(new);
                    return true;
                }
                note_write(self);
                self.0.compare_exchange(old, new, Relaxed, Relaxed).is_ok()
            }
        }
    };
}

shared_integer!(SharedU32, AtomicU32, u32);
shared_integer!(SharedU64, AtomicU64, u64);

#[derive(Zeroable)]
pub(super) struct SharedF32(SharedU32);

impl SharedF32 {
    #[inline(always)]
    pub(super) fn get(&self) -> f32 {
        f32::from_bits(self.0.get())
    }

    #[inline(always)]
    pub(super) fn set(&self, value: f32) {
        self.0.set(value.to_bits());
    }
}
