//! A bounded ring of frames from one thread to one other, on which neither ever waits.

use rtrb::{Consumer, Producer, RingBuffer};

const FRAMES: usize = 2048;
const BYTES: usize = 2 << 20;

/// A frame's bytes go in before its length and its note `T`, so a frame that shows is whole.
pub(super) struct Sender<T> {
    frames: Producer<(usize, T)>,
    bytes: Producer<u8>,
}

pub(super) struct Receiver<T> {
    frames: Consumer<(usize, T)>,
    bytes: Consumer<u8>,
}

pub(super) fn new<T>() -> (Sender<T>, Receiver<T>) {
    let (frames, mut bytes) = (RingBuffer::new(FRAMES), RingBuffer::new(BYTES));
    // Touches every page now, so that no worker waits for a fault. Nothing is committed.
    if let Ok(mut all) = bytes.0.write_chunk(BYTES) {
        std::hint::black_box(all.as_mut_slices().0).fill(1);
    }
    (Sender { frames: frames.0, bytes: bytes.0 }, Receiver { frames: frames.1, bytes: bytes.1 })
}

impl<T> Sender<T> {
    pub(super) fn has_room_for(&self, len: usize) -> bool {
        !self.frames.is_full() && self.bytes.slots() >= len
    }

    /// Returns whether there was room.
    pub(super) fn push(&mut self, frame: &[u8], note: T) -> bool {
        !self.frames.is_full()
            && self.bytes.push_entire_slice(frame).is_ok()
            && self.frames.push((frame.len(), note)).is_ok()
    }
}

impl<T: Copy> Receiver<T> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// Shows `take` the oldest frame, in two parts. It stays in the ring if `take` returns `None`.
    pub(super) fn pop<R>(&mut self, take: impl FnOnce([&[u8]; 2], T) -> Option<R>) -> Option<R> {
        let &(len, note) = self.frames.peek().ok()?;
        let chunk = self.bytes.read_chunk(len).ok()?;
        let taken = take(chunk.as_slices().into(), note)?;
        chunk.commit_all();
        self.frames.pop().ok().and(Some(taken))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_stay_whole_and_in_order_through_a_full_ring_and_around_its_end() {
        for len in [60, 9001] {
            let (mut sender, mut receiver) = new();
            let frame = |number: usize| vec![number as u8; len + number % 3];
            let (mut sent, mut received) = (0, 0);
            for _ in 0..3 {
                while sender.push(&frame(sent), sent) {
                    sent += 1;
                }
                assert!(!sender.has_room_for(len + 2));
                assert_eq!(receiver.pop(|_, _| None::<()>), None);
                while let Some(taken) = receiver.pop(|parts, note| Some((parts.concat(), note))) {
                    assert_eq!(taken, (frame(received), received));
                    received += 1;
                }
            }
            assert_eq!((received, sent), (sent, 3 * FRAMES.min(BYTES / (len + 1))));
        }
    }
}
