//! Caps a flow's window by lowering what its ACKs advertise. Linux has no exact option for it.

const FLAGS: usize = 13;
const WINDOW: usize = 14;
const CHECKSUM: usize = 16;
const OPTIONS: usize = 20;
const SYN: u8 = 2;
const NO_OPERATION: u8 = 1;
const WINDOW_SCALE: u8 = 3;
const LARGEST_SHIFT: u32 = 14;

pub(super) struct WindowCap {
    bytes: u64,
    /// The receiver's own window scale, which is too coarse for a small cap.
    real_shift: u32,
    /// The one that the sender is told.
    shift: u32,
}

impl WindowCap {
    pub fn new(bytes: u64) -> Self {
        let shift = (u64::BITS - bytes.leading_zeros()).saturating_sub(16).min(LARGEST_SHIFT);
        Self { bytes, real_shift: 0, shift }
    }

    /// Rewrites a TCP segment from the receiver.
    pub fn apply(&mut self, segment: &mut [u8]) {
        if segment.len() < OPTIONS {
            return;
        }
        if segment[FLAGS] & SYN == 0 {
            let real = u64::from(word(segment, WINDOW)) << self.real_shift;
            let window = (real >> self.shift).min(self.bytes.div_ceil(1 << self.shift));
            let [high, low] = u16::try_from(window).unwrap_or(u16::MAX).to_be_bytes();
            replace(segment, WINDOW, high);
            replace(segment, WINDOW + 1, low);
        } else if let Some(at) = scale_position(segment) {
            self.real_shift = segment[at].into();
            replace(segment, at, self.shift as u8);
        }
    }
}

fn word(segment: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([segment[at], segment[at + 1]])
}

/// Where a SYN, which carries no data, has its window scale.
fn scale_position(segment: &[u8]) -> Option<usize> {
    let mut at = OPTIONS;
    loop {
        at += match *segment.get(at..)? {
            [WINDOW_SCALE, _, _, ..] => return Some(at + 2),
            [NO_OPERATION, ..] => 1,
            [_, len @ 2..=u8::MAX, ..] => len.into(),
            _ => return None,
        };
    }
}

/// Changes one byte, and the checksum with it (RFC 1624).
fn replace(segment: &mut [u8], at: usize, byte: u8) {
    let place = |byte: u8| u16::from(byte) << if at.is_multiple_of(2) { 8 } else { 0 };
    let add = |a: u16, b: u16| {
        let (sum, carry) = a.overflowing_add(b);
        sum + u16::from(carry)
    };
    let checksum = !add(add(!word(segment, CHECKSUM), !place(segment[at])), place(byte));
    segment[CHECKSUM..CHECKSUM + 2].copy_from_slice(&checksum.to_be_bytes());
    segment[at] = byte;
}
