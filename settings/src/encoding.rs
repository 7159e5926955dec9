//! Bytes to text, whichever editor saved them.

/// Decodes UTF-8, UTF-16 or UTF-32, and ends every line with `\n`.
///
/// Bytes of any other encoding become U+FFFD. That is harmless in a comment, and a value that holds
/// one is refused later, so no code page is ever guessed.
pub(crate) fn decode(bytes: &[u8]) -> String {
    tidy(wide(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into()))
}

/// As TOML files are decoded, but bytes that are not UTF-8 are taken for Windows-1252, which is what
/// spreadsheets save. If there are any, it also returns about where in the text the first one is.
pub fn decode_any(bytes: &[u8]) -> (String, Option<usize>) {
    let mut guessed_at = None;
    let text = wide(bytes).unwrap_or_else(|| {
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text += chunk.valid();
            if !chunk.invalid().is_empty() {
                guessed_at.get_or_insert_with(|| tidy(text.clone()).len());
                text += &encoding_rs::WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
            }
        }
        text
    });
    (tidy(text), guessed_at)
}

/// The text of UTF-16 or UTF-32.
fn wide(bytes: &[u8]) -> Option<String> {
    let of_words = |word: fn([u8; 4]) -> u32| {
        let character = |bytes: &[u8]| char::from_u32(word(bytes.try_into().ok()?));
        Some(bytes.chunks(4).map(|bytes| character(bytes).unwrap_or('\u{fffd}')).collect())
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] => of_words(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => of_words(u32::from_be_bytes),
        _ => {
            let unit = utf16_order(bytes)?;
            // An odd last byte is kept, so that a cut file does not pass for a whole one.
            let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
            Some(String::from_utf16_lossy(&units.collect::<Vec<_>>()))
        }
    }
}

fn tidy(text: String) -> String {
    if !text.starts_with('\u{feff}') && !text.contains('\r') {
        return text;
    }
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
