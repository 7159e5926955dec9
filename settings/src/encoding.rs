//! Bytes to text, whichever editor saved them.

/// Decodes UTF-8 or UTF-16, and ends every line with `\n`.
///
/// Bytes of any other encoding become U+FFFD. That is harmless in a comment, and a value that holds
/// one is refused later, so no code page is ever guessed.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let text = match utf16_order(bytes) {
        Some(unit) => {
            // An odd last byte is kept, so that a cut file does not pass for a whole one.
            let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
            String::from_utf16_lossy(&units.collect::<Vec<_>>()).into()
        }
        None => String::from_utf8_lossy(bytes),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Without a byte-order mark, UTF-16 shows in the zero half of each ASCII character.
fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    let zeros = |first| bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    let prevails = |these: usize, those: usize| these > 2 * those && these > bytes.len() / 32 + 1;
    match bytes {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if prevails(odd, even) => Some(u16::from_le_bytes),
        _ if prevails(even, odd) => Some(u16::from_be_bytes),
        _ => None,
    }
}
