//! The Internet checksum (RFC 1071). It does not depend on byte order, so words are read natively.

use super::field;

/// Folds a sum of words into 16 bits, with end-around carry.
#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The one's complement sum of `bytes`. A header with a right checksum gives `0xffff`.
#[inline(always)]
pub(crate) fn sum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    fold(words.iter().chain([&last]).map(|&word| u64::from(u32::from_ne_bytes(word))).sum())
}

/// Whether 20 bytes, not all zero, sum to `0xffff`. One's complement addition is addition modulo
/// `0xffff`, and a test for a multiple is one multiplication.
#[inline(always)]
pub(crate) fn holds(header: &[u8; 20]) -> bool {
    let add = |a: u64, b: u64| a.wrapping_add(b) + u64::from(a.checked_add(b).is_none());
    let (first, second) =
        (u64::from_ne_bytes(field(header, 0)), u64::from_ne_bytes(field(header, 8)));
    add(add(first, second), u32::from_ne_bytes(field(header, 16)).into()).is_multiple_of(0xffff)
}

/// The checksum after one word changed from `old` to `new` (RFC 1624, equation 3).
#[inline(always)]
pub(crate) fn replace(checksum: [u8; 2], old: [u8; 2], new: [u8; 2]) -> [u8; 2] {
    let word = |bytes| u64::from(u16::from_ne_bytes(bytes));
    (!fold((word(checksum) ^ 0xffff) + (word(old) ^ 0xffff) + word(new))).to_ne_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_test_agrees_with_the_sum() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let mut header: [u8; 20] =
                std::array::from_fn(|_| [0xff, random.u8(1..)][random.usize(..2)]);
            assert_eq!(holds(&header), sum(&header) == 0xffff);
            header[10..12].fill(0);
            let checksum = !sum(&header);
            header[10..12].copy_from_slice(&checksum.to_ne_bytes());
            assert!(holds(&header));
        }
    }

    #[test]
    fn sums_the_example_of_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(sum(&bytes).to_ne_bytes(), [0xdd, 0xf2]);
        assert_eq!(sum(&bytes[..3]).to_ne_bytes(), [0xf2, 0x01]);
    }

    #[test]
    fn replaces_as_in_the_example_of_rfc_1624() {
        assert_eq!(replace([0xdd, 0x2f], [0x55, 0x55], [0x32, 0x85]), [0, 0]);
    }
}
